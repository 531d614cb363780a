//! More time for a write or read that crosses the radio in many parts, of which BlueZ tells nothing.

use std::time::{Duration, Instant};

use super::translator::Call;
use crate::proto::SHORT_DATA_MAX;

/// For one request and its response: two connection intervals of up to 500 ms.
const ROUND_TRIP: Duration = Duration::from_secs(1);
/// Only chapter 5 has its replies read, each with a header of ten bytes.
const LONGEST_READ: usize = 10 + SHORT_DATA_MAX;

/// When to restart the session's wait, which allows for one round trip by itself.
#[derive(Debug)]
pub struct Extensions {
    next: Instant,
    left: usize,
}

impl Extensions {
    pub fn new(now: Instant, call: &Call, mtu: usize) -> Self {
        Self {
            next: now + ROUND_TRIP,
            // What ATT's headers leave of the MTU.
            left: match call {
                Call::Write(value) if value.len() > mtu - 3 => value.len().div_ceil(mtu - 5),
                Call::ReadReply => LONGEST_READ / (mtu - 1),
                _ => 0,
            },
        }
    }

    pub fn next_at(&self) -> Option<Instant> {
        (self.left > 0).then_some(self.next)
    }

    pub fn take_due(&mut self, now: Instant) -> bool {
        let is_due = self.next_at().is_some_and(|at| at <= now);
        if is_due {
            (self.next, self.left) = (now + ROUND_TRIP, self.left - 1);
        }
        is_due
    }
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
            let start = Instant::now();
            let mut extensions = Extensions::new(start, &call, mtu);
            let times = (0..600).map(|tenths| start + ROUND_TRIP / 10 * tenths);
            let last = times.filter(|now| extensions.take_due(*now)).last();
            assert_eq!(last.unwrap_or(start), start + ROUND_TRIP * seconds);
        }
    }
}
