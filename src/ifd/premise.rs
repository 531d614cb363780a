//! Whether this host shows what `presence` needs to know of pcscd's threads.
//!
//! No document promises that it does. So it is checked, and `presence` is told only
//! what has held up.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;

use nix::libc;
use parking_lot::Mutex;

use super::presence::{Census, READS_OF_AN_APDU, Seen, Sight, ThreadId};
use super::threads::{self, Activity};
use crate::reader::Weakness;

/// What this host lacks for good.
static WEAKNESS: Mutex<Option<Weakness>> = Mutex::new(None);
/// Why /proc last failed where it should work. That weakens only the swaps that meet it.
static FAILURE: Mutex<Option<Weakness>> = Mutex::new(None);

thread_local! {
    /// The count of reads that this thread's next APDU must have reached.
    static DUE: Cell<Option<u64>> = const { Cell::new(None) };
}

pub fn weakness() -> Option<Weakness> {
    let failure = *FAILURE.lock();
    failure.or(*WEAKNESS.lock())
}

fn note_failure(error: &io::Error) {
    let failure = match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => Weakness::NoDescriptors,
        _ => Weakness::FailedCensus,
    };
    if FAILURE.lock().replace(failure) != Some(failure) {
        tracing::warn!("{failure} ({error}); {}", failure.fix());
    }
}

fn weaken(weakness: Weakness) {
    if WEAKNESS.lock().replace(weakness).is_none() {
        tracing::warn!("{weakness}; {}", weakness.fix());
    }
}

pub fn sight() -> Sight {
    match *WEAKNESS.lock() {
        None | Some(Weakness::NoDescriptors | Weakness::FailedCensus) => Sight::Full,
        Some(Weakness::NoCounter | Weakness::OtherReads) => Sight::NoCount,
        Some(Weakness::NoProc) => Sight::Blind,
    }
}

pub fn check_the_host() {
    let Some(own) = threads::id_in_proc().filter(|own| threads::activity(*own).is_ok()) else {
        return weaken(Weakness::NoProc);
    };
    // Some sandboxes have the file, and leave its counts at zero.
    match [(); 2].map(|()| threads::count_reads(own)) {
        [Ok(first), Ok(second)] if second == first + 1 => {}
        _ => weaken(Weakness::NoCounter),
    }
}

pub fn own_reads() -> Option<u64> {
    reads_of(threads::current())?.inspect_err(note_failure).ok()
}

/// `None` on a host whose counts tell nothing.
fn reads_of(thread: ThreadId) -> Option<io::Result<u64>> {
    (sight() == Sight::Full).then(|| threads::count_reads(thread))
}

/// As the last thing in a call: has `on_apdu` check how pcscd reads this thread's next APDU.
pub fn expect_an_apdu() {
    if threads::client().is_some() {
        DUE.set(own_reads().map(|reads| reads + 1 + READS_OF_AN_APDU));
    }
}

pub fn on_apdu(apdu: &[u8]) {
    // pcscd makes no read for an APDU of no bytes, so that one proves nothing.
    if !apdu.is_empty()
        && let Some(due) = DUE.take()
        && own_reads().is_some_and(|reads| reads < due)
    {
        weaken(Weakness::OtherReads);
    }
}

pub fn look_at(thread: ThreadId) -> Seen {
    if sight() == Sight::Blind {
        return Seen::Busy(None);
    }
    let reads = || reads_of(thread)?.ok();
    match threads::activity(thread) {
        Ok(Activity::Idle) => Seen::Idle,
        Err(error) if threads::has_ended(&error) => Seen::Idle,
        // Until its first wait, the event thread passes for a client's.
        _ if thread == threads::current() => Seen::Idle,
        Ok(Activity::Runnable) => Seen::Runnable(reads()),
        _ => Seen::Busy(reads()),
    }
}

pub fn census() -> Option<Census> {
    let census = match sight() {
        Sight::Full => threads::survey(threads::count_reads),
        Sight::NoCount => threads::survey(threads::activity).map(busy_threads),
        Sight::Blind => return None,
    };
    census.inspect_err(note_failure).ok()
}

fn busy_threads(activities: BTreeMap<ThreadId, Option<Activity>>) -> Census {
    activities
        .into_iter()
        .filter(|(_, activity)| *activity != Some(Activity::Idle))
        .map(|(thread, _)| (thread, None))
        .collect()
}
