//! A coupler's battery level, from whichever source spoke last.

use std::time::{Duration, Instant};

/// For a coupler that indicates no change, and gets no heartbeat to read it.
const MAX_AGE: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub struct Battery {
    /// In percent.
    pub level: Option<u8>,
    /// What bluetoothd's own battery plug-in said last.
    relayed: Option<u8>,
    pub read_again_at: Instant,
}

impl Battery {
    pub fn new(now: Instant, value: &[u8], relayed: Option<u8>) -> Self {
        Self {
            level: percentage(value).or(relayed),
            relayed,
            read_again_at: now + MAX_AGE,
        }
    }

    /// The characteristic was read, or has indicated.
    pub fn on_value(&mut self, now: Instant, value: &[u8]) {
        *self = Self::new(now, value, self.relayed);
    }

    /// The plug-in's figure may be old, so it counts only when it changes.
    pub fn on_relayed(&mut self, relayed: Option<u8>) {
        if std::mem::replace(&mut self.relayed, relayed) != relayed {
            self.level = relayed.or(self.level);
        }
    }

    /// Whether to read it now.
    pub fn take_due(&mut self, now: Instant) -> bool {
        let is_due = now >= self.read_again_at;
        if is_due {
            self.read_again_at = now + MAX_AGE;
        }
        is_due
    }
}

fn percentage(value: &[u8]) -> Option<u8> {
    value.first().copied().filter(|level| *level <= 100)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_source_wins_and_silence_brings_a_read() {
        let start = Instant::now();
        let mut battery = Battery::new(start, &[80], Some(90));
        battery.on_relayed(Some(90));
        assert_eq!(battery.level, Some(80));
        battery.on_relayed(Some(70));
        assert_eq!(battery.level, Some(70));
        battery.on_value(start + MAX_AGE / 2, &[60]);
        assert_eq!(battery.level, Some(60));
        let due = [2, 3, 4, 5].map(|halves| battery.take_due(start + MAX_AGE / 2 * halves));
        assert_eq!(due, [false, true, false, true]);
    }
}
