//! What is really in the slot, and what pcscd has been shown of it.
//!
//! The two differ while a new card is being powered, and while pcscd has yet to hear of
//! a removal. The reader's thread sets the first. `wait.rs` makes the second follow it.

use std::time::{Duration, Instant};

use super::pending_writes::PendingWrites;
use super::shown_card::ShownCard;
use super::suspects::Suspects;

/// What pcscd is being shown. One tap goes from `Empty` through `Chosen`, `Arriving`,
/// `Present`, `Leaving` and `Emptying` back to `Empty`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Phase<Card, Atr> {
    /// No event thread waits in the driver, so each poll moves things on by one step.
    Polled(Option<ShownCard<Card, Atr>>),
    /// pcscd has invalidated the last card's handles.
    Empty {
        /// No card is shown before this moment.
        not_before: Option<Instant>,
        /// This is `None` until the census has been tried. No card is shown before that.
        suspects: Option<Suspects>,
    },
    /// Client threads are told of the card, so that no further one sets out to write
    /// "empty". The event thread waits for those that have set out.
    Chosen(ShownCard<Card, Atr>),
    /// The event thread is announcing the card, even if the card has left since.
    Arriving(ShownCard<Card, Atr>),
    Present(ShownCard<Card, Atr>),
    /// The card is present, and the event thread's wait has just timed out. A power-down
    /// that comes now is pcscd's idle timer.
    TimedOut(ShownCard<Card, Atr>),
    /// Client threads are told that the card has left, so that no further one sets out to
    /// write "occupied". The event thread waits for those that have set out.
    Leaving,
    /// The event thread is invalidating the handles. The slot then stays empty for `gap`.
    Emptying {
        gap: Duration,
    },
}

/// How far the card that is really there has got towards being shown.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Readiness<Atr> {
    Unpowered,
    Powering,
    /// Its power-on has ended. A card with no ATR is mute.
    Ready(Option<Atr>),
    Shown,
}

/// The state of one slot. Its methods are spread over this file, `calls.rs` and `wait.rs`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Presence<Card, Atr> {
    /// The card that the coupler has in the slot.
    pub(super) actual: Option<(Card, Readiness<Atr>)>,
    pub(super) phase: Phase<Card, Atr>,
    pub(super) writes: PendingWrites,
    /// How many of the event thread's waits must return although nothing has changed.
    pub(super) forced_returns: u8,
}

impl<Card, Atr> Default for Presence<Card, Atr> {
    fn default() -> Self {
        Self {
            actual: None,
            phase: Phase::Polled(None),
            writes: PendingWrites::default(),
            forced_returns: 0,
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

    /// Returns the card that is being shown, even if it has left.
    pub(super) fn shown(&mut self) -> Option<&mut ShownCard<Card, Atr>> {
        match self {
            Self::Polled(shown) => shown.as_mut(),
            Self::Chosen(shown)
            | Self::Arriving(shown)
            | Self::Present(shown)
            | Self::TimedOut(shown) => Some(shown),
            Self::Empty { .. } | Self::Leaving | Self::Emptying { .. } => None,
        }
    }

    /// Returns the result of the census since the last removal, once there is one.
    pub(super) fn suspects(&mut self) -> Option<&mut Suspects> {
        match self {
            Self::Empty { suspects, .. } => suspects.as_mut(),
            _ => Some(&mut self.shown()?.suspects),
        }
    }
}

impl<Card: Copy + Eq, Atr: Clone> Presence<Card, Atr> {
    /// Takes the coupler's word on what is in the slot. Returns whether a card has left,
    /// for which the event thread must be woken. A new card matters to it only once powered.
    pub fn set_actual(&mut self, card: Option<Card>) -> bool {
        if self.actual_card() == card {
            return false;
        }
        let had_card = self.actual.is_some();
        self.actual = card.map(|card| (card, Readiness::Unpowered));
        had_card
    }

    pub(super) fn actual_card(&self) -> Option<Card> {
        self.actual.as_ref().map(|(card, _)| *card)
    }

    /// The driver powers a card before it shows it. If it left that to pcscd, pcscd would
    /// hold its locks for as long as the power-on takes.
    pub fn has_card_to_power(&self) -> bool {
        !self.phase.is_polled() && matches!(self.actual, Some((_, Readiness::Unpowered)))
    }

    /// The caller must power the card that it gets, and pass the result to `set_ready`.
    pub fn take_card_to_power(&mut self) -> Option<Card> {
        if !self.has_card_to_power() {
            return None;
        }
        let (card, readiness) = self.actual.as_mut()?;
        *readiness = Readiness::Powering;
        Some(*card)
    }

    /// Takes the result of a card's first power-on, which is no ATR if it is mute.
    pub fn set_ready(&mut self, card: Card, atr: Option<Atr>) {
        if self.actual_card() == Some(card) {
            self.actual = Some((card, Readiness::Ready(atr)));
        }
    }

    pub fn awaits_power_on(&self) -> bool {
        use Readiness::{Powering, Unpowered};
        matches!(self.actual, Some((_, Unpowered | Powering)))
    }

    /// Returns the card that is being shown, unless it has left.
    pub(super) fn shown_and_here(&mut self) -> Option<&mut ShownCard<Card, Atr>> {
        let actual = self.actual_card();
        self.phase
            .shown()
            .filter(|shown| Some(shown.card) == actual)
    }

    pub fn has_card(&mut self) -> bool {
        self.shown_and_here().is_some()
    }

    /// The card that pcscd is shown, unless it has left.
    pub fn shown_card(&mut self) -> Option<Card> {
        Some(self.shown_and_here()?.card)
    }

    /// Returns the shown card's ATR, while that card is here and powered.
    pub fn atr(&mut self) -> Option<Atr> {
        self.shown_and_here()?.atr.clone()
    }
}
