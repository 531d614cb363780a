//! What the layer that runs a session does with its key: provides it, and minds the pause after a refusal.

use std::time::{Duration, Instant};

use super::{Fault, KeyAttempts, Pause, Phase, Refusal, Session};
use crate::cause::Trouble;
use crate::proto::{Authentication, KeyId};

impl Session {
    /// With `key_file`, each `Event::Connect` first needs this: the key with a new nonce,
    /// or why there is none. Returns whether the link is still to be opened.
    pub fn provide_key(&mut self, now: Instant, key: Result<Authentication, Trouble>) -> bool {
        match (&self.phase, key) {
            (Phase::Connecting, Ok(key)) => self.authentication = Some(key),
            (Phase::Connecting, Err(cause)) => self.recover(now, Fault::KeyFile(cause)),
            _ => {}
        }
        matches!(self.phase, Phase::Connecting)
    }

    /// During the pause that follows a refused key: its cause, and when it ends.
    pub fn key_pause(&self) -> Option<(Refusal, Instant)> {
        match self.phase {
            Phase::Paused(Pause::RetryKey, end) => Some((self.experience.key.refusal?, end)),
            _ => None,
        }
    }

    /// The key that seals the link, or that the pause is about.
    pub fn key_in_use(&self) -> Option<KeyId> {
        match self.key_pause() {
            Some((refusal, _)) => Some(refusal.key),
            None => (self.wire.channel.is_some()).then_some(self.experience.key.tried),
        }
    }

    pub fn key_attempts(&self) -> KeyAttempts {
        self.experience.key
    }

    /// Goes on from an earlier session's attempts, and waits out what is `left` of its pause.
    pub fn continue_key_attempts(&mut self, now: Instant, attempts: KeyAttempts, left: Duration) {
        self.experience.key = attempts;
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
