//! What is known of one slot, for the reader's observer and pcscd's threads alike.

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::presence::Presence;
use crate::session::CardId;

/// No lock here is held during a call to the reader.
#[derive(Debug)]
pub struct SlotState {
    pub presence: Mutex<Presence<CardId>>,
    pub changed: Condvar,
    pub atr: Mutex<Option<(CardId, Bytes)>>,
}

impl Default for SlotState {
    fn default() -> Self {
        Self {
            presence: Mutex::new(Presence::new()),
            changed: Condvar::new(),
            atr: Mutex::new(None),
        }
    }
}

impl SlotState {
    pub fn set_card(&self, card: Option<CardId>) {
        if self.presence.lock().set_actual(card) {
            self.changed.notify_all();
        }
    }
}
