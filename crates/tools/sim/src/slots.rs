//! The simulated coupler's slots: what each bulk command does to their cards.

use std::collections::VecDeque;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::card::{Answer, Card};
use super::firmware::Firmware;
use super::wallet::Pocket;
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
    /// Where the card goes when it leaves, if it has a name.
    pocket: Option<Pocket>,
    /// What the last card had left of its script when it went.
    left_unplayed: Option<usize>,
    /// Counts the cards that have left, since the same one may come back.
    departures: u64,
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

    fn take_card_out(&mut self, now: Instant) {
        let Some(card) = self.card.take() else {
            return;
        };
        let left_unplayed = card.unplayed();
        if let Some(pocket) = &self.pocket {
            pocket.put(card);
        }
        *self = Self {
            left_unplayed,
            departures: self.departures + 1,
            notify_at: (!self.blind).then_some(now),
            blind: self.blind,
            ..Self::default()
        };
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

    pub fn departures(&self, slot: u8) -> Option<u64> {
        Some(self.slots.get(usize::from(slot))?.departures)
    }

    /// This counts for the card in the slot or, in an empty slot, for the last one.
    pub fn unplayed(&self, slot: u8) -> Option<usize> {
        let slot = self.slots.get(usize::from(slot))?;
        let card = slot.card.as_ref();
        card.map_or(slot.left_unplayed, |card| card.unplayed())
    }

    /// Returns the slot that holds this pocket's card.
    pub fn holding(&self, pocket: &Pocket) -> Option<u8> {
        let holds = |slot: &Slot| slot.pocket.as_ref().is_some_and(|own| own.is(pocket));
        self.slots.iter().position(holds)?.try_into().ok()
    }

    /// Puts a card in place of whatever was there.
    pub fn insert(&mut self, now: Instant, slot: u8, card: Box<dyn Card>, pocket: Option<Pocket>) {
        if let Some(slot) = self.slots.get_mut(usize::from(slot)) {
            slot.take_card_out(now);
            slot.card = Some(card);
            slot.pocket = pocket;
            slot.leaves_at = None;
            slot.notify_at = (!slot.blind).then_some(now);
        }
    }

    pub fn remove(&mut self, now: Instant, slot: u8) {
        if let Some(slot) = self.slots.get_mut(usize::from(slot)) {
            slot.take_card_out(now);
        }
    }

    /// Replaces the ATR of a powered card by the one that an external card has sent since.
    pub fn correct_atr(&mut self, slot: u8, atr: &[u8]) {
        let slot = self.slots.get_mut(usize::from(slot));
        if let Some(old) = slot.and_then(|slot| slot.atr.as_mut()) {
            *old = atr.into();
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
            if slot.leaves_at.take_if(|at| *at <= now).is_some() {
                slot.take_card_out(now);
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
                if let Some(atr) = card.ask_for_atr() {
                    return Work::External(atr);
                }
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
