//! Lets a task await input on a link, without a second descriptor for it.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::{Link, drop_elsewhere};

#[derive(Debug)]
pub struct WatchedLink {
    /// Declared first, so that it is dropped while the link is still open.
    registration: AsyncFd<RawFd>,
    link: Link,
}

impl WatchedLink {
    /// On the current runtime.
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

    /// Safe to cancel.
    pub async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = |_: &RawFd| self.link.read(buffer);
        self.registration.async_io(Interest::READABLE, read).await
    }
}
