//! A token-bucket rate limiter, which keeps couplers and clients from flooding the log.
//!
//! Each log statement has a bucket for each reader. A line takes one token, and one token comes
//! back each [`SPACING`]. A bucket is stored as the time at which it will be full again.
//!
//! While a bucket is empty, only its latest line is kept. That line is written later, with a count
//! of the rest. A reader's lines stay in order, so the last one about its link is always true.
//! A crate such as governor only admits or refuses, and keeping those lines is most of the work.
//!
//! The caller gives the time, so this file reads no clock.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::line::Line;
use crate::text::counted;

/// A bucket gains one token in this time.
pub const SPACING: Duration = Duration::from_secs(60);
/// The size of a bucket for lines about one reader.
const READERS_BURST: u32 = 10;
/// The size of a bucket for other lines. A configuration may have a mistake in each of its tables.
const GENERAL_BURST: u32 = 256;

/// Where a line comes from, which selects its bucket.
#[derive(Debug)]
pub struct Source {
    pub reader: Option<String>,
    pub statement: &'static str,
}

/// The latest line of a statement whose bucket was empty.
#[derive(Debug)]
struct DeferredLine {
    statement: &'static str,
    line: Line,
    /// How many earlier lines this one has replaced.
    left_out: usize,
}

/// The buckets of one reader, or those of the lines that are about no reader.
#[derive(Debug)]
struct Buckets {
    /// How many tokens a full bucket holds.
    burst: u32,
    /// When each statement's bucket is full again.
    full_at: HashMap<&'static str, Instant>,
    /// The oldest comes first.
    deferred: Vec<DeferredLine>,
}

impl Buckets {
    /// Returns how long it is until the statement's bucket has a token.
    fn wait(&self, now: Instant, statement: &str, spacing: Duration) -> Duration {
        let full_at = self.full_at.get(statement).unwrap_or(&now);
        // A bucket that has just one token takes this long to fill.
        let refill = spacing * (self.burst - 1);
        full_at.saturating_duration_since(now + refill)
    }

    fn next_release(&self, now: Instant, spacing: Duration) -> Option<Duration> {
        let wait = |deferred: &DeferredLine| self.wait(now, deferred.statement, spacing);
        self.deferred.iter().map(wait).min()
    }

    /// Returns all the deferred lines, so that they stay in order, and leaves their buckets empty.
    fn release(&mut self, now: Instant, spacing: Duration) -> Vec<Line> {
        let mut lines = Vec::new();
        for mut deferred in self.deferred.drain(..) {
            let full_at = now + spacing * self.burst;
            self.full_at.insert(deferred.statement, full_at);
            if deferred.left_out > 0 {
                let count = counted(deferred.left_out, "such line");
                deferred.line.text += &format!(" ({count} left out before this one)");
            }
            lines.push(deferred.line);
        }
        lines
    }
}

#[derive(Debug)]
pub struct RateLimiter {
    spacing: Duration,
    by_reader: HashMap<Option<String>, Buckets>,
}

impl RateLimiter {
    pub fn new(spacing: Duration) -> Self {
        Self {
            spacing,
            by_reader: HashMap::new(),
        }
    }

    fn buckets(&mut self, source: &Source) -> &mut Buckets {
        let burst = match source.reader {
            Some(_) => READERS_BURST,
            None => GENERAL_BURST,
        };
        let entry = self.by_reader.entry(source.reader.clone());
        entry.or_insert_with(|| Buckets {
            burst,
            full_at: HashMap::new(),
            deferred: Vec::new(),
        })
    }

    /// Takes a token for one line, and returns the deferred lines that must go before that line.
    /// Returns `None` if the bucket is empty.
    pub fn admit(&mut self, now: Instant, source: &Source) -> Option<Vec<Line>> {
        let spacing = self.spacing;
        let buckets = self.buckets(source);
        if !buckets.wait(now, source.statement, spacing).is_zero() {
            return None;
        }
        let full_at = buckets.full_at.entry(source.statement).or_insert(now);
        *full_at = now.max(*full_at) + spacing;
        Some(buckets.release(now, spacing))
    }

    /// Keeps a line that was not admitted. Returns whether `next_release` may have changed.
    pub fn defer(&mut self, source: &Source, line: Line) -> bool {
        let statement = source.statement;
        let deferred = &mut self.buckets(source).deferred;
        let earlier = deferred
            .iter()
            .position(|other| other.statement == statement);
        let left_out = match earlier {
            Some(index) => deferred.remove(index).left_out.saturating_add(1),
            None => 0,
        };
        deferred.push(DeferredLine {
            statement,
            line,
            left_out,
        });
        earlier.is_none()
    }

    /// Returns how long it is until `release_due` has lines.
    pub fn next_release(&self, now: Instant) -> Option<Duration> {
        let next = |buckets: &Buckets| buckets.next_release(now, self.spacing);
        self.by_reader.values().filter_map(next).min()
    }

    /// Returns the deferred lines of each reader that has a token for one of them.
    pub fn release_due(&mut self, now: Instant) -> Vec<Line> {
        let mut lines = Vec::new();
        for buckets in self.by_reader.values_mut() {
            if buckets.next_release(now, self.spacing) == Some(Duration::ZERO) {
                lines.extend(buckets.release(now, self.spacing));
            }
        }
        lines
    }

    pub fn release_all(&mut self, now: Instant) -> Vec<Line> {
        self.by_reader
            .values_mut()
            .flat_map(|buckets| buckets.release(now, self.spacing))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Log {
        now: Instant,
        limit: RateLimiter,
        written: Vec<Line>,
    }

    impl Log {
        fn new() -> Self {
            Self {
                now: Instant::now(),
                limit: RateLimiter::new(SPACING),
                written: Vec::new(),
            }
        }

        fn add(&mut self, reader: &str, statement: &'static str, number: u32) {
            let line = Line::new(None, format!("{reader} {statement} {number}"));
            let reader = Some(reader.into());
            let source = Source { reader, statement };
            match self.limit.admit(self.now, &source) {
                Some(earlier) => self.written.extend(earlier.into_iter().chain([line])),
                None => drop(self.limit.defer(&source, line)),
            }
        }

        fn pass(&mut self, seconds: u64) {
            self.now += Duration::from_secs(seconds);
            self.written.extend(self.limit.release_due(self.now));
        }

        fn take(&mut self) -> Vec<String> {
            self.written.drain(..).map(|line| line.text).collect()
        }
    }

    #[test]
    fn a_flood_gives_ten_lines_and_a_minute_later_its_last_with_a_count() {
        let mut log = Log::new();
        (1..=2000).for_each(|number| log.add("a", "tamper", number));
        assert_eq!(log.take().len(), 10);
        assert_eq!(log.limit.next_release(log.now), Some(SPACING));
        log.pass(59);
        assert!(log.take().is_empty());
        log.pass(1);
        let last = "a tamper 2000 (1989 such lines left out before this one)";
        assert_eq!(log.take(), [last]);
        assert_eq!(log.limit.next_release(log.now), None);
    }

    #[test]
    fn a_flood_that_goes_on_gives_a_line_a_minute_and_quiet_restores_the_allowance() {
        let mut log = Log::new();
        for second in 0..3600 {
            log.add("a", "still down", second);
            log.pass(1);
        }
        assert_eq!(log.take().len(), 10 + 60);
        log.pass(86_400);
        (0..100).for_each(|number| log.add("a", "still down", number));
        assert_eq!(log.take().len(), 10);
    }

    #[test]
    fn a_flood_delays_no_other_reader_and_no_other_statement() {
        let mut log = Log::new();
        (1..=11).for_each(|number| log.add("a", "tamper", number));
        log.take();
        log.add("b", "tamper", 1);
        log.add("a", "down", 1);
        assert_eq!(log.take(), ["b tamper 1", "a tamper 11", "a down 1"]);
    }

    #[test]
    fn the_last_line_about_a_link_that_flaps_is_true() {
        for changes in 21..200 {
            let mut log = Log::new();
            let state = |change: u32| ["up", "down"][change as usize % 2];
            for change in 1..=changes {
                log.add("a", state(change), change);
                log.pass(1);
            }
            log.pass(60);
            let written = log.take();
            let last = format!("a {} {changes}", state(changes));
            assert!(written.last().unwrap().starts_with(&last), "{written:?}");
            assert!(written.len() <= 20 + 2 * 5, "{written:?}");
        }
    }
}
