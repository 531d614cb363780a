//! What is remembered of a coupler across outages and across its owner's restarts.
//!
//! No command asks for the tamper switches, and a coupler tells them only when something moves.
//! An owner that forgot them would take an open housing for a closed one.

use std::hash::Hasher;
use std::io::ErrorKind;
use std::pin::pin;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, watch};
use tracing::{debug, warn};

use super::control_socket::Owner;
use super::state_file::StateFile;
use crate::config::{Config, ReaderConfig};

pub const EXTENSION: &str = "history";
/// A switch that chatters must not wear out a board's flash memory.
const WRITE_SPACING: Duration = Duration::from_secs(1);

/// Each access takes a thread and a descriptor, and all readers start at once.
static ACCESSES: Semaphore = Semaphore::const_new(4);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    /// Whether a coupler has ever answered at this device.
    pub has_answered: bool,
    /// The switches as the coupler last told them, with a bit set for each that is open.
    pub tamper: u8,
    /// How often a switch has opened.
    pub tamper_events: u64,
    /// When one last opened, in seconds since 1970.
    pub last_tamper_at: Option<u64>,
}

impl History {
    /// Takes the switches as the coupler tells them. Only one that opens counts as an event.
    pub(super) fn hear_tamper(&mut self, switches: u8, now: u64) {
        let newly_open = switches & !self.tamper;
        if newly_open != 0 {
            self.count_tamper_event(now);
        }
        self.tamper = switches;
    }

    fn count_tamper_event(&mut self, now: u64) {
        self.tamper_events = self.tamper_events.saturating_add(1);
        self.last_tamper_at = Some(now);
    }
}

/// The file that keeps one reader's history.
#[derive(Clone, Debug)]
pub struct HistoryFile {
    reader_name: String,
    file: StateFile,
}

impl HistoryFile {
    /// The file is named after the device, so a renamed reader keeps it.
    pub fn of(config: &Config, reader: &ReaderConfig) -> Self {
        let mut device = fnv::FnvHasher::default();
        device.write(reader.device.to_string().as_bytes());
        let name = format!("ccid-bridge.{:016x}.{EXTENSION}", device.finish());
        Self {
            reader_name: reader.name.clone(),
            file: StateFile::new(Owner::of(reader), config, &name),
        }
    }

    /// Reads the file in the place of an owner that cannot be asked. It blocks.
    pub fn peek(&self) -> Option<History> {
        self.file.read_blocking().ok()
    }

    /// Returns the history to go on from, and what the file is known to hold.
    pub(super) async fn restore(&self, now: u64) -> (History, History) {
        let mut history = History::default();
        let _permit = ACCESSES.acquire().await;
        match self.file.read().await {
            Ok(stored) => return (stored, stored),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => {
                warn!(
                    reader = self.reader_name,
                    "{error}; the housing may have been opened, so that counts as a tamper event"
                );
                history.count_tamper_event(now);
            }
        }
        (history, History::default())
    }

    /// Writes each change of `history`, until `ended` is ready and the last change is written.
    pub(super) async fn keep(
        &self,
        mut stored: History,
        mut history: watch::Receiver<Option<History>>,
        ended: impl Future,
    ) {
        let mut ended = pin!(ended);
        loop {
            let pause = self.store(&mut stored, &mut history).await;
            let next_change = async {
                tokio::time::sleep(pause).await;
                history.changed().await
            };
            tokio::select! {
                Ok(()) = next_change => {}
                _ = &mut ended => break,
            }
        }
        self.store(&mut stored, &mut history).await;
    }

    /// Writes the history if it differs from `stored`. Returns how long the next write must wait.
    async fn store(
        &self,
        stored: &mut History,
        history: &mut watch::Receiver<Option<History>>,
    ) -> Duration {
        let latest = history.borrow_and_update().unwrap_or(*stored);
        if latest == *stored {
            return Duration::ZERO;
        }
        let _permit = ACCESSES.acquire().await;
        let name = &self.reader_name;
        match self.file.write(&latest).await {
            Ok(()) => *stored = latest,
            Err(error) if latest.tamper_events == 0 => debug!(reader = name, "{error}"),
            Err(error) => warn!(
                reader = name,
                "{error}; a restart will forget the tampering"
            ),
        }
        if latest.tamper_events == 0 {
            return Duration::ZERO;
        }
        WRITE_SPACING
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_switch_that_opens_is_an_event() {
        let mut history = History::default();
        let told = [
            (0, 0),
            (1, 1),
            (1, 1),
            (3, 2),
            (2, 2),
            (0, 2),
            (2, 3),
            (0, 3),
        ];
        for (now, (switches, events)) in (0..).zip(told) {
            history.hear_tamper(switches, now);
            assert_eq!(history.tamper_events, events);
        }
        assert_eq!(history.last_tamper_at, Some(6));
    }
}
