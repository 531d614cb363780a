//! A bounded queue between those who log and the thread that writes the log, which may stall.
//!
//! When the queue is full, lines are dropped and counted. The thread exists only while there are
//! lines. tracing-appender's `non_blocking` does not serve: its thread would stay in pcscd for ever,
//! and it drops important lines as readily as debug lines.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tracing::Level;

use super::limit::{RateLimiter, Source};
use super::line::Line;
use crate::text::counted;

/// The name begins as that of every thread of ours does, and fits the kernel's 15 bytes.
const THREAD_NAME: &str = "ccid-bridge-log";
/// How many bytes the queue holds. The writer may have as much again in hand.
const ROOM: usize = 1024 * 1024;
/// Lines that only a verbose log shows get this much, and leave the rest to the lines that matter.
const ROOM_FOR_DETAIL: usize = ROOM / 2;
/// A verbose log has a line for each APDU, which must not cost a new thread each.
const VERBOSE_LINGER: Duration = Duration::from_millis(100);
/// How long the end of the process gives the log for its last lines.
const FINISH_LIMIT: Duration = Duration::from_millis(500);

/// What the thread that writes the log is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Writer {
    Absent,
    Busy,
    /// It has written all but the lines that the rate limit has deferred.
    Waiting,
}

struct State {
    lines: Vec<Line>,
    /// How many bytes `lines` take.
    size: usize,
    /// How many lines have found no room since the writer last took some.
    dropped: usize,
    limit: RateLimiter,
    is_verbose: bool,
    writer: Writer,
}

impl State {
    fn push(&mut self, lines: impl IntoIterator<Item = Line>, room: usize) {
        for line in lines {
            if self.size + line.size() <= room {
                self.size += line.size();
                self.lines.push(line);
            } else {
                self.dropped = self.dropped.saturating_add(1);
            }
        }
    }

    /// Takes all that is to be written now.
    fn take(&mut self) -> Vec<Line> {
        let mut lines = std::mem::take(&mut self.lines);
        lines.extend(self.limit.release_due(Instant::now()));
        if self.dropped > 0 {
            let count = counted(self.dropped, "line");
            let text = format!("the log did not keep up: {count} dropped");
            lines.push(Line::new(Some(Level::WARN), text));
        }
        self.size = 0;
        self.dropped = 0;
        lines
    }
}

pub struct Queue {
    /// It is never held while a line is formatted or written, and no other lock is taken under it.
    state: Mutex<State>,
    has_work: Condvar,
    has_written: Condvar,
    write: Box<dyn Fn(&Line) + Send + Sync>,
}

impl Queue {
    pub fn new(spacing: Duration, write: impl Fn(&Line) + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(State {
                lines: Vec::new(),
                size: 0,
                dropped: 0,
                limit: RateLimiter::new(spacing),
                is_verbose: false,
                writer: Writer::Absent,
            }),
            has_work: Condvar::new(),
            has_written: Condvar::new(),
            write: Box::new(write),
        })
    }

    /// In a verbose log, a line that is over the limit is written too, if there is room.
    pub fn set_verbose(self: &Arc<Self>, is_verbose: bool) {
        let state = &mut *self.state.lock();
        state.is_verbose = is_verbose;
        // From now on no line is deferred, so new lines would overtake those that were.
        if is_verbose {
            self.release_deferred(state, None);
        }
    }

    /// Queues a line, or defers it if it is over the rate limit.
    pub fn add(self: &Arc<Self>, source: &Source, line: Line) {
        let state = &mut *self.state.lock();
        if let Some(earlier) = state.limit.admit(Instant::now(), source) {
            state.push(earlier.into_iter().chain([line]), ROOM);
        } else if state.is_verbose {
            state.push([line], ROOM_FOR_DETAIL);
        } else {
            let has_new_deadline = state.limit.defer(source, line);
            if !has_new_deadline {
                return;
            }
        }
        self.wake_writer(state);
    }

    /// Queues a line that only a verbose log has. No rate limit applies.
    pub fn add_detail(self: &Arc<Self>, line: Line) {
        let state = &mut *self.state.lock();
        state.push([line], ROOM_FOR_DETAIL);
        self.wake_writer(state);
    }

    /// Has the deferred lines written now, and then `last`. It does not wait.
    pub fn release(self: &Arc<Self>, last: Option<Line>) {
        self.release_deferred(&mut self.state.lock(), last);
    }

    fn release_deferred(self: &Arc<Self>, state: &mut State, last: Option<Line>) {
        let deferred = state.limit.release_all(Instant::now());
        state.push(deferred.into_iter().chain(last), usize::MAX);
        if !state.lines.is_empty() {
            self.wake_writer(state);
        }
    }

    /// Does as `release` does, and waits up to `FINISH_LIMIT` for the lines to be written.
    pub fn finish(self: &Arc<Self>, last: Option<Line>) {
        self.release(last);
        let mut state = self.state.lock();
        let is_busy = |state: &mut State| state.writer == Writer::Busy;
        self.has_written
            .wait_while_for(&mut state, is_busy, FINISH_LIMIT);
    }

    fn wake_writer(self: &Arc<Self>, state: &mut State) {
        if state.writer == Writer::Absent {
            let queue = self.clone();
            let thread = std::thread::Builder::new().name(THREAD_NAME.into());
            let spawned = thread.spawn(move || queue.run());
            // The lines stay, and the next one tries again.
            if spawned.is_err() {
                return;
            }
        }
        state.writer = Writer::Busy;
        self.has_work.notify_one();
    }

    /// The writer's thread. It ends when no line is queued or deferred.
    fn run(&self) {
        let mut state = self.state.lock();
        let mut may_linger = true;
        loop {
            let lines = state.take();
            if !lines.is_empty() {
                state.writer = Writer::Busy;
                MutexGuard::unlocked(&mut state, || lines.iter().for_each(&self.write));
                may_linger = true;
                continue;
            }
            state.writer = Writer::Waiting;
            self.has_written.notify_all();
            let lingers = may_linger && state.is_verbose;
            may_linger = false;
            let wait = match state.limit.next_release(Instant::now()) {
                Some(wait) => wait,
                None if lingers => VERBOSE_LINGER,
                None => {
                    state.writer = Writer::Absent;
                    return;
                }
            };
            self.has_work.wait_for(&mut state, wait);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::{Receiver, sync_channel};

    use super::*;

    const PATIENCE: Duration = Duration::from_secs(30);

    /// The log is stalled except while the test receives.
    fn queue(spacing: Duration) -> (Arc<Queue>, Receiver<String>) {
        let (sender, log) = sync_channel(0);
        let write = move |line: &Line| drop(sender.send(line.text.clone()));
        (Queue::new(spacing, write), log)
    }

    fn add(queue: &Arc<Queue>, reader: &str, text: &str) {
        let source = Source {
            reader: Some(reader.into()),
            statement: "a statement",
        };
        queue.add(&source, Line::new(None, text.into()));
    }

    /// The lines end when the writer has ended, since it holds the last reference.
    fn all_lines(queue: Arc<Queue>, log: &Receiver<String>) -> Vec<String> {
        drop(queue);
        let mut lines = Vec::new();
        loop {
            match log.recv_timeout(PATIENCE) {
                Ok(line) => lines.push(line),
                Err(error) => {
                    assert_eq!(error, std::sync::mpsc::RecvTimeoutError::Disconnected);
                    return lines;
                }
            }
        }
    }

    #[test]
    fn a_stalled_log_drops_and_counts_a_flood_but_keeps_another_readers_line() {
        const FLOOD: usize = 50_000;
        let (queue, log) = queue(Duration::from_secs(600));
        queue.set_verbose(true);
        (0..FLOOD).for_each(|_| add(&queue, "a", "flood"));
        add(&queue, "b", "link down");
        queue.finish(None);
        let lines = all_lines(queue, &log);
        let written = lines.iter().filter(|line| *line == "flood").count();
        let count = |line: &String| line.split(' ').nth(6)?.parse::<usize>().ok();
        let dropped: usize = lines.iter().filter_map(count).sum();
        assert!(written > 1000 && dropped > 1000, "{written}, {dropped}");
        assert_eq!(written + dropped, FLOOD);
        assert!(lines.contains(&"link down".into()));
    }

    #[test]
    fn a_held_line_is_not_overtaken_once_the_log_is_verbose() {
        let (queue, log) = queue(Duration::from_secs(600));
        (1..=11).for_each(|number| add(&queue, "a", &number.to_string()));
        queue.set_verbose(true);
        add(&queue, "a", "12");
        queue.finish(None);
        assert_eq!(all_lines(queue, &log)[9..], ["10", "11", "12"]);
    }

    #[test]
    fn a_held_line_is_written_with_no_further_line_to_push_it_and_then_the_thread_ends() {
        let (queue, log) = queue(Duration::from_secs(1));
        (1..=11).for_each(|number| add(&queue, "a", &number.to_string()));
        let expected: Vec<String> = (1..=11).map(|number| number.to_string()).collect();
        assert_eq!(all_lines(queue, &log), expected);
    }
}
