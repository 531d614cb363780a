//! An in-memory byte stream between a reader and a translator in the same process.
//!
//! Unlike a pair of sockets, it takes none of pcscd's descriptors. `tokio::io::duplex` does not
//! serve, since it can only be polled through `&mut`. A link is shared, and threads outside the
//! runtime read and write it too.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;

/// Each direction has room for several of the longest reply, so that only a flood fills it.
const CAPACITY: usize = 256 * 1024;

/// The bytes that are on their way to one end.
#[derive(Debug, Default)]
struct Inbox {
    bytes: BytesMut,
    /// Wakes the task that has this end.
    waker: Option<Waker>,
    /// Whether the other end has been dropped.
    is_closed: bool,
}

impl Inbox {
    fn wake(&self) {
        if let Some(waker) = &self.waker {
            waker.wake_by_ref();
        }
    }
}

/// One end of the stream. It reads and writes as a non-blocking socket does.
#[derive(Debug)]
pub struct MemoryPipe {
    ours: Arc<Mutex<Inbox>>,
    theirs: Arc<Mutex<Inbox>>,
}

impl MemoryPipe {
    pub fn pair() -> [Self; 2] {
        let first = Arc::<Mutex<Inbox>>::default();
        let second = Arc::<Mutex<Inbox>>::default();
        let near = Self {
            ours: first.clone(),
            theirs: second.clone(),
        };
        let far = Self {
            ours: second,
            theirs: first,
        };
        [near, far]
    }

    /// Wakes `waker` now, and then whenever a read or a write may get further than the last.
    pub fn set_waker(&self, waker: Waker) {
        self.ours.lock().waker.insert(waker).wake_by_ref();
    }

    /// Is ready when a read would not block. The value says whether the other end has been dropped.
    pub fn poll_input(&self, context: &Context<'_>) -> Poll<bool> {
        let mut inbox = self.ours.lock();
        if inbox.is_closed || !inbox.bytes.is_empty() {
            return Poll::Ready(inbox.is_closed);
        }
        inbox.waker = Some(context.waker().clone());
        Poll::Pending
    }

    /// Gives zero once the other end has been dropped, and all that it wrote has been read.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut inbox = self.ours.lock();
        let available = inbox.bytes.len();
        if available == 0 && !inbox.is_closed {
            return Err(ErrorKind::WouldBlock.into());
        }
        let count = available.min(buffer.len());
        inbox.bytes.copy_to_slice(&mut buffer[..count]);
        // The task reads once for each wake-up, so it needs another for the rest, or for the end.
        if count < available || (count > 0 && inbox.is_closed) {
            inbox.wake();
        }
        drop(inbox);
        // The writer may be waiting for the room that this has made.
        if available == CAPACITY {
            self.theirs.lock().wake();
        }
        Ok(count)
    }

    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        if self.ours.lock().is_closed {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let mut inbox = self.theirs.lock();
        let room = CAPACITY - inbox.bytes.len();
        if room == 0 {
            return Err(ErrorKind::WouldBlock.into());
        }
        let count = bytes.len().min(room);
        inbox.bytes.extend_from_slice(&bytes[..count]);
        inbox.wake();
        Ok(count)
    }
}

impl Drop for MemoryPipe {
    fn drop(&mut self) {
        let mut inbox = self.theirs.lock();
        inbox.is_closed = true;
        inbox.wake();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::task::Wake;

    use super::*;

    #[derive(Default)]
    struct Flag(AtomicBool);

    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }

    /// Tells whether the end has been woken since it was last asked.
    fn watch(end: &MemoryPipe) -> impl Fn() -> bool + use<> {
        let flag = Arc::<Flag>::default();
        end.set_waker(flag.clone().into());
        move || flag.0.swap(false, Relaxed)
    }

    #[test]
    fn one_read_for_each_wake_up_gets_all_the_bytes_and_then_the_end() {
        let [near, far] = MemoryPipe::pair();
        far.write(b"abcde").unwrap();
        drop(far);
        let is_woken = watch(&near);
        let mut buffer = [0; 3];
        let mut pieces = Vec::new();
        while is_woken() {
            let count = near.read(&mut buffer).unwrap();
            pieces.push(buffer[..count].to_vec());
        }
        assert_eq!(pieces, [&b"abc"[..], b"de", b""]);
        assert_eq!(near.write(b"x").unwrap_err().kind(), ErrorKind::BrokenPipe);
    }

    #[test]
    fn a_writer_waits_while_it_is_full_and_is_woken_when_there_is_room() {
        let [near, far] = MemoryPipe::pair();
        let is_woken = watch(&near);
        assert!(is_woken());
        assert_eq!(near.write(&vec![0; CAPACITY + 1]).unwrap(), CAPACITY);
        assert_eq!(near.write(b"x").unwrap_err().kind(), ErrorKind::WouldBlock);
        assert!(!is_woken());
        far.read(&mut [0; 1]).unwrap();
        assert!(is_woken());
        assert_eq!(near.write(b"xy").unwrap(), 1);
    }
}
