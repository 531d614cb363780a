//! How many readers fit into pcscd without taking the descriptors that it needs itself.

use nix::libc::FD_SETSIZE;
use nix::sys::resource::{Resource, getrlimit};

/// Its link, and two that a lookup, a key file or a query may take for a moment.
const PER_READER: usize = 3;
/// pcscd serves up to 200 clients, and opens its own socket only after its readers.
const FOR_CLIENTS: usize = 224;

pub fn room_for_readers() -> usize {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).ok();
    let limit = limit.and_then(|(soft, _)| usize::try_from(soft).ok());
    let in_use = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
    room(limit.unwrap_or(FD_SETSIZE), in_use)
}

fn room(limit: usize, in_use: usize) -> usize {
    // pcscd waits with select(), which crashes on a descriptor beyond this.
    let usable = limit.min(FD_SETSIZE);
    usable.saturating_sub(in_use + FOR_CLIENTS.min(usable / 2)) / PER_READER
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_usual_limit_holds_all_that_pcscd_allows_and_a_higher_one_no_more() {
        assert!(room(1024, 30) >= 255);
        assert_eq!(room(524_288, 30), room(1024, 30));
        assert_eq!([room(64, 14), room(64, 60)], [6, 0]);
    }
}
