//! Registers a link with tokio, so that a task can await its input.
//!
//! tokio's own stream types want to own their descriptor. A link is shared, and a duplicate would
//! take one more of pcscd's descriptors, so this wraps an `AsyncFd` around the one that it has.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::task::{Context, Poll, ready};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{Link, drop_elsewhere};

#[derive(Debug)]
pub struct WatchedLink {
    /// This is declared first, so that it is dropped while the link is still open.
    registration: AsyncFd<RawFd>,
    link: Link,
}

impl WatchedLink {
    /// Registers the link with the current runtime.
    pub fn new(link: Link) -> io::Result<Self> {
        let descriptor = link.descriptor().ok_or(io::ErrorKind::Unsupported)?;
        // SAFETY: `link` keeps the descriptor open, and outlives the registration.
        match unsafe { AsyncFd::register_with_interest(descriptor.as_raw_fd(), Interest::READABLE) }
        {
            Ok(registration) => Ok(Self { registration, link }),
            Err(error) => {
                drop_elsewhere(link);
                Err(error.into())
            }
        }
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn into_link(self) -> Link {
        drop(self.registration);
        self.link
    }

    /// Is ready when input has come since the last time, so the caller must then read all that there
    /// is. The result says whether the other end has closed; from then on it is always ready.
    pub fn poll_input(&self, context: &mut Context<'_>) -> Poll<bool> {
        // It fails only when the runtime ends.
        let Ok(mut guard) = ready!(self.registration.poll_read_ready(context)) else {
            return Poll::Ready(true);
        };
        let has_closed = guard.ready().is_read_closed();
        guard.clear_ready();
        Poll::Ready(has_closed)
    }

    /// Reads a socket. Gives zero once the other end has closed, even if bytes are left.
    pub fn poll_read_unless_closed(
        &self,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut guard = ready!(self.registration.poll_read_ready(context))?;
            if guard.ready().is_read_closed() {
                return Poll::Ready(Ok(0));
            }
            match guard.try_io(|_| self.link.read(buffer)) {
                // A short read has emptied the socket, which saves the read that would say so.
                Ok(Ok(count)) if count < buffer.len() => {
                    guard.clear_ready();
                    return Poll::Ready(Ok(count));
                }
                Ok(read) => return Poll::Ready(read),
                Err(_would_block) => {}
            }
        }
    }

    /// Waits for input, and reads once. That may still fail with `WouldBlock`: tokio takes a link
    /// that has once hung up as ready for ever, so trying again here could hold the thread.
    /// It is safe to cancel.
    pub async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut ready = self.registration.readable().await?;
        let read = ready.try_io(|_| self.link.read(buffer));
        read.unwrap_or_else(|_| Err(io::ErrorKind::WouldBlock.into()))
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::fs::OpenOptionsExt;
    use std::sync::Arc;

    use nix::fcntl::{FcntlArg, OFlag, fcntl};

    use super::*;
    use crate::link::Port;

    #[tokio::test]
    async fn a_link_that_takes_back_its_hang_up_does_not_hold_the_thread() {
        let terminal = nix::pty::openpty(None, None).unwrap();
        fcntl(&terminal.master, FcntlArg::F_SETFL(OFlag::O_NONBLOCK)).unwrap();
        let far_end = nix::unistd::ttyname(&terminal.slave).unwrap();
        let port = Arc::new(Port::new(terminal.master, None));
        let watched = WatchedLink::new(Link::Serial(port)).unwrap();
        drop(terminal.slave);
        assert!(watched.read(&mut [0]).await.is_err());
        let mut options = File::options();
        let options = options.read(true).custom_flags(OFlag::O_NOCTTY.bits());
        let _reopened = options.open(far_end).unwrap();
        let error = watched.read(&mut [0]).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::WouldBlock);
    }
}
