//! Times the CCID time extensions (§2.6.2) that the daemon or a translator sends while it works on
//! a command. Without them, the session would take a slow command for a dead link.

use std::time::{Duration, Instant};

/// Half of the least time that a session waits for a reply.
const PERIOD: Duration = Duration::from_millis(750);

/// The timer for one command. Its owner sends a time extension whenever `take_due` says so.
#[derive(Clone, Copy, Debug)]
pub struct ExtensionTimer {
    /// When the session's wait last began.
    restarted: Instant,
    end: Option<Instant>,
}

impl ExtensionTimer {
    /// Extends without end, for work that has deadlines of its own. The session limits the total.
    pub fn endless(now: Instant) -> Self {
        Self {
            restarted: now,
            end: None,
        }
    }

    /// The last extension is due after `allowance`.
    pub fn limited(now: Instant, allowance: Duration) -> Self {
        Self {
            restarted: now,
            end: Some(now + allowance),
        }
    }

    pub fn due_at(&self) -> Option<Instant> {
        let next = self.restarted + PERIOD;
        match self.end {
            Some(end) => (self.restarted < end).then(|| next.min(end)),
            None => Some(next),
        }
    }

    pub fn take_due(&mut self, now: Instant) -> bool {
        let is_due = self.due_at().is_some_and(|at| at <= now);
        if is_due {
            self.restarted = now;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extensions_come_each_period_and_end_with_the_allowance() {
        let start = Instant::now();
        let ms = Duration::from_millis;
        for (mut timer, expected) in [
            (ExtensionTimer::endless(start), &[750, 1500, 2250][..]),
            (ExtensionTimer::limited(start, ms(1000)), &[750, 1000]),
            (ExtensionTimer::limited(start, ms(0)), &[]),
        ] {
            let due = (0..3000).filter(|at| timer.take_due(start + ms(*at)));
            assert_eq!(due.collect::<Vec<_>>(), expected);
        }
    }
}
