//! Tells whether the code that runs is that of a file, which may have been replaced since.
//!
//! The first page of a program or a library holds the linker's hash of all the rest, and is
//! mapped as it is in the file.

#![allow(unsafe_code)]

use std::hash::Hasher;

/// The first page of a program or a library.
pub type Head = [u8; 4096];

// SAFETY: every ELF linker defines it, as the first byte of this same program or library.
// Whole pages are mapped, and nothing writes to this one.
unsafe extern "C" {
    safe static __ehdr_start: Head;
}

/// Returns a number that identifies the build whose file begins with `head`.
pub fn build_of(head: &Head) -> u64 {
    let mut hash = fnv::FnvHasher::default();
    hash.write(head);
    hash.finish()
}

pub fn own_build() -> u64 {
    build_of(&__ehdr_start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_running_code_is_its_files_and_has_the_linkers_hash() {
        let file = std::fs::read("/proc/self/exe").unwrap();
        let head = file.first_chunk().unwrap();
        assert_eq!(own_build(), build_of(head));
        assert!(head.windows(8).any(|bytes| bytes == b"\x03\0\0\0GNU\0"));
    }
}
