//! What `Presence` is told about pcscd's threads and about the time.
//!
//! The driver learns these things from /proc and the clock. The tests make them up.

use std::time::Instant;

/// The kernel's id of a thread.
pub type ThreadId = i32;

/// For each APDU, a client thread reads a header, a body and the APDU from its
/// socket. It then checks the handle, and reads nothing more until it has answered.
pub const READS_OF_AN_APDU: u64 = 3;

/// How much this host lets the driver learn about pcscd's threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Visibility {
    /// It shows whether each thread is idle, and how many `read` calls it has made.
    Full,
    /// It shows only whether each thread is idle.
    NoReadCounts,
    /// It shows nothing.
    NoProc,
}

/// The thread that is calling the driver.
pub trait Caller {
    /// Returns its id if it is a client thread, and `None` if it is one of pcscd's own.
    fn client(&self) -> Option<ThreadId>;
    /// Returns how many reads it has made. Finding that out adds one more.
    fn reads(&self) -> Option<u64>;
    fn visibility(&self) -> Visibility;
    fn now(&self) -> Now;
}

/// What another thread was found doing. `reads` is its count of reads, if that is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ThreadState {
    /// It waits for input, or has ended.
    Idle,
    /// It sleeps on something else, such as a lock.
    Blocked { reads: Option<u64> },
    /// It runs, or waits for a processor.
    Runnable { reads: Option<u64> },
}

/// The present moment on two clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub real: Instant,
    /// This clock stands still while a call holds pcscd's lock on the slot. So no
    /// queue for that lock, however long, uses up a time limit that is measured on it.
    pub unlocked: Instant,
}
