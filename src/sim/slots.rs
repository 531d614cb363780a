//! The simulated coupler's slots: what each bulk command does to their cards.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::card::{Answer, Card};
use super::firmware::Firmware;
use crate::proto::{BulkCommand, BulkReply, CardStatus, Op, SlotChange, SlotError};

/// §9.3.1.
const INSERTION_REPEAT: Duration = Duration::from_secs(1);
const JOURNAL_LEN: usize = 100_000;

/// An APDU that reached a card.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Executed {
    pub slot: u8,
    pub uid: Vec<u8>,
    pub apdu: Bytes,
}

#[derive(Debug)]
pub enum Work {
    /// The reply, and how long it takes.
    Done(BulkReply, Duration),
    External(mpsc::Receiver<Vec<u8>>),
}

#[derive(Debug, Default)]
struct Slot {
    card: Option<Box<dyn Card>>,
    /// Set while the card is powered.
    atr: Option<Vec<u8>>,
    /// When to tell the host about this slot next.
    notify_at: Option<Instant>,
    leaves_at: Option<Instant>,
    /// The slot or its field is switched off, so it sees no card.
    blind: bool,
    /// Whether a power-on has been tried on this card.
    tried: bool,
}

impl Slot {
    fn status(&self) -> CardStatus {
        match (&self.card, &self.atr) {
            _ if self.blind => CardStatus::Absent,
            (None, _) => CardStatus::Absent,
            (_, None) => CardStatus::Inactive,
            _ => CardStatus::Active,
        }
    }

    fn power_off(&mut self) {
        if let (Some(card), Some(_)) = (&mut self.card, self.atr.take()) {
            card.power_off();
        }
    }
}

#[derive(Debug)]
pub struct Slots {
    slots: Vec<Slot>,
    pub firmware: Firmware,
    pub journal: VecDeque<Executed>,
}

impl Slots {
    pub fn new(firmware: Firmware) -> Self {
        let count = firmware.identity.capabilities.slots;
        Self {
            slots: (0..count).map(|_| Slot::default()).collect(),
            firmware,
            journal: VecDeque::new(),
        }
    }

    pub fn status(&self, slot: u8) -> CardStatus {
        self.slots
            .get(usize::from(slot))
            .map_or(CardStatus::Absent, Slot::status)
    }

    pub fn uid(&self, slot: u8) -> Option<&[u8]> {
        Some(self.slots.get(usize::from(slot))?.card.as_ref()?.uid())
    }

    pub fn card(&mut self, slot: u8) -> Option<&mut (dyn Card + 'static)> {
        self.slots.get_mut(usize::from(slot))?.card.as_deref_mut()
    }

    /// Puts a card in, or none, in place of whatever was there.
    pub fn set(&mut self, now: Instant, slot: u8, card: Option<Box<dyn Card>>) {
        if let Some(slot) = self.slots.get_mut(usize::from(slot))
            && (slot.card.is_some() || card.is_some())
        {
            *slot = Slot {
                card,
                notify_at: (!slot.blind).then_some(now),
                blind: slot.blind,
                ..Slot::default()
            };
        }
    }

    pub fn remove_at(&mut self, slot: u8, at: Instant) {
        if let Some(slot) = self.slots.get_mut(usize::from(slot)) {
            slot.leaves_at = Some(at);
        }
    }

    /// Hides or shows cards after a command has switched a slot or the field.
    pub fn follow_panel(&mut self, now: Instant) {
        for (index, slot) in (0..).zip(&mut self.slots) {
            if slot.blind == self.firmware.panel.is_on(index) {
                slot.blind = !slot.blind;
                slot.power_off();
                slot.notify_at = slot.card.as_ref().map(|_| now);
            }
        }
    }

    pub fn restart(&mut self) {
        self.firmware.restart();
        self.slots.iter_mut().for_each(|slot| slot.blind = false);
    }

    pub fn power_all_off(&mut self) {
        self.slots.iter_mut().for_each(Slot::power_off);
    }

    pub fn next_change(&self) -> Option<Instant> {
        self.slots
            .iter()
            .flat_map(|slot| [slot.notify_at, slot.leaves_at])
            .flatten()
            .min()
    }

    /// Every slot's two bits. `changed` is set for those whose notice is due.
    pub fn take_changes(&mut self, now: Instant) -> Vec<SlotChange> {
        let change = |slot: &mut Slot| {
            if slot.leaves_at.is_some_and(|at| at <= now) {
                (slot.card, slot.atr, slot.leaves_at) = (None, None, None);
                slot.notify_at = Some(now);
            }
            let present = slot.status() != CardStatus::Absent;
            let changed = slot.notify_at.is_some_and(|at| at <= now);
            if changed {
                slot.notify_at = present.then(|| now + INSERTION_REPEAT);
            }
            SlotChange { present, changed }
        };
        self.slots.iter_mut().map(change).collect()
    }

    /// With `first_error`, a card's first power-on fails with that.
    pub fn execute(&mut self, command: &BulkCommand, first_error: Option<SlotError>) -> Work {
        let at_once = |reply| Work::Done(reply, Duration::ZERO);
        let mute = |slot: &Slot| at_once(command.failed(slot.status(), SlotError::ICC_MUTE));
        let Some(slot) = self.slots.get_mut(usize::from(command.tag.slot)) else {
            return at_once(command.failed(CardStatus::Absent, SlotError::BAD_SLOT));
        };
        let data = match (command.op, &mut slot.card, &slot.atr) {
            (Op::GetSlotStatus, ..) => Vec::new(),
            (Op::Escape, ..) => {
                let (data, delay) = self.firmware.escape(command.tag.slot, &command.data);
                return Work::Done(command.done(slot.status(), data.into()), delay);
            }
            (Op::IccPowerOff, ..) => {
                slot.power_off();
                Vec::new()
            }
            (Op::IccPowerOn, Some(card), _) if !slot.blind => {
                if let (Some(error), false) =
                    (first_error, std::mem::replace(&mut slot.tried, true))
                {
                    return at_once(command.failed(CardStatus::Inactive, error));
                }
                (slot.atr, slot.notify_at) = (card.power_on(), None);
                match &slot.atr {
                    Some(atr) => atr.clone(),
                    None => return mute(slot),
                }
            }
            (Op::XfrBlock, Some(card), Some(atr)) => {
                if self.journal.len() == JOURNAL_LEN {
                    self.journal.pop_front();
                }
                self.journal.push_back(Executed {
                    slot: command.tag.slot,
                    uid: card.uid().to_vec(),
                    apdu: command.data.clone(),
                });
                return match self.firmware.transmit(card.as_mut(), atr, &command.data) {
                    (Answer::Now(data), delay) => {
                        Work::Done(command.done(CardStatus::Active, data.into()), delay)
                    }
                    (Answer::Later(answer), _) => Work::External(answer),
                    (Answer::Mute, _) => mute(slot),
                };
            }
            (Op::IccPowerOn | Op::XfrBlock, ..) => return mute(slot),
        };
        at_once(command.done(slot.status(), data.into()))
    }
}
