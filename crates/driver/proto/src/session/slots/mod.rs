//! Tracks which card is in each slot and whether it is powered, from the coupler's notifications
//! and the card status in its replies.
//!
//! Whenever the card may be another one than before, it gets a new [`CardId`]. Requests name their
//! card by that id, so a command for one card can never reach the next.

mod fingerprint;

use std::time::{Duration, Instant};

pub use fingerprint::{Doubt, Fingerprint, ask_uid, is_contactless};

use super::CardId;
use crate::proto::{CardStatus, SlotChange};

/// An insertion notice repeats about every second until power-on (§9.3.1), and
/// perhaps again after power-off. One that ends a longer silence is no repeat.
const REPEAT_WINDOW: Duration = Duration::from_millis(2500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    /// The card is unpowered. Insertion notices up to `repeats_until` may be repeats.
    Off { repeats_until: Instant },
    /// The card is powered, but no caller has its ATR, so it gets no APDUs.
    Unclaimed,
    /// The card is powered and identified, and takes APDUs.
    On,
}

impl Power {
    pub fn off(now: Instant) -> Self {
        Self::Off {
            repeats_until: now + REPEAT_WINDOW,
        }
    }
}

#[derive(Debug, Default)]
struct Slot {
    card: Option<(CardId, Power)>,
    /// What the card looked like when it was last powered.
    fingerprint: Option<Fingerprint>,
    /// Why the card in the slot may no longer be the one in `fingerprint`.
    swap_doubt: Option<Doubt>,
    /// The card that is here, or was here last.
    latest: Option<CardId>,
    /// When the coupler last gave this slot's status.
    heard: Option<Instant>,
    /// Whether it must be asked again, since a notification may have been lost.
    doubted: bool,
    /// Whether a card came or went while a command was pending, so that the
    /// status in its reply may be older than the notification.
    overtaken: bool,
}

impl Slot {
    fn suspect_swap(&mut self, doubt: Doubt) {
        // A card that was never powered has no handles yet, and nothing to be compared with.
        if self.fingerprint.is_some() {
            self.swap_doubt = self.swap_doubt.max(Some(doubt));
        }
    }
}

#[derive(Debug, Default)]
pub struct Slots {
    slots: Vec<Slot>,
    cards_seen: u64,
    changed: bool,
}

impl Slots {
    pub fn number_cards_after(&mut self, number: u64) {
        self.cards_seen = number;
    }

    /// Starts over with `count` slots of unknown state.
    pub fn reset(&mut self, count: u8) {
        self.slots.clear();
        self.slots.resize_with(count.into(), Slot::default);
    }

    pub fn exists(&self, slot: u8) -> bool {
        usize::from(slot) < self.slots.len()
    }

    pub fn card(&self, slot: u8) -> Option<(CardId, Power)> {
        self.slots.get(usize::from(slot))?.card
    }

    /// Returns the card's power state, or `None` once the card has left.
    pub fn power(&self, card: CardId) -> Option<Power> {
        let (id, power) = self.card(card.slot)?;
        (id == card).then_some(power)
    }

    /// Whether no other card has come since this one.
    pub fn is_latest(&self, card: CardId) -> bool {
        let slot = self.slots.get(usize::from(card.slot));
        slot.is_some_and(|slot| slot.latest == Some(card))
    }

    pub fn any_powered(&self) -> Option<CardId> {
        let mut cards = self.slots.iter().filter_map(|slot| slot.card);
        let powered = cards.find(|(_, power)| !matches!(power, Power::Off { .. }));
        powered.map(|(id, _)| id)
    }

    pub fn set_power(&mut self, card: CardId, power: Power) {
        if self.power(card).is_some() {
            self.slots[usize::from(card.slot)].card = Some((card, power));
        }
    }

    /// The slot of a card that has not left.
    fn slot_holding(&mut self, card: CardId) -> Option<&mut Slot> {
        self.power(card)?;
        self.slots.get_mut(usize::from(card.slot))
    }

    pub fn fingerprint(&mut self, card: CardId) -> Option<&mut Fingerprint> {
        self.slot_holding(card)?.fingerprint.as_mut()
    }

    /// Has the card compared with its fingerprint at its next power-on.
    pub fn suspect_swap(&mut self, card: CardId, doubt: Doubt) {
        if let Some(slot) = self.slot_holding(card) {
            slot.suspect_swap(doubt);
        }
    }

    /// A card for which a notice has come that may have been a repeat.
    pub fn announced_again(&self) -> Option<CardId> {
        let is_announced = |slot: &&Slot| slot.swap_doubt == Some(Doubt::Announced);
        let (card, _) = self.slots.iter().find(is_announced)?.card?;
        Some(card)
    }

    /// Whether `confirm` needs the UID of the card that has just been powered.
    pub fn compares_uid(&mut self, card: CardId) -> bool {
        self.slot_holding(card).is_some_and(|slot| {
            slot.swap_doubt.is_some() && slot.fingerprint.as_ref().is_some_and(Fingerprint::has_uid)
        })
    }

    /// Ends a power-on. Returns whether `found` is that card, which may then get APDUs.
    /// If it is another, it gets a new id.
    pub fn confirm(&mut self, card: CardId, found: Fingerprint) -> bool {
        let Some(slot) = self.slot_holding(card) else {
            return false;
        };
        let doubt = slot.swap_doubt.take();
        if let (Some(before), Some(doubt)) = (&slot.fingerprint, doubt)
            && !before.matches(&found, doubt)
        {
            self.replace(card);
            return false;
        }
        slot.fingerprint = Some(found);
        self.set_power(card, Power::On);
        true
    }

    /// Ends a power-on that has failed. After a notice, a card that no longer answers is another.
    pub fn give_up_on(&mut self, card: CardId) {
        let doubt = self.slot_holding(card).and_then(|slot| slot.swap_doubt);
        if doubt == Some(Doubt::Announced) {
            self.replace(card);
        }
    }

    /// Gives the card a new id, as if it had left and another had come.
    fn replace(&mut self, card: CardId) {
        if let Some(power) = self.power(card) {
            self.insert(card.slot, power);
        }
    }

    /// Returns the slot to ask next, and when its status was last given. The time is `None` if that
    /// status is unknown or in doubt.
    pub fn stalest(&self) -> (u8, Option<Instant>) {
        let slots = (0..).zip(&self.slots);
        let stalest = slots.min_by_key(|(_, slot)| (!slot.doubted, slot.heard));
        match stalest {
            None => (0, None),
            Some((index, slot)) if slot.doubted => (index, None),
            Some((index, slot)) => (index, slot.heard),
        }
    }

    pub fn all_asked(&self) -> bool {
        self.slots.iter().all(|slot| slot.heard.is_some())
    }

    /// Has every slot asked again, because a notification may have been lost.
    pub fn doubt(&mut self) {
        for slot in &mut self.slots {
            slot.doubted = true;
            // The slot's status shows the swap of a powered card only.
            if matches!(slot.card, Some((_, Power::Off { .. }))) {
                slot.suspect_swap(Doubt::Unwatched);
            }
        }
    }

    /// Extends the time in which a notice counts as a repeat. A coupler that was busy with a
    /// command for `time` may have held its repeats back for as long.
    pub fn coupler_was_busy(&mut self, now: Instant, time: Duration) {
        for slot in &mut self.slots {
            if let Some((_, Power::Off { repeats_until })) = &mut slot.card {
                *repeats_until = (*repeats_until + time).min(now + REPEAT_WINDOW);
            }
        }
    }

    /// Whether a card came or went since the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Takes one slot's part of a notification. `mid_command` says that a reply is still due.
    pub fn on_notice(&mut self, now: Instant, slot: u8, notice: SlotChange, mid_command: bool) {
        let before = self.card(slot);
        match before {
            // A coupler may fill in only the slots that changed, which are all
            // that the vendor's .NET library reads.
            Some(_) if !notice.present && !notice.changed => {
                self.slots[usize::from(slot)].doubted = true;
            }
            _ if !notice.present => self.remove(slot),
            Some(_) if !notice.changed => {}
            Some((card, Power::Off { repeats_until })) if now <= repeats_until => {
                self.set_power(card, Power::off(now));
                self.suspect_swap(card, Doubt::Announced);
            }
            _ => self.insert(slot, Power::off(now)),
        }
        if let Some(state) = self.slots.get_mut(usize::from(slot)) {
            let id = |card: Option<(CardId, Power)>| card.map(|(id, _)| id);
            state.overtaken |= mid_command && id(state.card) != id(before);
        }
    }

    /// Takes the card status from a reply.
    pub fn on_status(&mut self, now: Instant, slot: u8, status: CardStatus) {
        let Some(state) = self.slots.get_mut(usize::from(slot)) else {
            return;
        };
        state.heard = Some(now);
        state.doubted = std::mem::take(&mut state.overtaken);
        match (state.card, status) {
            _ if state.doubted => {}
            (_, CardStatus::Absent) => self.remove(slot),
            (None, CardStatus::Active) => self.insert(slot, Power::Unclaimed),
            (Some((card, Power::Off { .. })), CardStatus::Active) => {
                self.set_power(card, Power::Unclaimed);
            }
            // Nobody powered it off, so it is another card. Half duplex has no
            // other sign of a swap between two polls.
            (None | Some((_, Power::On)), CardStatus::Inactive) => {
                self.insert(slot, Power::off(now));
            }
            (Some((card, Power::Unclaimed)), CardStatus::Inactive) => {
                self.set_power(card, Power::off(now));
                self.suspect_swap(card, Doubt::Unwatched);
            }
            _ => {}
        }
    }

    fn insert(&mut self, slot: u8, power: Power) {
        if let Some(state) = self.slots.get_mut(usize::from(slot)) {
            self.cards_seen += 1;
            let number = self.cards_seen;
            let card = CardId { slot, number };
            state.card = Some((card, power));
            state.latest = Some(card);
            state.fingerprint = None;
            state.swap_doubt = None;
            self.changed = true;
        }
    }

    fn remove(&mut self, slot: u8) {
        if let Some(state) = self.slots.get_mut(usize::from(slot)) {
            self.changed |= state.card.take().is_some();
            state.swap_doubt = None;
        }
    }
}
