//! The state that one link to a uFR hands on to the next: the keys that applications have loaded,
//! and what is needed to cancel a command that the old link left half sent.

use std::collections::BTreeMap;
use std::fmt;

use super::packet::{MAX_DATA, checksum};

#[derive(Clone, Default)]
pub struct Carried {
    /// The MIFARE Classic keys that applications have loaded, by number.
    pub(super) volatile_keys: BTreeMap<u8, Vec<u8>>,
    /// The data of a command that has had no answer. Any part of it may have arrived.
    pub(super) unanswered: Vec<u8>,
}

impl fmt::Debug for Carried {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Carried").finish_non_exhaustive()
    }
}

impl Carried {
    /// Returns bytes that complete an extension which the reader may still be waiting for, in such
    /// a way that its checksum fails wherever it broke off. A command could not do this job: its
    /// checksum is of the same kind, so it might pass for a key or an APDU.
    pub(super) fn filler(&self) -> Vec<u8> {
        let mut filler = Vec::new();
        // Each byte lands in the checksum's place for one length of what has arrived.
        for arrived in (0..=self.unanswered.len()).rev() {
            let right = checksum(&[&self.unanswered[..arrived], &filler].concat());
            let wrong = if right == 0 { 1 } else { 0 };
            filler.push(wrong);
        }
        filler.resize(MAX_DATA + 1, 0);
        filler
    }
}
