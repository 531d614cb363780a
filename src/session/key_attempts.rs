//! How soon a key is tried again. A coupler may lock it after a few failures.

use std::time::Duration;

use super::{Fault, KeyTrouble};

const FIRST_PAUSE: Duration = Duration::from_secs(10 * 60);
const GROWTH: u32 = 4;
const LONGEST_PAUSE: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, Default)]
pub struct KeyAttempts {
    has_worked: bool,
    /// In a row, those that ended with no clear answer.
    unclear: u8,
    last_pause: Option<Duration>,
}

impl KeyAttempts {
    pub fn on_success(&mut self) {
        *self = Self {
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
            if self.unclear <= 1 + u8::from(self.has_worked) && self.last_pause.is_none() {
                return fault;
            }
        }
        let pause = self
            .last_pause
            .map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(last * GROWTH));
        self.last_pause = Some(pause);
        Fault::Key(trouble, Some(pause))
    }
}
