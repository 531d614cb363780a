//! More time for a write or read that crosses the radio in many parts, of which BlueZ tells nothing.

use std::time::Duration;

use super::translator::Call;
use crate::proto::SHORT_DATA_MAX;

/// For one request and its response: two connection intervals of up to 500 ms.
const ROUND_TRIP: Duration = Duration::from_secs(1);
/// Only chapter 5 has its replies read, each with a header of ten bytes.
const LONGEST_READ: usize = 10 + SHORT_DATA_MAX;

/// How long to go on restarting the session's wait, which allows for one round trip by itself.
pub fn allowance(call: &Call, mtu: usize) -> Duration {
    // What ATT's headers leave of the MTU.
    let parts = match call {
        Call::Write(value) if value.len() > mtu - 3 => value.len().div_ceil(mtu - 5),
        Call::ReadReply => LONGEST_READ / (mtu - 1),
        _ => 0,
    };
    ROUND_TRIP * u32::try_from(parts).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_gets_a_second_for_each_part_and_no_more() {
        let write = |length| Call::Write(vec![0; length].into());
        for (call, mtu, seconds) in [
            (write(20), 23, 0),
            (write(512), 23, 29),
            (write(512), 247, 3),
            (Call::ReadReply, 23, 12),
            (Call::ReadReply, 517, 0),
            (Call::TestBluez, 23, 0),
        ] {
            assert_eq!(allowance(&call, mtu), ROUND_TRIP * seconds);
        }
    }
}
