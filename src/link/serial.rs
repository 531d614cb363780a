//! Opens a serial port: 8N1, no flow control (§2.2), and ours alone.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use tokio_serial::ErrorKind;

use super::{Kind, Link, explain, tty};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModemLine {
    Dtr,
    Rts,
}

/// The modem line wired to /RESET. Asserting it resets the coupler, as it does
/// through a TTL adapter, unless it is `inverted`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResetLine {
    pub line: ModemLine,
    pub inverted: bool,
}

/// The kernel switches an RS-485 transceiver with RTS: its level while sending.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rs485 {
    RtsOnSend,
    RtsAfterSend,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SerialPort {
    pub path: PathBuf,
    pub baud: u32,
    pub reset_line: Option<ResetLine>,
    pub rs485: Option<Rs485>,
}

impl SerialPort {
    /// Opens by path every time: an adapter may come back under another number.
    /// A port that another program holds fails with `ResourceBusy`.
    pub fn open(&self) -> io::Result<Link> {
        let port = self.open_locked().map_err(|error| {
            let hint = match error.kind() {
                io::ErrorKind::NotFound => "is the adapter plugged in?",
                io::ErrorKind::PermissionDenied => {
                    "set daemon = true, or give this user the port's group"
                }
                io::ErrorKind::ResourceBusy => "`ccid-bridge doctor` names it",
                _ => "",
            };
            explain(
                &error,
                format_args!("cannot open {}", self.path.display()),
                hint,
            )
        })?;
        if let Some(mode) = self.rs485 {
            tty::enable_rs485(port.as_fd(), mode).map_err(|error| {
                let what = format_args!("{} has no RS-485 mode", self.path.display());
                explain(
                    &error,
                    what,
                    "remove rs485 if the adapter switches by itself",
                )
            })?;
        }
        // FTDI adapters hold input for 16 ms without it; other ports may not know it.
        let _ = tty::set_low_latency(port.as_fd());
        Ok(Link {
            fd: port.into(),
            kind: Kind::Serial(self.reset_line),
        })
    }

    fn open_locked(&self) -> io::Result<File> {
        let busy = || io::Error::new(io::ErrorKind::ResourceBusy, "another program holds it");
        // Native, not a `SerialStream`: the reader registers the port itself.
        let native = tokio_serial::new(self.path.to_string_lossy(), self.baud)
            .exclusive(false)
            .open_native()
            .map_err(|error| match error.kind() {
                ErrorKind::NoDevice => busy(),
                _ => error.into(),
            })?;
        let port = File::from(tty::into_owned(native));
        port.try_lock().map_err(|_| busy())?;
        // On a pseudo-terminal, exclusive mode would outlive a killed process.
        if !tty::is_pseudo_terminal(&port)? {
            tty::set_exclusive(port.as_fd())?;
        }
        fcntl(&port, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(port)
    }
}
