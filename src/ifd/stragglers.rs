//! Waits for calls that pcscd has accepted for a card that has since left.
//!
//! pcscd checks a handle, and only then queues for the slot's lock; the ABI
//! does not say which handle a call is for. On a busy machine a thread can be
//! kept off the processor between the two for longer than a swap takes, and its
//! APDU would reach the next card. On the way back, its late "no card" would
//! hide that card. Such a thread is runnable, or queued behind one that is.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::reader::runtime::THREAD_NAME;

const RECHECK: Duration = Duration::from_micros(200);
/// More than the locks that one call can sleep on. A thread that has slept this
/// often is serving newer calls, and need not be caught asleep.
const SLEEPS_OF_ONE_CALL: u64 = 16;
/// Without /proc, all that can be done is to allow some time.
const BLIND_WAIT: Duration = Duration::from_millis(25);

/// Returns once each other thread of pcscd is asleep or has moved on, or at `limit`.
pub fn outwait(limit: Instant) {
    let Ok(tasks) = fs::read_dir("/proc/self/task") else {
        return std::thread::sleep(BLIND_WAIT);
    };
    let this_thread = fs::read_link("/proc/thread-self").unwrap_or_default();
    let others = tasks
        .flatten()
        .filter(|task| Some(&*task.file_name()) != this_thread.file_name());
    let threads: Vec<PathBuf> = others.map(|task| task.path().join("status")).collect();
    let mut first_seen = BTreeMap::new();
    let mut may_be_late = |thread| {
        sleeps_if_runnable(thread).is_some_and(|sleeps| {
            sleeps < *first_seen.entry(thread).or_insert(sleeps) + SLEEPS_OF_ONE_CALL
        })
    };
    // Two rounds, since a lock can change hands behind the back of one.
    let two_rounds = threads.iter().chain(&threads).map(PathBuf::as_path);
    while two_rounds.clone().any(&mut may_be_late) && Instant::now() < limit {
        std::thread::sleep(RECHECK);
    }
}

/// How often a thread has slept so far, unless it sleeps now or is one of ours.
fn sleeps_if_runnable(status: &Path) -> Option<u64> {
    let status = fs::read_to_string(status).ok()?;
    let field = |name: &str| {
        status
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .map(str::trim)
    };
    if field("Name:")?.starts_with(THREAD_NAME) || !field("State:")?.starts_with(['R', 'D']) {
        return None;
    }
    field("voluntary_ctxt_switches:")?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_thread_that_has_not_slept_holds_the_wait_to_its_limit() {
        let (running, done) = (AtomicBool::new(false), AtomicBool::new(false));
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
            outwait(limit);
            done.store(true, SeqCst);
            Instant::now() >= limit
        });
        assert!(held);
    }
}
