//! One card while pcscd is shown it, and which power actions can be skipped for it.
//!
//! The driver powers each card as it arrives. pcscd's record of the power outlives the
//! previous card, so it may then ask to power the new one down and up. An old handle may
//! also ask for a reset as it disconnects. Neither must cost a tap a second power-on, so
//! the driver answers such requests with the ATR that it has, and sends nothing.

use super::suspects::Suspects;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum PowerAction {
    Up,
    Reset,
    Down,
}

/// Who asks for a power action.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Requester {
    /// A client thread asks for an application.
    Client,
    /// The event thread asks after its wait has timed out, so the card has long been unused.
    IdleTimer,
    /// The event thread asks after its wait has ended in another way.
    EventThread,
}

/// How far the card has been used since its first power-on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Usage {
    Unused,
    /// A client has connected, or has sent an escape, which may change what a reset does.
    Claimed,
    /// The card has got an APDU or a power action.
    Commanded,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ShownCard<Card, Atr> {
    pub card: Card,
    /// This is set while the card is powered.
    pub atr: Option<Atr>,
    /// The threads that may still hold an APDU for an earlier card.
    pub suspects: Suspects,
    /// pcscd keeps two records of a card's power. After a race between its threads they
    /// may disagree, until the event thread next powers the card down.
    pub power_records_may_differ: bool,
    usage: Usage,
}

impl<Card, Atr> ShownCard<Card, Atr> {
    /// `atr` is the result of the first power-on.
    pub fn new(card: Card, atr: Option<Atr>, suspects: Suspects) -> Self {
        Self {
            card,
            atr,
            suspects,
            power_records_may_differ: false,
            usage: Usage::Unused,
        }
    }

    pub fn note(&mut self, usage: Usage) {
        self.usage = self.usage.max(usage);
    }

    /// Returns whether the action is answered with `atr`, and nothing is sent.
    pub fn can_skip(&self, action: PowerAction, requester: Requester, is_arriving: bool) -> bool {
        let is_powered = self.atr.is_some();
        let is_fresh = self.usage < Usage::Commanded;
        match (action, requester) {
            (PowerAction::Down, Requester::IdleTimer) => false,
            // pcscd asks for this only because the driver's wait has returned.
            (PowerAction::Down, Requester::EventThread) => true,
            // A quick client may be using the card already while it is being announced.
            (PowerAction::Up, Requester::EventThread) if is_powered => true,
            // A card that arrives without power is mute, and has only just been tried.
            (PowerAction::Up, _) => is_fresh && (is_powered || is_arriving),
            // No client has this card yet, so the request comes from an old handle.
            (PowerAction::Down | PowerAction::Reset, _) => {
                is_powered && self.usage == Usage::Unused
            }
        }
    }
}
