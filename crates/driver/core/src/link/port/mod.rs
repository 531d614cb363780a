//! An open serial port, which closes promptly and sends nothing once it has been given up.
//!
//! `tcflush` does not reach what a USB driver has queued or submitted. Only the
//! port's last close cancels that, after waiting up to 30 s for it to go out.
//! Shortening that wait takes root, but any signal ends it. So a timer sends signals to the thread
//! that closes the port.

pub(super) mod exclusive;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use nix::sys::signal::{SigEvent, SigSet, SigevNotify, SigmaskHow, Signal};
use nix::sys::termios::{FlushArg, tcflush};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;

use self::exclusive::Exclusive;
use super::{ResetLine, tty};

/// The signal that ends the wait. No process that hosts the driver uses it, and by default it is ignored.
const INTERRUPTION: Signal = Signal::SIGURG;
/// The signal is repeated, since the first may come before the wait has begun.
const INTERRUPTION_PERIOD: Duration = Duration::from_millis(1);
/// The shortest reset pulse (§2.6.3). The session's own pulse is timed from before the line has moved.
const LEAST_RESET: Duration = Duration::from_millis(2);

/// Dropping it, like `hold_reset` and `set_baud`, talks to a USB adapter and may take seconds.
#[derive(Debug)]
pub struct Port {
    /// This is `None` only while the port is being dropped.
    fd: Option<OwnedFd>,
    exclusive: Option<Exclusive>,
    reset_line: Option<ResetLine>,
}

impl Port {
    pub(super) fn new(fd: OwnedFd, reset_line: Option<ResetLine>) -> Self {
        Self {
            fd: Some(fd),
            exclusive: None,
            reset_line,
        }
    }

    /// Makes a port that is in exclusive mode until it is dropped.
    pub(super) fn exclusive(file: File, reset_line: Option<ResetLine>) -> io::Result<Self> {
        Ok(Self {
            exclusive: Some(Exclusive::begin(&file)?),
            fd: Some(file.into()),
            reset_line,
        })
    }

    /// Discards what has been received, and as much as it can of what is yet to be sent.
    pub fn flush(&self) {
        // If the port is gone, the next read says so.
        let _ = tcflush(self, FlushArg::TCIOFLUSH);
    }

    pub fn has_unsent_bytes(&self) -> bool {
        tty::unsent(self.as_fd()).is_ok_and(|count| count > 0)
    }

    /// Moves the modem line that is wired to the coupler's /RESET pin.
    pub fn hold_reset(&self, hold: bool) -> io::Result<()> {
        let reset = self.reset_line.ok_or(io::ErrorKind::Unsupported)?;
        tty::set_modem_line(self.as_fd(), reset.line, hold != reset.inverted)?;
        if hold {
            std::thread::sleep(LEAST_RESET);
        }
        Ok(())
    }

    /// Sets a line to the level at which a coupler with this wiring runs.
    pub fn release(&self, reset: ResetLine) -> io::Result<()> {
        tty::set_modem_line(self.as_fd(), reset.line, reset.inverted)
    }

    pub fn set_baud(&self, baud: u32) -> io::Result<()> {
        tty::set_line_speed(self.as_fd(), baud)
    }
}

impl AsFd for Port {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_ref().expect("the port is open").as_fd()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.flush();
        // The mode would otherwise last for as long as any other program has the port open.
        if let Some(exclusive) = self.exclusive.take() {
            exclusive.end(self.as_fd());
        }
        if self.has_unsent_bytes() {
            // Root can cancel them even if this is not the last close.
            let _ = tty::hang_up(self.as_fd());
        }
        let _interruptions = Interruptions::start();
        self.fd = None;
    }
}

/// Cuts short every wait of this thread that a signal can, until it is dropped.
struct Interruptions {
    timer: Option<Timer>,
    old_mask: SigSet,
}

impl Interruptions {
    fn start() -> nix::Result<Self> {
        tty::catch_signal(INTERRUPTION)?;
        let event = SigEvent::new(SigevNotify::SigevThreadId {
            signal: INTERRUPTION,
            thread_id: nix::unistd::gettid().as_raw(),
            si_value: 0,
        });
        let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, event)?;
        let period = Expiration::Interval(INTERRUPTION_PERIOD.into());
        timer.set(period, TimerSetTimeFlags::empty())?;
        Ok(Self {
            timer: Some(timer),
            old_mask: SigSet::from(INTERRUPTION).thread_swap_mask(SigmaskHow::SIG_UNBLOCK)?,
        })
    }
}

impl Drop for Interruptions {
    fn drop(&mut self) {
        self.timer = None;
        let _ = self.old_mask.thread_set_mask();
    }
}
