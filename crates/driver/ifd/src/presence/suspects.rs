//! Tells an APDU that pcscd accepted for an earlier card from one for the shown card.
//!
//! pcscd checks a handle and only then queues for the slot's lock, and it does not say
//! which handle a call is for. But each client has one thread, which holds one call at
//! most. So once the old handles are invalid, the driver takes a *census*: it notes each
//! client thread's count of reads. Those threads are the *suspects*. One that has read a
//! whole new APDU since then has had its handle checked anew, and so has a newer thread.
//!
//! Without a census every thread is a suspect, and no lapse of time clears one. Its next
//! call to the driver does, so a client loses one APDU at most.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::caller::{Caller, Now, READS_OF_AN_APDU, ThreadId};

/// How soon a census that has failed is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The threads that may hold an old call, each with its count of reads if that is known.
pub type Census = BTreeMap<ThreadId, Option<u64>>;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Suspects {
    Listed(Census),
    /// The census has failed.
    Everyone {
        /// These threads have called the driver since.
        cleared: BTreeSet<ThreadId>,
        retry_at: Instant,
    },
}

/// What is known against one thread.
enum Suspicion {
    None,
    /// It had made this many reads at the census.
    Counted(u64),
    Uncounted,
}

impl Suspects {
    pub const NONE: Self = Self::Listed(Census::new());

    /// `census` is `None` if it has failed.
    pub fn new(census: Option<Census>, now: Now) -> Self {
        match census {
            Some(census) => Self::Listed(census),
            None => Self::Everyone {
                cleared: BTreeSet::new(),
                retry_at: now.real + RETRY_PAUSE,
            },
        }
    }

    /// Returns when the census is due again, if it has failed.
    pub fn retry_at(&self) -> Option<Instant> {
        match self {
            Self::Listed(_) => None,
            Self::Everyone { retry_at, .. } => Some(*retry_at),
        }
    }

    /// Takes the result of another try. A late census is as safe as an early one,
    /// but it also suspects the new calls that are under way.
    pub fn retry(&mut self, census: Option<Census>, now: Now) {
        let Self::Everyone { cleared, retry_at } = self else {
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

    /// Returns whether the caller's APDU may be for an earlier card. Its next one cannot be.
    pub fn is_late(&mut self, caller: &impl Caller) -> bool {
        let noted = match self.take(caller) {
            Suspicion::None => return false,
            Suspicion::Uncounted => return true,
            Suspicion::Counted(noted) => noted,
        };
        // A lower count is that of a new thread, which has got a used id.
        let without_a_new_apdu = noted..noted + READS_OF_AN_APDU;
        caller
            .reads()
            .is_none_or(|reads| without_a_new_apdu.contains(&reads))
    }

    /// Clears the caller, and returns what was known against it.
    fn take(&mut self, caller: &impl Caller) -> Suspicion {
        let Some(thread) = caller.client() else {
            return Suspicion::None;
        };
        match self {
            Self::Listed(census) => match census.remove(&thread) {
                Some(Some(reads)) => Suspicion::Counted(reads),
                Some(None) => Suspicion::Uncounted,
                None => Suspicion::None,
            },
            Self::Everyone { cleared, .. } => {
                let is_first_call = cleared.insert(thread);
                if is_first_call {
                    Suspicion::Uncounted
                } else {
                    Suspicion::None
                }
            }
        }
    }
}
