//! Checks how much this host shows of pcscd's threads, and tells `presence` only that.
//!
//! `presence` rests on three premises that no document promises: /proc shows what each thread
//! is doing, the kernel counts each thread's reads, and pcscd makes three reads for an APDU.
//! The first two are checked when a reader is opened, and the third as APDUs come. What
//! fails becomes a `Weakness`, which is logged once and shown by `doctor`. `presence` then
//! refuses more APDUs, so that still none reaches the wrong card.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::io;

use nix::libc;
use parking_lot::Mutex;

use super::presence::{Census, READS_OF_AN_APDU, ThreadId, ThreadState, Visibility};
use super::threads::{self, Activity};
use crate::reader::Weakness;

/// What this host lacks for as long as pcscd runs.
static LASTING_WEAKNESS: Mutex<Option<Weakness>> = Mutex::new(None);
/// Why /proc last failed where it should work. That affects only the swaps that meet it.
static LAST_FAILURE: Mutex<Option<Weakness>> = Mutex::new(None);

thread_local! {
    /// The count of reads that this thread must have reached when its next APDU comes.
    static READS_DUE: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Returns what `doctor` is to report.
pub fn weakness() -> Option<Weakness> {
    let failure = *LAST_FAILURE.lock();
    failure.or(*LASTING_WEAKNESS.lock())
}

fn weaken(weakness: Weakness) {
    let before = LASTING_WEAKNESS.lock().replace(weakness);
    if before.is_none() {
        tracing::warn!("{weakness}; {}", weakness.fix());
    }
}

fn note_failure(error: &io::Error) {
    let failure = match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE) => Weakness::NoDescriptors,
        _ => Weakness::FailedCensus,
    };
    let before = LAST_FAILURE.lock().replace(failure);
    if before != Some(failure) {
        tracing::warn!("{failure} ({error}); {}", failure.fix());
    }
}

pub fn visibility() -> Visibility {
    match *LASTING_WEAKNESS.lock() {
        None | Some(Weakness::NoDescriptors | Weakness::FailedCensus) => Visibility::Full,
        Some(Weakness::NoCounter | Weakness::OtherReads) => Visibility::NoReadCounts,
        Some(Weakness::NoProc) => Visibility::NoProc,
    }
}

/// Tries /proc on the current thread.
pub fn check_the_host() {
    let own = threads::id_in_proc().filter(|own| threads::activity(*own).is_ok());
    let Some(own) = own else {
        return weaken(Weakness::NoProc);
    };
    // Some sandboxes have the file, and leave its counts at zero. Reading it must add one.
    let first = threads::count_reads(own);
    let second = threads::count_reads(own);
    if !matches!((first, second), (Ok(first), Ok(second)) if second == first + 1) {
        weaken(Weakness::NoCounter);
    }
}

/// Returns the current thread's count of reads, to which this call then adds one.
pub fn own_reads() -> Option<u64> {
    reads_of(threads::current())?.inspect_err(note_failure).ok()
}

/// Returns `None` on a host whose counts tell nothing.
fn reads_of(thread: ThreadId) -> Option<io::Result<u64>> {
    (visibility() == Visibility::Full).then(|| threads::count_reads(thread))
}

/// Has `check_reads_of_apdu` check this thread's next APDU. It must be the last thing
/// that reads in a call of pcscd's.
pub fn expect_an_apdu() {
    if threads::client().is_some() {
        READS_DUE.set(own_reads().map(|reads| reads + 1 + READS_OF_AN_APDU));
    }
}

/// Checks that pcscd has made as many reads for this APDU as `presence` assumes.
pub fn check_reads_of_apdu(apdu: &[u8]) {
    // pcscd makes one read less for an APDU of no bytes, so that one proves nothing.
    if !apdu.is_empty()
        && let Some(due) = READS_DUE.take()
        && own_reads().is_some_and(|reads| reads < due)
    {
        weaken(Weakness::OtherReads);
    }
}

/// Returns what another thread is doing. A thread that cannot be seen counts as blocked.
pub fn inspect(thread: ThreadId) -> ThreadState {
    if visibility() == Visibility::NoProc {
        return ThreadState::Blocked { reads: None };
    }
    let reads = || reads_of(thread)?.ok();
    match threads::activity(thread) {
        Ok(Activity::Idle) => ThreadState::Idle,
        Err(error) if threads::has_ended(&error) => ThreadState::Idle,
        // Until its first wait, the event thread passes for a client thread. It must not
        // wait for itself.
        _ if thread == threads::current() => ThreadState::Idle,
        Ok(Activity::Runnable) => ThreadState::Runnable { reads: reads() },
        Ok(Activity::Blocked) | Err(_) => ThreadState::Blocked { reads: reads() },
    }
}

/// Lists the client threads that may hold an APDU. Returns `None` if that fails.
pub fn census() -> Option<Census> {
    let census = match visibility() {
        Visibility::Full => threads::survey(threads::count_reads),
        Visibility::NoReadCounts => threads::survey(threads::activity).map(busy_threads),
        Visibility::NoProc => return None,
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
