//! Limits how often a key is tried, since a coupler may lock a key after a few failures.
//!
//! After a refusal, the session waits with exponential backoff. [`KeyAttempts`] is the record that
//! the pause follows from. The layer that runs the session provides the key for each attempt, and
//! saves that record, so that a restart does not end the pause.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Fault, KeyTrouble, Pause, Phase, Session};
use crate::cause::Trouble;
use crate::proto::{Authentication, KeyId};

const FIRST_PAUSE: Duration = Duration::from_secs(10 * 60);
const GROWTH: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

/// The last failure that cost a pause.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub key: KeyId,
    pub trouble: KeyTrouble,
    pub pause: Duration,
}

/// What has become of the attempts since the last one that worked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyAttempts {
    /// The key of the latest attempt.
    pub tried: KeyId,
    has_worked: bool,
    /// How many attempts in a row ended with no clear answer.
    unclear: u8,
    pub refusal: Option<Refusal>,
}

impl KeyAttempts {
    /// What to assume when the record of earlier attempts has been damaged.
    pub fn presumed_refused(key: KeyId) -> Self {
        let mut attempts = Self {
            tried: key,
            ..Self::default()
        };
        attempts.on_failure(Fault::Key(KeyTrouble::Refused, None));
        attempts
    }

    pub fn has_failed(&self) -> bool {
        self.unclear > 0 || self.refusal.is_some()
    }

    pub fn on_success(&mut self) {
        *self = Self {
            tried: self.tried,
            has_worked: true,
            ..Self::default()
        };
    }

    /// Records a fault that came after the key was put to the test, and returns the fault to report.
    /// A coupler may refuse by silence or by hanging up, but a link that merely broke deserves
    /// another try.
    pub fn on_failure(&mut self, fault: Fault) -> Fault {
        let trouble = match fault {
            Fault::Key(trouble, _) => trouble,
            _ => KeyTrouble::BrokenOff,
        };
        if matches!(trouble, KeyTrouble::BrokenOff | KeyTrouble::Impostor) {
            self.unclear = self.unclear.saturating_add(1);
            let tolerated = if self.has_worked { 2 } else { 1 };
            if self.unclear <= tolerated && self.refusal.is_none() {
                return fault;
            }
        }
        let pause = self
            .refusal
            .map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(last.pause * GROWTH));
        self.refusal = Some(Refusal {
            key: self.tried,
            trouble,
            pause,
        });
        Fault::Key(trouble, Some(pause))
    }
}

impl Session {
    /// Gives the session the key with a new nonce, or the reason why there is none. With `key_file`,
    /// each `Event::Connect` needs this first. Returns whether the link is still to be opened.
    pub fn provide_key(&mut self, now: Instant, key: Result<Authentication, Trouble>) -> bool {
        match (&self.phase, key) {
            (Phase::Connecting, Ok(key)) => self.authentication = Some(key),
            (Phase::Connecting, Err(cause)) => self.recover(now, Fault::KeyFile(cause)),
            _ => {}
        }
        matches!(self.phase, Phase::Connecting)
    }

    /// Returns the refusal that the session is waiting out, if any, and when that pause ends.
    pub fn key_pause(&self) -> Option<(Refusal, Instant)> {
        match self.phase {
            Phase::Paused(Pause::RetryKey, end) => Some((self.history.key.refusal?, end)),
            _ => None,
        }
    }

    /// The key that seals the link, or that the pause is about.
    pub fn key_in_use(&self) -> Option<KeyId> {
        match self.key_pause() {
            Some((refusal, _)) => Some(refusal.key),
            None => self.wire.channel.as_ref().map(|_| self.history.key.tried),
        }
    }

    pub fn key_attempts(&self) -> KeyAttempts {
        self.history.key
    }

    /// Goes on from an earlier session's attempts, and waits out what is `left` of its pause.
    pub fn continue_key_attempts(&mut self, now: Instant, attempts: KeyAttempts, left: Duration) {
        self.history.key = attempts;
        if let Some(refusal) = attempts.refusal
            && !left.is_zero()
            && matches!(self.phase, Phase::Connecting)
        {
            self.recover(now, Fault::Key(refusal.trouble, Some(left)));
        }
    }

    /// Ends the pause that follows a refused key.
    pub fn retry_key(&mut self, now: Instant) {
        if let Phase::Paused(pause @ Pause::RetryKey, _) = self.phase {
            self.resume(now, pause);
        }
    }
}
