//! Answers the calls that pcscd makes under its lock on the slot.
//!
//! Each method decides one IFDHandler function, and `ifd/slot.rs` carries the decision
//! out. A client thread writes some of these answers into pcscd's record of the slot
//! afterwards, so each of those is also noted in `PendingWrites`.

use super::caller::{Caller, Visibility};
use super::pending_writes::{Before, Repair};
use super::shown_card::{PowerAction, Requester, ShownCard, Usage};
use super::state::{Phase, Presence};
use super::suspects::Suspects;

/// What becomes of a power action.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power<Card, Atr> {
    /// Nothing is sent to the coupler. A power-down has succeeded, and a power-up or a
    /// reset has if there is an ATR.
    Answer(Option<Atr>),
    /// The caller sends the action to this card, and passes the result to `powered`.
    Send(Card),
}

/// Why an APDU has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The caller returns `IFD_ICC_NOT_PRESENT`, on which pcscd marks the slot as empty.
    NoCard,
    /// The caller returns an error on which pcscd marks nothing, since a card may be shown.
    NotThisCard,
}

impl<Card: Copy + Eq, Atr: Clone> Presence<Card, Atr> {
    /// Decides `IFDHICCPresence`. A client thread asks this as the start of a power action.
    pub fn is_present(&mut self, caller: &impl Caller) -> bool {
        let actual = self.actual_card();
        let is_client = caller.client().is_some();
        let is_present = match &mut self.phase {
            Phase::Polled(shown) => {
                match shown {
                    Some(old) if Some(old.card) == actual => {}
                    // One poll finds the slot empty, even if the next card is there already.
                    Some(_) => *shown = None,
                    None => *shown = actual.map(|card| ShownCard::new(card, None, Suspects::NONE)),
                }
                return shown.is_some();
            }
            // Client threads hear of each change at once, and the event thread only when
            // its wait returns for it.
            Phase::Empty { .. } | Phase::Emptying { .. } => false,
            Phase::Chosen(_) => is_client,
            Phase::Arriving(_) => true,
            Phase::Present(shown) | Phase::TimedOut(shown) => {
                !is_client || Some(shown.card) == actual
            }
            Phase::Leaving => !is_client,
        };
        if is_present {
            self.expect_write(caller, Before::Removal);
        } else {
            self.expect_write(caller, Before::Arrival);
        }
        is_present
    }

    /// Decides `IFDHPowerICC`.
    pub fn power(&mut self, caller: &impl Caller, action: PowerAction) -> Power<Card, Atr> {
        self.expect_write(caller, Before::Removal);
        let is_polled = self.phase.is_polled();
        let is_arriving = self.phase.is_arriving();
        let requester = match (caller.client(), &self.phase) {
            (Some(_), _) => Requester::Client,
            (None, Phase::TimedOut(_)) => Requester::IdleTimer,
            (None, _) => Requester::EventThread,
        };
        let Some(shown) = self.phase.shown() else {
            return Power::Answer(None);
        };
        // The event thread's own power action sets both of pcscd's records.
        if requester != Requester::Client {
            shown.power_records_may_differ = false;
        }
        if is_polled || !shown.can_skip(action, requester, is_arriving) {
            shown.atr = None;
            shown.note(Usage::Commanded);
            self.writes.stays_in_driver(caller);
            return Power::Send(shown.card);
        }
        let atr = shown.atr.clone();
        self.note_power_down_during_arrival(caller, action);
        Power::Answer(atr)
    }

    /// Takes the result of `Power::Send`. There is no ATR after a power-down or a failure.
    pub fn powered(
        &mut self,
        caller: &impl Caller,
        action: PowerAction,
        card: Card,
        atr: Option<Atr>,
    ) {
        if let Some(shown) = self.phase.shown()
            && shown.card == card
        {
            shown.atr = atr;
        }
        self.expect_write(caller, Before::Removal);
        self.note_power_down_during_arrival(caller, action);
    }

    /// pcscd records a power-down in two places, and an arrival in the same two in the
    /// other order. If the writes cross, it refuses every connection as unpowered.
    fn note_power_down_during_arrival(&mut self, caller: &impl Caller, action: PowerAction) {
        if self.phase.is_arriving() && action == PowerAction::Down {
            self.writes.repair_after(caller, Repair::Power);
        }
    }

    /// Decides `IFDHSetProtocolParameters`, which pcscd calls when the first client
    /// connects to a card. Returns whether there is a card.
    pub fn connect(&mut self, caller: &impl Caller) -> bool {
        self.claim_card(caller);
        self.has_card()
    }

    /// Notes an escape in `IFDHControl`. It is for the coupler, so it is never refused here.
    pub fn escape(&mut self, caller: &impl Caller) {
        self.claim_card(caller);
    }

    fn claim_card(&mut self, caller: &impl Caller) {
        self.end_write(caller);
        if let Some(shown) = self.phase.shown() {
            shown.suspects.clear(caller);
            shown.note(Usage::Claimed);
        }
    }

    /// Decides `IFDHTransmitToICC`, and returns the card that the APDU is to go to. If
    /// that card then turns out to have left, the caller must ask `card_left`.
    pub fn transmit(&mut self, caller: &impl Caller) -> Result<Card, Refusal> {
        self.end_write(caller);
        let Some(shown) = self.shown_and_here() else {
            return Err(self.card_left(caller));
        };
        if shown.suspects.is_late(caller) {
            return Err(Refusal::NotThisCard);
        }
        shown.note(Usage::Commanded);
        Ok(shown.card)
    }

    /// Decides how an APDU fails whose card has left.
    pub fn card_left(&mut self, caller: &impl Caller) -> Refusal {
        // Without /proc there is no telling when this thread has written "empty", and a
        // late write would hide the next card.
        if caller.visibility() == Visibility::NoProc && !self.phase.is_polled() {
            return Refusal::NotThisCard;
        }
        self.expect_write(caller, Before::Arrival);
        Refusal::NoCard
    }

    /// Notes that the caller will write its answer into pcscd's record of the slot.
    fn expect_write(&mut self, caller: &impl Caller, before: Before) {
        let before = match self.phase {
            Phase::Polled(_) => return,
            // Even a thread that the removal did not wait for must not spoil the next card.
            Phase::Empty { .. } | Phase::Emptying { .. } => Before::Arrival,
            _ => before,
        };
        self.writes.expect(caller, before);
    }

    /// A thread that is back with another call has made its last write.
    fn end_write(&mut self, caller: &impl Caller) {
        if let Some(thread) = caller.client() {
            self.writes.end(thread);
        }
    }
}
