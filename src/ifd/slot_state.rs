//! What is known of one slot, for the reader's observer and pcscd's threads alike.

use std::sync::mpsc;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::presence::Presence;
use crate::session::{CardId, Response};

#[derive(Debug)]
pub enum PowerOn {
    /// pcscd's start could not wait for it.
    Running(mpsc::Receiver<Response>),
    Done(Response),
}

/// No lock here is held during a call to the reader.
#[derive(Debug)]
pub struct SlotState {
    pub presence: Mutex<Presence<CardId>>,
    pub changed: Condvar,
    pub atr: Mutex<Option<(CardId, Bytes)>>,
    /// A new card's power-on, until pcscd asks for it.
    pub first_power_on: Mutex<Option<(CardId, PowerOn)>>,
}

impl Default for SlotState {
    fn default() -> Self {
        Self {
            presence: Mutex::new(Presence::new()),
            changed: Condvar::new(),
            atr: Mutex::new(None),
            first_power_on: Mutex::new(None),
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
