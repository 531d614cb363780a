//! The state of one slot, which the readers' thread shares with pcscd's threads.
//!
//! The readers' thread notes here which card is in the slot, through `observed.rs`.
//! pcscd's threads act on that through `slot.rs`.

use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::presence::{Now, Presence};
use crate::session::{CardId, is_contactless};

/// No lock here is held during a request to the reader, and `clock` is always locked last.
#[derive(Debug, Default)]
pub struct SlotState {
    pub presence: Mutex<Presence<CardId, Bytes>>,
    /// Wakes pcscd's event thread for this slot.
    pub changed: Condvar,
    /// It is paused while a call of pcscd's waits for the coupler, and so holds pcscd's
    /// lock on the slot. It gives `Now::unlocked`.
    pub clock: Mutex<PausableClock>,
    /// The latest card whose ATR was a contactless one's.
    contactless: Mutex<Option<CardId>>,
}

impl SlotState {
    /// Notes which card is in the slot. Returns whether that card is to be powered.
    pub fn set_card(&self, card: Option<CardId>) -> bool {
        let mut presence = self.presence.lock();
        let has_left = presence.set_actual(card);
        if has_left {
            self.changed.notify_all();
        }
        presence.has_card_to_power()
    }

    /// Takes the result of a card's first power-on, which is no ATR if it is mute.
    pub fn set_ready(&self, card: CardId, atr: Option<Bytes>) {
        if atr.as_deref().is_some_and(is_contactless) {
            *self.contactless.lock() = Some(card);
        }
        self.presence.lock().set_ready(card, atr);
        self.changed.notify_all();
    }

    /// The card that pcscd is shown, if it is still there and the coupler can give its UID. A
    /// contact card would get that command itself, in the middle of an application's exchange.
    pub fn shown_contactless_card(&self) -> Option<CardId> {
        let shown = self.presence.lock().shown_card()?;
        (*self.contactless.lock() == Some(shown)).then_some(shown)
    }

    pub fn now(&self) -> Now {
        let clock = self.clock.lock();
        let real = Instant::now();
        let unlocked = clock.read(real);
        Now { real, unlocked }
    }
}

/// A clock that falls behind the real one by as long as it has been paused.
#[derive(Debug, Default)]
pub struct PausableClock {
    /// The length of all pauses that have ended.
    behind: Duration,
    paused_at: Option<Instant>,
}

impl PausableClock {
    pub fn pause(&mut self, now: Instant) {
        self.paused_at.get_or_insert(now);
    }

    pub fn resume(&mut self, now: Instant) {
        if let Some(paused_at) = self.paused_at.take() {
            self.behind += now.saturating_duration_since(paused_at);
        }
    }

    fn read(&self, now: Instant) -> Instant {
        self.paused_at.unwrap_or(now) - self.behind
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_time_between_pauses_counts() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut clock = PausableClock::default();
        clock.pause(at(1));
        assert_eq!(clock.read(at(50)), at(1));
        clock.resume(at(60));
        clock.pause(at(62));
        clock.resume(at(70));
        assert_eq!(clock.read(at(74)), at(7));
    }
}
