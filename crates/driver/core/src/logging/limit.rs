//! Keeps couplers and clients from flooding the log. It reads no clock.
//!
//! Each statement has an allowance for each reader. Past it, only the latest line is kept, and is
//! written later with a count of the rest. A reader's lines stay in order, so the last one about
//! its link is always true.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::line::Line;
use crate::text::counted;

/// The allowance grows by one line in this time.
pub const SPACING: Duration = Duration::from_secs(60);
const READERS_BURST: u32 = 10;
/// For a line about no one reader. A configuration may have a mistake in each of its tables.
const GENERAL_BURST: u32 = 256;

#[derive(Debug)]
pub struct Source {
    pub reader: Option<String>,
    pub statement: &'static str,
}

#[derive(Debug)]
struct Held {
    statement: &'static str,
    line: Line,
    left_out: usize,
}

#[derive(Debug)]
struct Account {
    burst: u32,
    /// When each statement has its whole allowance again.
    restored: HashMap<&'static str, Instant>,
    /// Oldest first.
    held: Vec<Held>,
}

impl Account {
    /// How long until the statement may log a line.
    fn wait(&self, now: Instant, statement: &str, spacing: Duration) -> Duration {
        let restored = self.restored.get(statement).unwrap_or(&now);
        restored.saturating_duration_since(now + spacing * (self.burst - 1))
    }

    fn next_release(&self, now: Instant, spacing: Duration) -> Option<Duration> {
        let wait = |held: &Held| self.wait(now, held.statement, spacing);
        self.held.iter().map(wait).min()
    }

    fn release(&mut self, now: Instant, spacing: Duration) -> Vec<Line> {
        let mut lines = Vec::new();
        for mut held in self.held.drain(..) {
            let restored = now + spacing * self.burst;
            self.restored.insert(held.statement, restored);
            if held.left_out > 0 {
                let count = counted(held.left_out, "such line");
                held.line.text += &format!(" ({count} left out before this one)");
            }
            lines.push(held.line);
        }
        lines
    }
}

#[derive(Debug)]
pub struct Limit {
    spacing: Duration,
    accounts: HashMap<Option<String>, Account>,
}

impl Limit {
    pub fn new(spacing: Duration) -> Self {
        let accounts = HashMap::new();
        Self { spacing, accounts }
    }

    fn account(&mut self, source: &Source) -> &mut Account {
        let burst = match source.reader {
            Some(_) => READERS_BURST,
            None => GENERAL_BURST,
        };
        let entry = self.accounts.entry(source.reader.clone());
        entry.or_insert_with(|| Account {
            burst,
            restored: HashMap::new(),
            held: Vec::new(),
        })
    }

    /// Takes one line from the allowance, and returns the held lines that must go before it.
    /// `None` if the allowance is used up.
    pub fn admit(&mut self, now: Instant, source: &Source) -> Option<Vec<Line>> {
        let spacing = self.spacing;
        let account = self.account(source);
        if !account.wait(now, source.statement, spacing).is_zero() {
            return None;
        }
        let restored = account.restored.entry(source.statement).or_insert(now);
        *restored = now.max(*restored) + spacing;
        Some(account.release(now, spacing))
    }

    /// Keeps a line that was not admitted. Returns whether `next_release` may have changed.
    pub fn hold(&mut self, source: &Source, line: Line) -> bool {
        let (held, statement) = (&mut self.account(source).held, source.statement);
        let earlier = held.iter().position(|it| it.statement == statement);
        let left_out = earlier.map_or(0, |at| held.remove(at).left_out.saturating_add(1));
        held.push(Held {
            statement,
            line,
            left_out,
        });
        earlier.is_none()
    }

    /// How long until `release_due` has lines.
    pub fn next_release(&self, now: Instant) -> Option<Duration> {
        let next = |account: &Account| account.next_release(now, self.spacing);
        self.accounts.values().filter_map(next).min()
    }

    pub fn release_due(&mut self, now: Instant) -> Vec<Line> {
        let spacing = self.spacing;
        let accounts = self.accounts.values_mut();
        let due = accounts.filter(|it| it.next_release(now, spacing) == Some(Duration::ZERO));
        due.flat_map(|it| it.release(now, spacing)).collect()
    }

    pub fn release_all(&mut self, now: Instant) -> Vec<Line> {
        let accounts = self.accounts.values_mut();
        accounts
            .flat_map(|it| it.release(now, self.spacing))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Log {
        now: Instant,
        limit: Limit,
        written: Vec<Line>,
    }

    impl Log {
        fn new() -> Self {
            Self {
                now: Instant::now(),
                limit: Limit::new(SPACING),
                written: Vec::new(),
            }
        }

        fn add(&mut self, reader: &str, statement: &'static str, number: u32) {
            let line = Line::new(None, format!("{reader} {statement} {number}"));
            let reader = Some(reader.into());
            let source = Source { reader, statement };
            match self.limit.admit(self.now, &source) {
                Some(earlier) => self.written.extend(earlier.into_iter().chain([line])),
                None => drop(self.limit.hold(&source, line)),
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
