//! Keeps the pause after a refused key across restarts, and ends it when the key changes.
//!
//! A coupler may lock its key after a few failures, so an owner that keeps crashing must not try
//! the key at each start. After each failed attempt the owner therefore writes a note, and it
//! reads that note before its first attempt. An attempt that works removes the note.

use std::hash::Hasher;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tracing::warn;

use super::Reader;
use super::control_socket::Owner;
use super::key_source::KeySource;
use super::state_file::StateFile;
use crate::config::{Config, ReaderConfig};
use crate::proto::{KeyId, KeyRole};
use crate::session::KeyAttempts;

/// How often the key file is read during a pause.
const KEY_POLL_PERIOD: Duration = Duration::from_secs(2);

/// What the state file holds.
#[derive(Debug, Serialize, Deserialize)]
struct Note {
    attempts: KeyAttempts,
    /// This is on the wall clock, since no other clock outlasts a reboot.
    pause_ends: SystemTime,
}

impl Note {
    /// Returns how much of the pause is left. A clock that has been set back, as on a board with no
    /// battery, repeats at most one pause.
    fn pause_left(&self, now: SystemTime) -> Duration {
        let whole = self.attempts.refusal.map(|refusal| refusal.pause);
        let left = self.pause_ends.duration_since(now).unwrap_or_default();
        left.min(whole.unwrap_or_default())
    }
}

/// What a note records: the failed attempts, and the end of the pause if there is one.
type Failures = Option<(KeyAttempts, Option<Instant>)>;

/// Keeps the pause of one reader's key. Ending it through one clone ends it for all.
#[derive(Clone, Debug)]
pub struct KeyPause {
    reader_name: String,
    key_file: PathBuf,
    role: KeyRole,
    note: StateFile,
    ended_by_hand: Arc<Notify>,
}

impl KeyPause {
    /// Returns `None` unless the reader has a key, and this is the owner of its link.
    pub fn of(owner: Owner, config: &Config, reader: &ReaderConfig) -> Option<Self> {
        if !owner.has_link_of(reader) {
            return None;
        }
        // The note is about a coupler. A renamed reader keeps it, and a replaced coupler does not.
        let serial_number = reader.serial_number.as_deref().unwrap_or_default();
        let mut coupler = fnv::FnvHasher::default();
        coupler.write(format!("{} {serial_number}", reader.device).as_bytes());
        let name = format!("ccid-bridge.{:016x}.pause", coupler.finish());
        Some(Self {
            reader_name: reader.name.clone(),
            key_file: reader.key_file.clone()?,
            role: reader.key_role,
            note: StateFile::new(owner, config, &name),
            ended_by_hand: Arc::default(),
        })
    }

    /// Lets the same key be tried again at once, if there is a pause.
    pub fn end(&self) {
        self.ended_by_hand.notify_one();
    }

    /// Returns advice on ending the pause. pcscd cannot be reloaded, so the administrator removes the note.
    pub fn how_to_end_in_pcscd(&self) -> String {
        match self.note.paths.first() {
            Some(path) => format!("delete {} and restart pcscd", path.display()),
            None => "restart pcscd".into(),
        }
    }

    /// Runs the reader's task, which makes no attempt before the note has been read.
    pub async fn guard(self, reader: &Reader, task: impl Future<Output = ()>) {
        let mut source = KeySource::new(self.key_file.clone());
        self.restore(reader, &mut source).await;
        let mut noted = failures_of(reader);
        tokio::select! {
            () = task => {}
            () = self.watch(reader, &mut source, &mut noted) => {}
        }
        // The reader may have been closed just after a failure. Closing ends no pause.
        let last = failures_of(reader);
        let last_attempts = last.map(|(attempts, _)| attempts);
        let noted_attempts = noted.map(|(attempts, _)| attempts);
        if last_attempts != noted_attempts {
            self.write_note(last).await;
        }
    }

    /// Tells the session of the failures that an earlier owner has noted.
    async fn restore(&self, reader: &Reader, source: &mut KeySource) {
        let note = match self.note.read::<Note>().await {
            Ok(note) => Some(note),
            Err(error) if error.kind() == ErrorKind::NotFound => return,
            Err(error) => {
                self.complain(&error, "the key is taken for refused");
                None
            }
        };
        let key = self.key_in_file(source).await;
        let (attempts, left) = match note {
            // The key has been changed since, so the note no longer applies.
            Some(note) if key.is_some_and(|key| key != note.attempts.tried) => {
                return self.write_note(None).await;
            }
            Some(note) => (note.attempts, note.pause_left(SystemTime::now())),
            // A note that cannot be read may have told of a refusal.
            None => {
                let attempts = KeyAttempts::presumed_refused(key.unwrap_or_default());
                let pause = attempts.refusal.map(|refusal| refusal.pause);
                (attempts, pause.unwrap_or_default())
            }
        };
        let mut core = reader.0.core.lock();
        core.with_session(|session, now| session.continue_key_attempts(now, attempts, left));
    }

    /// Keeps the note up to date, and looks for another key during a pause. It never returns.
    async fn watch(&self, reader: &Reader, source: &mut KeySource, noted: &mut Failures) {
        loop {
            let failures = failures_of(reader);
            if failures != *noted {
                self.write_note(failures).await;
                *noted = failures;
            }
            let refused_key = match failures {
                Some((attempts, Some(_))) => Some(attempts.tried),
                _ => None,
            };
            tokio::select! {
                            () = reader.0.changed.notified() => {}
                            () = self.ended_by_hand.notified() => reader.retry_key(),
            () = tokio::time::sleep(KEY_POLL_PERIOD), if refused_key.is_some() => {
                                // A file that cannot be used may be half written, and is no new key.
                                let key = self.key_in_file(source).await;
                                if key.is_some() && key != refused_key && failures_of(reader) == failures {
                                    reader.retry_key();
                                }
                            }
                        }
        }
    }

    async fn key_in_file(&self, source: &mut KeySource) -> Option<KeyId> {
        let key = source.fetch().await.ok()?;
        Some(key.key_id(self.role))
    }

    /// Writes the note, or removes it if there are no failures.
    async fn write_note(&self, failures: Failures) {
        let written = match failures {
            None => self.note.remove().await,
            Some((attempts, pause_ends)) => {
                let left = pause_ends.map(|end| end.saturating_duration_since(Instant::now()));
                let note = Note {
                    attempts,
                    pause_ends: SystemTime::now() + left.unwrap_or_default(),
                };
                self.note.write(&note).await
            }
        };
        if let Err(error) = written {
            self.complain(&error, "a restart may try a refused key again");
        }
    }

    fn complain(&self, error: &io::Error, consequence: &str) {
        warn!(reader = self.reader_name, "{error}; {consequence}");
    }
}

fn failures_of(reader: &Reader) -> Failures {
    let mut core = reader.0.core.lock();
    core.with_session(|session, _| {
        let attempts = session.key_attempts();
        let pause_ends = session.key_pause().map(|(_, end)| end);
        attempts.has_failed().then_some((attempts, pause_ends))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_goes_on_for_what_is_left_and_never_for_more_than_its_length() {
        let minute = Duration::from_secs(60);
        let refused_at = SystemTime::UNIX_EPOCH + 1_000_000 * minute;
        let note = Note {
            attempts: KeyAttempts::presumed_refused([1; 8]),
            pause_ends: refused_at + 10 * minute,
        };
        assert_eq!(note.pause_left(refused_at + 3 * minute), 7 * minute);
        assert_eq!(note.pause_left(refused_at + 11 * minute), Duration::ZERO);
        assert_eq!(note.pause_left(SystemTime::UNIX_EPOCH), 10 * minute);
    }
}
