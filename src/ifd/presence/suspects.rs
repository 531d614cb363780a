//! Tells an APDU that pcscd accepted for an earlier card from one for the shown card.
//!
//! pcscd checks a handle and only then queues for the slot's lock, and it does
//! not say which handle a call is for. But each client has one thread, which
//! holds one call at most. So a census is taken once the old handles are dead.
//! A thread that has read a new APDU since then has had its handle checked anew.
//!
//! Without a census every thread is a suspect, and no lapse of time clears one.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::caller::{Caller, Now, READS_OF_AN_APDU, ThreadId};

/// How soon a census that has failed is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The threads that may hold an old call, each with its count of reads if there is one.
pub type Census = BTreeMap<ThreadId, Option<u64>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Suspects {
    Listed(Census),
    /// The census has failed, and is due again at that moment.
    AllBut(BTreeSet<ThreadId>, Instant),
}

impl Suspects {
    pub const NONE: Self = Self::Listed(Census::new());

    pub fn new(census: Option<Census>, now: Now) -> Self {
        match census {
            Some(census) => Self::Listed(census),
            None => Self::AllBut(BTreeSet::new(), now.real + RETRY_PAUSE),
        }
    }

    /// When the census is due again, if it has failed.
    pub fn retry_at(&self) -> Option<Instant> {
        match self {
            Self::Listed(_) => None,
            Self::AllBut(_, retry_at) => Some(*retry_at),
        }
    }

    /// Takes the result of another try. A late census is as safe as an early one,
    /// but it also suspects the new calls that are under way.
    pub fn retry(&mut self, census: Option<Census>, now: Now) {
        let Self::AllBut(cleared, retry_at) = self else {
            return;
        };
        match census {
            Some(mut census) => {
                census.retain(|thread, _| !cleared.contains(thread));
                *self = Self::Listed(census);
            }
            None => *retry_at = now.real + RETRY_PAUSE,
        }
    }

    /// The caller holds another call than an APDU, so its next APDU is a new one.
    pub fn clear(&mut self, caller: &impl Caller) {
        self.take(caller);
    }

    /// Whether the caller's APDU may be for an earlier card. Its next one cannot be.
    pub fn is_late(&mut self, caller: &impl Caller) -> bool {
        let Some(noted) = self.take(caller) else {
            return false;
        };
        match (noted, caller.reads()) {
            // A lower count is that of a new thread, which has got a used id.
            (Some(noted), Some(reads)) => (noted..noted + READS_OF_AN_APDU).contains(&reads),
            _ => true,
        }
    }

    /// If the caller was a suspect, returns what the census has on it.
    fn take(&mut self, caller: &impl Caller) -> Option<Option<u64>> {
        let thread = caller.client()?;
        match self {
            Self::Listed(census) => census.remove(&thread),
            Self::AllBut(cleared, _) => cleared.insert(thread).then_some(None),
        }
    }
}
