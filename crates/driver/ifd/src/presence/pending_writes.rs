//! The results that pcscd's client threads have yet to write into its record of the slot.
//!
//! After a power action, or an APDU that found no card, the client thread writes the
//! slot's state. It holds no lock then, so it can overwrite what the event thread has
//! written about a later card. The event thread therefore waits for each such thread,
//! and for no other, until an inspection in /proc shows that the thread has moved on.
//! If a thread is stuck, the event thread goes on without it and repairs the record later.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::caller::{Caller, Now, ThreadId, ThreadState, Visibility};

/// A thread that is not queueing for the lock needs microseconds. One that is blocked for
/// this long is stuck, as on a stalled log. One that only lacks a processor is never stuck.
const STUCK_AFTER: Duration = Duration::from_secs(1);
/// Without /proc, a thread is taken to have made its write after this long.
const ASSUMED_DONE_AFTER: Duration = Duration::from_millis(25);

/// Which of the event thread's own writes a client thread's write must precede.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Before {
    /// The client thread writes "empty", which would hide the next card.
    Arrival,
    /// It writes "powered", "unpowered" or "mute", which would fill an empty slot.
    Removal,
}

/// What the event thread must mend after a write that it could not wait for. Each
/// variant's repair covers those above it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Repair {
    #[default]
    Nothing,
    /// pcscd's two records of the card's power may disagree. It must power the card down.
    Power,
    /// The slot's state may be an earlier card's. The card must be shown anew.
    State,
}

/// How far a client thread has got with the call whose result it will write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Stage {
    /// It waits for the coupler, which in /proc would pass for being idle.
    InDriver,
    /// It has left the driver. An inspection that began before that says nothing about it.
    Returned,
    /// An inspection has begun since it left.
    Inspected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct PendingWrite {
    before: Before,
    stage: Stage,
    /// The thread's count of reads as it left the driver.
    reads: Option<u64>,
    /// Whether every inspection from `since` on has found the thread blocked.
    is_blocked: bool,
    /// This is a moment on the clock `Now::unlocked`.
    since: Instant,
    /// What falls due once the write has been made.
    repair: Repair,
}

impl PendingWrite {
    fn is_stuck(&self, now: Now) -> bool {
        self.is_blocked && now.unlocked >= self.since + STUCK_AFTER
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct PendingWrites {
    by_thread: BTreeMap<ThreadId, PendingWrite>,
    /// What is due for the writes that have been made.
    repair: Repair,
}

impl PendingWrites {
    /// Returns whether the event thread has nothing to watch and nothing to repair.
    pub fn is_settled(&self) -> bool {
        self.by_thread.is_empty() && self.repair == Repair::Nothing
    }

    /// Notes that the caller is about to return with a result that it will write.
    pub fn expect(&mut self, caller: &impl Caller, before: Before) {
        let Some(thread) = caller.client() else {
            return;
        };
        self.end(thread);
        let write = PendingWrite {
            before,
            stage: Stage::Returned,
            // Asking for the count is a read too.
            reads: caller.reads().map(|reads| reads + 1),
            is_blocked: false,
            since: caller.now().unlocked,
            repair: Repair::Nothing,
        };
        self.by_thread.insert(thread, write);
    }

    /// Notes that the caller does not return yet. It will call `expect` again when it does.
    pub fn stays_in_driver(&mut self, caller: &impl Caller) {
        if let Some(write) = self.write_of(caller) {
            write.stage = Stage::InDriver;
        }
    }

    /// Has `repair` fall due once the caller has made its write.
    pub fn repair_after(&mut self, caller: &impl Caller, repair: Repair) {
        if let Some(write) = self.write_of(caller) {
            write.repair = repair;
        }
    }

    fn write_of(&mut self, caller: &impl Caller) -> Option<&mut PendingWrite> {
        self.by_thread.get_mut(&caller.client()?)
    }

    /// Notes that the thread has made its write, or is back in the driver for another result.
    pub fn end(&mut self, thread: ThreadId) {
        if let Some(write) = self.by_thread.remove(&thread) {
            self.repair = self.repair.max(write.repair);
        }
    }

    /// Returns the threads to inspect. The state of each goes to `note_thread_state`.
    pub fn begin_inspection(&mut self) -> Vec<ThreadId> {
        let mut threads = Vec::new();
        for (thread, write) in &mut self.by_thread {
            if write.stage != Stage::InDriver {
                write.stage = Stage::Inspected;
                threads.push(*thread);
            }
        }
        threads
    }

    pub fn note_thread_state(&mut self, thread: ThreadId, state: ThreadState, now: Now) {
        let Some(write) = self.by_thread.get_mut(&thread) else {
            return;
        };
        if !write.is_blocked {
            write.since = now.unlocked;
        }
        write.is_blocked = matches!(state, ThreadState::Blocked { .. });
        let has_moved_on = match state {
            ThreadState::Idle => true,
            // A thread that has read again is at work on its client's next request.
            ThreadState::Blocked { reads } | ThreadState::Runnable { reads } => {
                reads.zip(write.reads).is_some_and(|(new, old)| new != old)
            }
        };
        if has_moved_on && write.stage == Stage::Inspected {
            self.end(thread);
        }
    }

    /// Without /proc no inspection can end a write, so time must.
    pub fn expire_unobservable(&mut self, visibility: Visibility, now: Now) {
        if visibility == Visibility::NoProc {
            self.by_thread
                .retain(|_, write| now.unlocked < write.since + ASSUMED_DONE_AFTER);
        }
    }

    /// Returns whether a thread that is not stuck has such a write to make.
    pub fn awaits(&self, before: Before, now: Now) -> bool {
        self.by_thread
            .values()
            .any(|write| write.before == before && !write.is_stuck(now))
    }

    /// The event thread goes on to write "empty". Every write that is still to come must
    /// now precede the next card.
    pub fn on_removal(&mut self) {
        for write in self.by_thread.values_mut() {
            write.before = Before::Arrival;
        }
    }

    /// The event thread goes on to write a new card's state. That mends the state which
    /// earlier writes have left, but a stuck thread will spoil it again.
    pub fn on_arrival(&mut self, now: Now) {
        self.repair = self.repair.min(Repair::Power);
        for write in self.by_thread.values_mut() {
            if write.is_stuck(now) {
                write.repair = Repair::State;
            }
        }
    }

    pub fn take_repair(&mut self) -> Repair {
        std::mem::take(&mut self.repair)
    }
}
