//! What is in the slot, and what pcscd has been shown of it.

use std::time::{Duration, Instant};

use super::stay::Stay;
use super::stores::Stores;
use super::suspects::Suspects;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Phase<Card, Atr> {
    /// The host has no event thread, so its polls move things on.
    Polled(Option<Stay<Card, Atr>>),
    /// The last card's handles are dead. No card is chosen before the moment and the census.
    Empty(Option<Instant>, Option<Suspects>),
    /// Clients are told of the card, so that none begins to store "empty".
    /// The event thread waits for those that have begun.
    Chosen(Stay<Card, Atr>),
    /// The event thread is announcing the card, even if it has left since.
    Arriving(Stay<Card, Atr>),
    Present(Stay<Card, Atr>),
    /// Likewise, but the event thread's wait has just timed out.
    Resting(Stay<Card, Atr>),
    /// Clients are told that the card has left, so that none begins to store
    /// "occupied". The event thread waits for those that have begun.
    Leaving,
    /// The event thread is invalidating the handles. The slot then stays empty this long.
    Emptying(Duration),
}

/// How far the card that is really there has got.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Readiness<Atr> {
    Unpowered,
    Powering,
    /// With no ATR, it is mute.
    Ready(Option<Atr>),
    Shown,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Presence<Card, Atr> {
    pub(super) actual: Option<(Card, Readiness<Atr>)>,
    pub(super) phase: Phase<Card, Atr>,
    pub(super) stores: Stores,
    /// How many waits must end though nothing has changed.
    pub(super) returns: u8,
}

impl<Card, Atr> Default for Presence<Card, Atr> {
    fn default() -> Self {
        Self {
            actual: None,
            phase: Phase::Polled(None),
            stores: Stores::default(),
            returns: 0,
        }
    }
}

impl<Card, Atr> Phase<Card, Atr> {
    pub(super) fn is_polled(&self) -> bool {
        matches!(self, Self::Polled(_))
    }

    pub(super) fn is_arriving(&self) -> bool {
        matches!(self, Self::Chosen(_) | Self::Arriving(_))
    }

    pub(super) fn stay(&mut self) -> Option<&mut Stay<Card, Atr>> {
        match self {
            Self::Polled(stay) => stay.as_mut(),
            Self::Chosen(stay) | Self::Arriving(stay) => Some(stay),
            Self::Present(stay) | Self::Resting(stay) => Some(stay),
            Self::Empty(..) | Self::Leaving | Self::Emptying(_) => None,
        }
    }

    /// The result of the census since the last removal, once there is one.
    pub(super) fn suspects(&mut self) -> Option<&mut Suspects> {
        match self {
            Self::Empty(_, suspects) => suspects.as_mut(),
            _ => Some(&mut self.stay()?.suspects),
        }
    }
}

impl<Card: Copy + Eq, Atr: Clone> Presence<Card, Atr> {
    /// Returns whether the event thread has news.
    pub fn set_actual(&mut self, card: Option<Card>) -> bool {
        if self.actual_card() == card {
            return false;
        }
        let before = self.actual.take();
        self.actual = card.map(|card| (card, Readiness::Unpowered));
        before.is_some()
    }

    pub(super) fn actual_card(&self) -> Option<Card> {
        self.actual.as_ref().map(|(card, _)| *card)
    }

    /// A card is powered before it is shown, since pcscd would hold its locks meanwhile.
    pub fn has_card_to_power(&self) -> bool {
        !self.phase.is_polled() && matches!(self.actual, Some((_, Readiness::Unpowered)))
    }

    /// The result goes to `set_ready`.
    pub fn take_card_to_power(&mut self) -> Option<Card> {
        if !self.has_card_to_power() {
            return None;
        }
        let (card, readiness) = self.actual.as_mut()?;
        *readiness = Readiness::Powering;
        Some(*card)
    }

    pub fn set_ready(&mut self, card: Card, atr: Option<Atr>) {
        if self.actual_card() == Some(card) {
            self.actual = Some((card, Readiness::Ready(atr)));
        }
    }

    pub fn awaits_power_on(&self) -> bool {
        use Readiness::{Powering, Unpowered};
        matches!(self.actual, Some((_, Unpowered | Powering)))
    }

    /// The shown card, unless it has left.
    pub(super) fn live_stay(&mut self) -> Option<&mut Stay<Card, Atr>> {
        let actual = self.actual_card();
        self.phase.stay().filter(|stay| Some(stay.card) == actual)
    }

    pub fn has_card(&mut self) -> bool {
        self.live_stay().is_some()
    }

    /// The ATR, while the card is here and powered.
    pub fn atr(&mut self) -> Option<Atr> {
        self.live_stay()?.atr.clone()
    }
}
