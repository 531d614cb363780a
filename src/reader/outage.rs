//! Which of an outage's failed attempts are worth a line in the log.

use std::time::{Duration, Instant};

/// This many changes of cause are logged at once.
const PROMPT_CHANGES: u32 = 10;
/// After those, one in this time: noise on a line can be a new fault at every attempt.
const LATER_SPACING: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Outage {
    logged_cause: String,
    logged_at: Instant,
    changes: u32,
}

impl Outage {
    pub fn new(now: Instant, cause: &str) -> Self {
        Self {
            logged_cause: cause.into(),
            logged_at: now,
            changes: 0,
        }
    }

    /// Whether to log this attempt's cause.
    pub fn is_news(&mut self, now: Instant, cause: &str) -> bool {
        let may_log = self.changes < PROMPT_CHANGES || now >= self.logged_at + LATER_SPACING;
        let is_news = may_log && cause != self.logged_cause;
        if is_news {
            (self.logged_cause, self.logged_at) = (cause.into(), now);
            self.changes = self.changes.saturating_add(1);
        }
        is_news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_change_of_cause_is_logged_and_no_repeat() {
        let now = Instant::now();
        let mut outage = Outage::new(now, "a");
        let logged = ["a", "b", "b", "a"].map(|cause| outage.is_news(now, cause));
        assert_eq!(logged, [false, true, false, true]);
    }

    #[test]
    fn a_cause_that_keeps_changing_is_logged_once_a_minute() {
        let start = Instant::now();
        let mut outage = Outage::new(start, "");
        let at = |second: &u64| start + Duration::from_secs(*second);
        let logged = (1..=140).filter(|second| outage.is_news(at(second), &second.to_string()));
        assert_eq!(
            Vec::from_iter(logged),
            [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 70, 130]
        );
    }
}
