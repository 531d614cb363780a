//! Works out which readers pcscd has no room for.
//!
//! Before version 2.5, pcscd holds 16 slots in all. It takes readers in the order of reader.conf,
//! and drops a reader whole if its slots do not all fit. A later, smaller reader may still get in.

use crate::config::{MAX_READERS, ReaderConfig};

pub const FIX: &str =
    "list fewer slots with `slots`, then run `ccid-bridge apply`; or use pcsc-lite 2.5 or later";

/// Returns the names of the readers that pcscd leaves out. `foreign` counts the readers of other
/// reader.conf files, which are taken to come first, with one slot each.
pub fn left_out(
    limit: Option<usize>,
    foreign: usize,
    readers: &[ReaderConfig],
    slots_of: impl Fn(&ReaderConfig) -> u8,
) -> Vec<&str> {
    let mut free_slots = limit.unwrap_or(usize::MAX).saturating_sub(foreign);
    let mut free_readers = MAX_READERS;
    let mut names = Vec::new();
    for reader in readers {
        let slots = usize::from(slots_of(reader));
        if slots <= free_slots && free_readers > 0 {
            free_slots -= slots;
            free_readers -= 1;
        } else {
            names.push(reader.name.as_str());
        }
    }
    names
}
