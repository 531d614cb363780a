//! What must hold. It is judged by pcscd's records and the real cards, never by the driver's state.

use super::pcscd::{Lock, Op, Protocol, State};
use super::steps::Move;
use super::world::{Card, EVENTS, Scenario, Sent, Shortage, World};
use crate::presence::Visibility;

/// More steps than the event thread needs for a removal, an arrival and a repair.
const STEPS_TO_REST: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// An APDU reached a card other than its handle's.
    WrongCard,
    /// The driver refused an APDU that was sent for the card that is there.
    FreshHandleRefused,
    /// The event thread waits, and only for clients that are idle or queueing for the lock.
    HeldBack,
    /// At rest, pcscd shows the card as absent or mute, or with another ATR.
    CardHidden,
    /// At rest, pcscd shows a card in an empty slot.
    Ghost,
    /// At rest, a new client cannot use the card.
    CardUnusable,
    /// A card was powered again or down, and none of its own clients had asked for that.
    NeedlessRestart,
}

impl World {
    pub fn judge_apdu(&mut self, thread: usize, card: Card) -> Result<(), Fault> {
        // A handle that is made in an empty slot is for the first card that it reaches.
        let handle = self.threads[thread].handle.as_mut().unwrap();
        match *handle.card.get_or_insert(card) == card {
            true => Ok(()),
            false => Err(Fault::WrongCard),
        }
    }

    /// Whether the driver has got every count of reads that it asked for.
    fn has_seen_all(&self, scenario: &Scenario) -> bool {
        scenario.visibility == Visibility::Full && self.shortage == Shortage::NotYet
    }

    pub fn judge_refusal(&self, scenario: &Scenario, thread: usize) -> Result<(), Fault> {
        let asked_during = self.threads[thread].asked_during;
        let is_fresh = asked_during.is_some() && asked_during == self.card.map(|card| card.id);
        match is_fresh && self.has_seen_all(scenario) && !scenario.has_stalls {
            true => Err(Fault::FreshHandleRefused),
            false => Ok(()),
        }
    }

    pub fn judge_power(&self, scenario: &Scenario) -> Result<(), Fault> {
        let card = self.card.unwrap();
        let is_restart = card.power_ons > 1 || !card.is_powered;
        match is_restart && !card.may_be_restarted && !scenario.has_stalls {
            true => Err(Fault::NeedlessRestart),
            false => Ok(()),
        }
    }

    /// Whether the client could stay where it is for ever, as far as a card's arrival goes.
    fn is_parked(&self, scenario: &Scenario, thread: usize) -> bool {
        match scenario.programs[thread][self.threads[thread].at..] {
            [] | [Op::Read(_), ..] => true,
            [Op::Take(Lock::Slot), Op::Transmit | Op::Escape, ..] => self.has_seen_all(scenario),
            _ => false,
        }
    }

    /// If no client moves from here on, pcscd must come to show the slot as it is.
    pub fn judge_rest(&self, scenario: &Scenario) -> Result<(), Fault> {
        let probe = self.threads.len() - 1;
        let is_waiting = self.next_op(scenario, EVENTS) == Some(Op::BeginLook);
        let are_parked = (1..probe).all(|thread| self.is_parked(scenario, thread));
        // Blind, the driver can only wait for a time, which this model does not bound.
        if !is_waiting || !are_parked || scenario.visibility == Visibility::NoProc {
            return Ok(());
        }
        let mut world = self.clone();
        if world.shortage == Shortage::Now {
            world.make(scenario, Move::EndShortage)?;
        }
        world.come_to_rest(scenario)?;
        let Some(card) = world.card else {
            let is_ghost = world.state != State::Absent && !scenario.has_stalls;
            return if is_ghost { Err(Fault::Ghost) } else { Ok(()) };
        };
        if matches!(world.state, State::Absent | State::Mute) || world.atr != Some(card.id) {
            return Err(Fault::CardHidden);
        }
        // pcscd keeps a RAW client's protocol for the card, with any driver.
        if world.protocol == Protocol::Raw {
            world.protocol = Protocol::None;
        }
        while world.can_run(scenario, probe) {
            world.make(scenario, Move::Run(probe))?;
            let is_powered = world.card.is_some_and(|card| card.is_powered);
            if is_powered && world.threads[probe].sent == Some(Sent::Apdu(card.id)) {
                return Ok(());
            }
        }
        // With any driver, pcscd can take a card for both in use and unpowered once
        // one of its own clients has unpowered it and another has connected.
        match card.is_connected && card.is_unpowered_by_client {
            true => Ok(()),
            false => Err(Fault::CardUnusable),
        }
    }

    fn come_to_rest(&mut self, scenario: &Scenario) -> Result<(), Fault> {
        for _ in 0..STEPS_TO_REST {
            if self.must_be_woken {
                return Ok(());
            }
            self.make(scenario, Move::Run(EVENTS))?;
        }
        Err(Fault::HeldBack)
    }
}
