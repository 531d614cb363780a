//! Puts off the signals that would end the program, until a command has tidied up.

use std::os::fd::AsFd;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::SignalFd;

const ENDING: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGALRM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];

/// When it is dropped, a signal that came meanwhile ends the program as it would have at once.
pub struct Postponed {
    signals: SigSet,
    pending: SignalFd,
}

impl Postponed {
    /// The program must have no other thread, which would take the signal.
    pub fn begin() -> Result<Self> {
        // A blocked signal is kept even if it is ignored, as SIGHUP is under nohup.
        let status = procfs::process::Process::myself().and_then(|process| process.status());
        let left_alone = status.map_or(0, |status| status.sigign | status.sigblk);
        let is_fatal = |signal: &Signal| left_alone >> (*signal as i32 - 1) & 1 == 0;
        let signals: SigSet = ENDING.into_iter().filter(is_fatal).collect();
        let pending = SignalFd::new(&signals)?;
        signals.thread_block()?;
        Ok(Self { signals, pending })
    }

    pub fn has_come(&self) -> bool {
        self.comes_within(0)
    }

    /// Waits for so many milliseconds, unless a signal comes first.
    pub fn comes_within(&self, ms: u16) -> bool {
        let mut fds = [PollFd::new(self.pending.as_fd(), PollFlags::POLLIN)];
        poll(&mut fds, ms) == Ok(1)
    }
}

impl Drop for Postponed {
    fn drop(&mut self) {
        let _ = self.signals.thread_unblock();
    }
}
