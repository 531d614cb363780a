//! Opens a serial port for this process alone, as 8N1 with no flow control (§2.2).
//!
//! Any call to a USB adapter can hang. So the readers' thread makes such calls only through
//! [`SerialOpener`], [`port_call`] and [`close_port`], which use a helper thread and a time limit.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::stat::{major, minor};
use tokio_serial::ErrorKind;

use super::blocking::BlockingCall;
use super::port::exclusive;
use super::{Port, tty};
use crate::cause::{Cause, Trouble};

/// The longest that anything waits for a port. A USB adapter that has hung
/// holds each call for 5 s or more.
pub const PORT_LIMIT: Duration = Duration::from_millis(1500);
/// Two UARTs understand each other if their rates differ by no more than one part in this.
const RATE_TOLERANCE: u32 = 33;
/// Reading the kernel's list of locks waits for every processor, which is slow on a busy host.
const LOCKS_LIMIT: Duration = Duration::from_secs(10);
const PORT_HANGS: &str = "the serial port hangs";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModemLine {
    Dtr,
    Rts,
}

/// The modem line that is wired to the coupler's /RESET pin. Asserting it resets the coupler, as it
/// does through a TTL adapter, unless it is `inverted`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResetLine {
    pub line: ModemLine,
    pub inverted: bool,
}

/// When the kernel raises RTS, with which it switches an RS-485 transceiver.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rs485 {
    RtsOnSend,
    RtsAfterSend,
}

/// The path and the settings of a serial port. Opening it gives a [`Port`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SerialPort {
    pub path: PathBuf,
    pub baud: u32,
    /// Another rate that the port must be able to take.
    pub fast_baud: Option<u32>,
    pub reset_line: Option<ResetLine>,
    pub rs485: Option<Rs485>,
}

impl SerialPort {
    /// Opens the port, and may block. It goes by the path every time, since an adapter may come back
    /// under another number.
    pub fn open(&self) -> Result<Port, Trouble> {
        let path = self.path.display();
        let port = self
            .open_locked()
            .map_err(|error| self.open_failure(&error))?;
        if let Some(mode) = self.rs485 {
            tty::enable_rs485(port.as_fd(), mode).map_err(|error| {
                let finding = format!("{path} has no RS-485 mode: {error}");
                Trouble::new(Cause::Configuration, finding)
                    .with_fix("remove rs485 if the adapter switches by itself")
            })?;
        }
        if let Some(fast) = self.fast_baud {
            self.try_rate(&port, fast)?;
        }
        // FTDI adapters hold input for 16 ms without it; other ports may not know it.
        let _ = tty::set_low_latency(port.as_fd());
        Ok(port)
    }

    fn open_failure(&self, error: &io::Error) -> Trouble {
        let (cause, fix) = match error.kind() {
            _ if error.raw_os_error() == Some(Errno::EPERM as i32) => (
                Cause::Blocked,
                "a device policy forbids it: pass the port to the container, or add DeviceAllow= to the unit",
            ),
            io::ErrorKind::PermissionDenied => (
                Cause::PermissionDenied,
                "`ccid-bridge doctor` says how to let the link's owner in",
            ),
            io::ErrorKind::NotFound => (Cause::NoDevice, "is the adapter plugged in?"),
            io::ErrorKind::ResourceBusy => (Cause::InUse, "`ccid-bridge doctor` names it"),
            io::ErrorKind::TimedOut => (Cause::PortHangs, ""),
            _ => (Cause::NoDevice, ""),
        };
        let path = self.path.display();
        Trouble::new(cause, format_args!("cannot open {path}: {error}")).with_fix(fix)
    }

    /// Checks that the port can run at `baud`. That must be known before the coupler is switched to
    /// that rate, since nothing could then switch it back.
    fn try_rate(&self, port: &Port, baud: u32) -> Result<(), Trouble> {
        // A driver takes the nearest rate that it has, and still succeeds.
        let taken = port
            .set_baud(baud)
            .and_then(|()| tty::line_speed(port.as_fd()));
        port.set_baud(self.baud).map_err(port_trouble)?;
        if taken.is_ok_and(|taken| taken.abs_diff(baud) <= baud / RATE_TOLERANCE) {
            return Ok(());
        }
        let finding = format!("{} cannot run at {baud} bit/s", self.path.display());
        Err(Trouble::new(Cause::Configuration, finding).with_fix("lower fast_baud"))
    }

    /// Opens the port, and takes both its `flock` and the terminal's exclusive mode.
    fn open_locked(&self) -> io::Result<Port> {
        let busy = exclusive::busy;
        // This is no `SerialStream`, since the reader registers the port with its own poller.
        let builder = tokio_serial::new(self.path.to_string_lossy(), self.baud).exclusive(false);
        // The crate has no kind of error for EPERM, but leaves it in `errno`.
        let open_native = || {
            Errno::clear();
            let opened = builder.clone().open_native();
            opened.map_err(|error| match error.kind() {
                ErrorKind::NoDevice => busy(),
                ErrorKind::Unknown if Errno::last() == Errno::EPERM => Errno::EPERM.into(),
                _ => error.into(),
            })
        };
        let open = || exclusive::respecting_locks(&self.path, open_native);
        // `SerialOpener` has just looked for a lock, under a limit of its own.
        let end_abandoned = || exclusive::end_abandoned(&self.path).unwrap_or(false);
        let native = match open() {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy && end_abandoned() => open(),
            opened => opened,
        }?;
        let port = File::from(tty::into_owned(native));
        port.try_lock().map_err(|_| busy())?;
        fcntl(&port, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        // On a pseudo-terminal, exclusive mode would outlive a killed process.
        if tty::is_pseudo_terminal(&port)? {
            return Ok(Port::new(port.into(), self.reset_line));
        }
        Port::exclusive(port, self.reset_line)
    }

    /// Ends the exclusive mode that a killed owner left, if there is one and this process may.
    pub fn unlock(&self) {
        if !is_locked(&self.path) {
            let _ = exclusive::end_abandoned(&self.path);
        }
    }
}

/// Whether the kernel lists a lock on the port. Trying the lock would take
/// opening the port, which raises DTR and RTS and so may reset a working coupler.
fn is_locked(path: &Path) -> bool {
    let file = fs::metadata(path);
    let locks = fs::read_to_string("/proc/locks");
    let (Ok(file), Ok(locks)) = (file, locks) else {
        return false;
    };
    let device = file.dev();
    let inode = file.ino();
    let id = format!(" {:02x}:{:02x}:{inode} ", major(device), minor(device));
    locks
        .lines()
        .any(|lock| lock.contains(" FLOCK ") && lock.contains(&id))
}

/// Makes a call that may talk to a USB adapter, and waits for it no longer than `PORT_LIMIT`.
pub async fn port_call<T: Send + 'static>(
    call: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    BlockingCall::default()
        .run(PORT_LIMIT, PORT_HANGS, call)
        .await
}

/// Describes an error of `port_call`.
pub fn port_trouble(error: io::Error) -> Trouble {
    match error.kind() {
        io::ErrorKind::TimedOut => Trouble::new(Cause::PortHangs, error)
            .with_fix("unplug the adapter and plug it in again"),
        _ => Trouble::new(Cause::LinkLost, error),
    }
}

/// Drops the port on a helper thread, and waits for that no longer than `limit`.
/// A close that hangs is not reported, since the next attempt to open the port will hang and say so.
pub async fn close_port(port: Arc<Port>, limit: Duration) {
    let _ = tokio::time::timeout(limit, tokio::task::spawn_blocking(|| drop(port))).await;
}

/// Opens one serial port again and again, without blocking the readers' thread.
#[derive(Debug)]
pub struct SerialOpener {
    port: SerialPort,
    lock_check: BlockingCall<bool>,
    opening: BlockingCall<Result<Port, Trouble>>,
}

impl SerialOpener {
    pub fn new(port: SerialPort) -> Self {
        Self {
            port,
            lock_check: BlockingCall::default(),
            opening: BlockingCall::default(),
        }
    }

    pub async fn open(&mut self) -> Result<Arc<Port>, Trouble> {
        // While an earlier attempt is still under way, a lock on the port would be our own.
        if !self.opening.is_under_way() {
            let path = self.port.path.clone();
            let overdue = "/proc/locks takes too long to read";
            let check = move || Ok(is_locked(&path));
            let checked = self.lock_check.run(LOCKS_LIMIT, overdue, check).await;
            if checked.map_err(|error| Trouble::new(Cause::Other, error))? {
                return Err(self.port.open_failure(&exclusive::busy()));
            }
        }
        let port = self.port.clone();
        let open = move || Ok(port.open());
        let in_time = self.opening.run(PORT_LIMIT, PORT_HANGS, open).await;
        let opened = in_time.map_err(port_trouble)?;
        opened.map(Arc::new)
    }
}
