//! How soon a key is tried again. A coupler may lock it after a few failures.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Fault, KeyTrouble};
use crate::proto::KeyId;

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

    /// For a fault that came after the key was put to the test. A coupler may refuse
    /// by silence or by hanging up, but a link that merely broke deserves another try.
    pub fn on_failure(&mut self, fault: Fault) -> Fault {
        let trouble = match fault {
            Fault::Key(trouble, _) => trouble,
            _ => KeyTrouble::BrokenOff,
        };
        if matches!(trouble, KeyTrouble::BrokenOff | KeyTrouble::Impostor) {
            self.unclear = self.unclear.saturating_add(1);
            if self.unclear <= 1 + u8::from(self.has_worked) && self.refusal.is_none() {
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
