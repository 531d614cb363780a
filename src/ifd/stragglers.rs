//! Waits for calls that pcscd has accepted for a card that has since left.
//!
//! pcscd checks a handle, and only then queues for the slot's lock; the ABI
//! does not say which handle a call is for. On a busy machine a thread can be
//! kept off the processor between the two for longer than a swap takes, and its
//! APDU would reach the next card. On the way back, its late "no card" would
//! hide that card. Such a thread is runnable, or queued behind one that is.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::time::{Duration, Instant};

use super::threads::{self, ThreadId};
use crate::reader::runtime::THREAD_NAME;

const RECHECK: Duration = Duration::from_micros(200);
/// More than the locks that one call can sleep on. A thread that has slept this
/// often is serving newer calls, and need not be caught asleep.
const SLEEPS_OF_ONE_CALL: u64 = 16;
/// How far into a thread's `stat` its state is at most.
const STATE_WITHIN: usize = 128;
/// Without /proc, all that can be done is to allow some time.
const BLIND_WAIT: Duration = Duration::from_millis(25);

/// A thread of pcscd, as /proc shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Seen {
    Ended,
    /// Also for a thread of ours.
    Asleep,
    /// With how often it has slept so far.
    Runnable(u64),
}

/// Returns once each other thread of pcscd is asleep or has moved on, or at `limit`.
/// The result says whether the former is known. The caller must be `threads::Waiting`.
pub fn outwait(limit: Instant) -> bool {
    if !(threads::are_all_known() && outwait_known(limit)) {
        if threads::relist().is_err() {
            std::thread::sleep(BLIND_WAIT);
            return false;
        }
        outwait_known(limit);
    }
    Instant::now() < limit
}

/// Returns whether all of them still exist.
fn outwait_known(limit: Instant) -> bool {
    let (mut first_seen, mut all_exist) = (BTreeMap::new(), true);
    let mut may_be_late = |thread: &ThreadId| match look_at(*thread) {
        Seen::Runnable(sleeps) => {
            sleeps < *first_seen.entry(*thread).or_insert(sleeps) + SLEEPS_OF_ONE_CALL
        }
        seen => {
            all_exist &= seen != Seen::Ended;
            false
        }
    };
    // Two rounds, since a lock can change hands behind the back of one. Each
    // asks anew, since its new holder may have been waiting until just now.
    let mut round = || threads::not_waiting().iter().any(&mut may_be_late);
    while (0..2).any(|_| round()) && Instant::now() < limit {
        std::thread::sleep(RECHECK);
    }
    all_exist
}

fn look_at(thread: ThreadId) -> Seen {
    let path = |file| format!("/proc/self/task/{thread}/{file}");
    // This one is short, and settles it for nearly all: "ID (NAME) STATE …".
    let mut start = [0; STATE_WITHIN];
    let Ok(count) = File::open(path("stat")).and_then(|mut file| file.read(&mut start)) else {
        return Seen::Ended;
    };
    let stat = String::from_utf8_lossy(&start[..count]);
    let (name, state) = stat.rsplit_once(") ").unwrap_or_default();
    if name.contains(THREAD_NAME) || !state.starts_with(['R', 'D']) {
        return Seen::Asleep;
    }
    let sleeps = fs::read(path("status")).ok().and_then(|status| {
        let status = String::from_utf8_lossy(&status);
        let mut lines = status.lines();
        let count = lines.find_map(|line| line.strip_prefix("voluntary_ctxt_switches:"))?;
        count.trim().parse().ok()
    });
    sleeps.map_or(Seen::Ended, Seen::Runnable)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_thread_that_has_not_slept_holds_the_wait_to_its_limit() {
        let (running, done) = (AtomicBool::new(false), AtomicBool::new(false));
        // The thread is new since the last look.
        threads::relist().unwrap();
        let held = std::thread::scope(|scope| {
            let spinner = std::thread::Builder::new().name("client".into());
            let spin = || {
                while !done.load(SeqCst) {
                    running.store(true, SeqCst);
                }
            };
            spinner.spawn_scoped(scope, spin).unwrap();
            while !running.load(SeqCst) {
                std::thread::yield_now();
            }
            let limit = Instant::now() + Duration::from_millis(100);
            let _waiting = threads::Waiting::begin();
            let is_sure = outwait(limit);
            done.store(true, SeqCst);
            Instant::now() >= limit && !is_sure
        });
        assert!(held);
    }
}
