//! Waits for a coupler whose link has gone down.

use std::time::{Duration, Instant};

use ccid_bridge::pcsc::{Connection, Reader};
use ccid_bridge::springcard::escape::{self, Item};

/// Longer than the driver takes to bring a link back.
pub const LIMIT: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_millis(200);

pub fn recovers(reader: &Reader) -> bool {
    let start = Instant::now();
    let ping = || Connection::to_reader(reader).transaction(|it| escape::text(it, Item::Vendor));
    while ping().is_err() {
        if start.elapsed() > LIMIT {
            return false;
        }
        std::thread::sleep(POLL);
    }
    true
}
