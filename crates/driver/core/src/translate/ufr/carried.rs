//! What one link hands on to the next.

use std::collections::BTreeMap;
use std::fmt;

use super::packet::{MAX_DATA, checksum};

#[derive(Clone, Default)]
pub struct Carried {
    /// Those that applications have loaded, by number.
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
    /// Fills up an extension that the reader still waits for, so that it fails its checksum wherever it
    /// broke off. A command would not: it has the same checksum, and would pass for a key or an APDU.
    pub(super) fn filler(&self) -> Vec<u8> {
        let mut filler = Vec::new();
        // Each byte is the checksum for one length of what has arrived.
        for arrived in (0..=self.unanswered.len()).rev() {
            let right = checksum(&[&self.unanswered[..arrived], &filler].concat());
            filler.push((right == 0).into());
        }
        filler.resize(MAX_DATA + 1, 0);
        filler
    }
}
