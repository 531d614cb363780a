//! What callers ask of a session, and what it tells the layer that runs it.

use std::sync::Arc;

use bytes::Bytes;

use super::{Fault, RequestError};
use crate::proto::{Identity, Op};

/// One stay of one card in one slot. A session never gives out an id twice,
/// so a request that names one cannot reach the next card.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CardId {
    pub(super) slot: u8,
    pub(super) number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Yields the ATR. A powered card is powered off first, so this also resets.
    PowerOn(CardId),
    PowerOff(CardId),
    Transmit(CardId, Bytes),
    /// Yields the response to GET DATA, which holds the UID. The coupler answers it, so a
    /// contactless card never sees it. A card that is not powered is powered first.
    Uid(CardId),
    Escape {
        slot: u8,
        data: Bytes,
    },
    /// An administrator's command for the coupler itself, to which `escapes` does not apply.
    /// It travels as an escape, or as an APDU for whichever card is powered in the slot.
    Commission {
        slot: u8,
        op: Op,
        data: Bytes,
    },
}

/// Who has made a request. The `escapes` filter applies only to applications.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    Application,
    Administrator,
}

impl Request {
    pub(super) fn slot(&self) -> u8 {
        match self {
            Self::PowerOn(card)
            | Self::PowerOff(card)
            | Self::Transmit(card, _)
            | Self::Uid(card) => card.slot,
            Self::Escape { slot, .. } | Self::Commission { slot, .. } => *slot,
        }
    }

    pub(super) fn card(&self) -> Option<CardId> {
        match self {
            Self::PowerOn(card)
            | Self::PowerOff(card)
            | Self::Transmit(card, _)
            | Self::Uid(card) => Some(*card),
            Self::Escape { .. } | Self::Commission { .. } => None,
        }
    }

    /// The APDU or the escape that it carries.
    pub fn command(&self) -> Option<(Op, &[u8])> {
        match self {
            Self::PowerOn(_) | Self::PowerOff(_) | Self::Uid(_) => None,
            Self::Transmit(_, apdu) => Some((Op::XfrBlock, apdu)),
            Self::Escape { data, .. } => Some((Op::Escape, data)),
            Self::Commission { op, data, .. } => Some((*op, data)),
        }
    }

    pub(super) fn sender(&self) -> Sender {
        match self {
            Self::Commission { .. } => Sender::Administrator,
            _ => Sender::Application,
        }
    }
}

/// Names a submitted request until its `Event::Done`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ticket(pub(super) u64);

pub type Response = Result<Bytes, RequestError>;

/// What the session asks of, or reports to, the layer that runs it. The order matters.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Open the link, then call `connected` or `link_failed`.
    Connect,
    /// Close the link, and finish that before the next event: a command that
    /// is reported as failed must no longer be on its way out.
    Disconnect,
    /// Discard what the link has buffered.
    Flush,
    /// Hold the coupler in reset, or let it go.
    Reset { hold: bool },
    /// Set the serial port to this rate, and finish that before anything is sent.
    Baud(u32),
    /// The coupler runs and every slot's state is known. With `identify_only`,
    /// it has only been identified, and the session closes.
    Up(Arc<Identity>),
    /// The link was lost, or another attempt to bring it up failed.
    Down(Fault),
    /// `Session::card` now answers differently for some slot.
    CardsChanged,
    /// The state of the tamper switches. It is sent for a link's first report, and for each change.
    Tamper(u8),
    /// A request has ended. Every ticket gets exactly one such event.
    Done(Ticket, Response),
    /// The session has ended, and no event follows.
    Closed,
}
