//! Turns the status characteristic into NotifySlotChange.
//!
//! Chapter 5's one bit per slot cannot show a swap that is over before the
//! coupler has indicated the removal. What does show is that the card which was
//! powered no longer is, so this keeps track of power and says which slots to ask.

use super::BleError;
use super::profile::{Dialect, Report};
use crate::proto::{CardStatus, Notification};

#[derive(Debug)]
pub struct Cards {
    dialect: Dialect,
    last: Report,
    /// For each slot: whether its card was powered in the last reply about it.
    powered: Vec<bool>,
}

/// What a new status means.
#[derive(Debug)]
pub struct News {
    pub notice: Notification,
    pub reply_ready: bool,
    /// Whether a powered card may have been swapped.
    pub suspicious: bool,
}

impl Cards {
    pub fn new(dialect: Dialect, first: Report) -> Self {
        Self {
            dialect,
            powered: vec![false; first.slots.len()],
            last: first,
        }
    }

    pub fn asleep(&self) -> bool {
        self.last.asleep
    }

    /// The slots in which a swap would show only if the coupler were asked.
    pub fn to_audit(&self) -> impl Iterator<Item = u8> {
        let blind = self.dialect == Dialect::Chapter5;
        let slots = (0..).zip(&self.powered);
        slots.filter_map(move |(slot, powered)| (blind && *powered).then_some(slot))
    }

    pub fn on_status(&mut self, value: &[u8]) -> Result<News, BleError> {
        let report = Report::parse(self.dialect, value)?;
        if report.slots.len() != self.powered.len() {
            return Err(match u8::try_from(report.slots.len()) {
                Ok(count) if self.last.assumed => BleError::SlotCount(count),
                _ => BleError::Status(value.to_vec()),
            });
        }
        // Something changed and changed back, or an insertion is being repeated
        // (§9.3.1). For a card that is off, the session tells which by its timing.
        let restated =
            self.dialect == Dialect::Chapter5 && !report.reply_ready && report == self.last;
        let mut slots = report.slots.clone();
        for ((slot, before), powered) in slots
            .iter_mut()
            .zip(&self.last.slots)
            .zip(&mut self.powered)
        {
            slot.changed |= slot.present != before.present;
            slot.changed |= restated && slot.present && !*powered;
            *powered &= slot.present && !slot.changed;
        }
        self.last = report;
        Ok(News {
            notice: Notification::new(0, &slots),
            reply_ready: self.last.reply_ready,
            suspicious: restated,
        })
    }

    /// Notes what a reply to the session says, which the session sees for itself.
    pub fn on_reply(&mut self, slot: u8, card: CardStatus) {
        if let Some(powered) = self.powered.get_mut(usize::from(slot)) {
            *powered = card == CardStatus::Active;
            // Or the next status would pass a card that was never announced off as a new one.
            self.last.slots[usize::from(slot)].present = card != CardStatus::Absent;
        }
    }

    /// The notices that a slot's status calls for, when the session did not ask for it.
    pub fn on_audit(&mut self, slot: u8, card: CardStatus) -> Vec<Notification> {
        if card == CardStatus::Active || !self.to_audit().any(|powered| powered == slot) {
            return Vec::new();
        }
        self.on_reply(slot, card);
        let mut notices = vec![self.announce(slot.into(), false)];
        if card == CardStatus::Inactive {
            notices.push(self.announce(slot.into(), true));
        }
        notices
    }

    fn announce(&mut self, slot: usize, present: bool) -> Notification {
        self.last.slots[slot].present = present;
        let mut slots = self.last.slots.clone();
        slots[slot].changed = true;
        Notification::new(0, &slots)
    }
}
