//! The ways in which the simulator can misbehave on purpose.

use std::collections::{BTreeMap, VecDeque};

use bytes::{Bytes, BytesMut};

use crate::proto::{Block, BulkReply, DescriptorId, Framing, Identity, LinkStatus};
use crate::translate::Protocol;

/// No start byte, start mark, NAK or endpoint is among these.
pub const NOISE: &[u8] = &[0xFE, 0x55, 0xAA];

/// Happens to one APDU, or one power-on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Fault {
    /// The link is cut and the APDU never reaches the card
    CutBefore,
    /// The link is cut halfway through the reply
    CutDuring,
    /// The link is cut just after the reply
    CutAfter,
    /// The card gets the APDU but no reply is sent
    NoReply,
    /// The reply comes after 3.7 s, with no time extension
    Late,
    /// The reply is held back and sent just before that of the next APDU
    Stale,
    /// The reply is sent twice
    Double,
    /// The reply is sent again when the next command arrives
    DoubleLate,
    /// The reply has a wrong checksum
    BadChecksum,
    /// A wrong endpoint or, in ASCII, message type
    BadEndpoint,
    /// The reply declares one byte too many or, in ASCII, lacks a digit
    BadLength,
    /// The reply is longer than any may be
    HugeLength,
    /// The reply names another slot
    BadSlot,
    /// The reply has a wrong sequence number
    BadSequence,
    /// The reply stops halfway
    HalfFrame,
    /// Stray bytes precede the reply
    Noise,
    /// A NAK in place of the reply
    Nak,
    /// GET STATUS code FC in place of the reply
    Overrun,
    /// GET STATUS code FD in place of the reply
    Denied,
    /// GET STATUS code FE in place of the reply
    Overflow,
    /// GET STATUS code FF in place of the reply
    ProtocolError,
    /// Time extensions without end
    Endless,
    /// The coupler restarts before it can reply
    Restart,
    /// The card stays but does not answer
    Mute,
    /// The card leaves before it answers
    Remove,
    /// Another card takes its place before the reply
    Swap,
    /// On a sealed link: the reply comes in the clear
    Clear,
    /// On a sealed link: one bit of the reply is changed
    Altered,
    /// On a sealed link: the last reply comes again, in place of this one
    Replayed,
    /// On a sealed link: the reply overtakes a time extension
    Reordered,
}

impl Fault {
    pub fn can_occur_with(self, protocol: Protocol) -> bool {
        use Fault::*;
        match protocol {
            Protocol::Ccid(framing) => self.can_occur_in(framing),
            // Its heads have a checksum and no tag, and it answers in order.
            Protocol::Ufr => {
                !matches!(
                    self,
                    Stale | BadLength | HugeLength | BadSlot | BadSequence | Nak
                ) && self.fatal_status().is_none()
            }
        }
    }

    pub fn can_occur_in(self, framing: Framing) -> bool {
        match self {
            Self::BadChecksum => framing == Framing::Binary,
            Self::Nak => framing == Framing::Ascii,
            Self::BadSlot | Self::BadSequence | Self::Stale => framing != Framing::Ascii,
            _ => true,
        }
    }

    pub fn needs_a_key(self) -> bool {
        matches!(
            self,
            Self::Clear | Self::Altered | Self::Replayed | Self::Reordered
        )
    }

    pub(super) fn fatal_status(self) -> Option<LinkStatus> {
        match self {
            Self::Overrun => Some(LinkStatus::OVERRUN),
            Self::Denied => Some(LinkStatus::DENIED),
            Self::Overflow => Some(LinkStatus::OVERFLOW),
            Self::ProtocolError => Some(LinkStatus::PROTOCOL_ERROR),
            _ => None,
        }
    }
}

/// What happens to the next commands of one kind. Each slot has a queue, and `None` has
/// the one for all slots. An empty entry lets a command pass.
#[derive(Debug, Default)]
pub(super) struct Faults(BTreeMap<Option<u8>, VecDeque<Option<Fault>>>);

impl Faults {
    pub fn add(&mut self, fault: Fault, slot: Option<u8>, after: u16) {
        let queue = self.0.entry(slot).or_default();
        queue.extend(vec![None; after.into()]);
        queue.push_back(Some(fault));
    }

    /// Returns the fault for a command to this slot. The slot's own queue comes first.
    pub fn next(&mut self, slot: u8) -> Option<Fault> {
        let mut pop = |key| self.0.get_mut(&key)?.pop_front()?;
        pop(Some(slot)).or_else(|| pop(None))
    }
}

pub(super) fn mistag(mut reply: BulkReply, fault: Option<Fault>) -> BulkReply {
    match fault {
        Some(Fault::BadSlot) => reply.tag.slot ^= 1,
        Some(Fault::BadSequence) => reply.tag.sequence ^= 0x80,
        _ => {}
    }
    reply
}

/// The bytes that go out for `reply`.
pub(super) fn encode(framing: Framing, reply: Block, fault: Option<Fault>) -> BytesMut {
    let length = u32::try_from(reply.data.len()).unwrap_or(0) | u32::from(reply.sealed) << 31;
    let mut frame = BytesMut::new();
    framing.encode(reply, &mut frame);
    // Where the endpoint is, or in ASCII the message type.
    let first = usize::from(framing != Framing::Tcp);
    let length_field = first + 2..first + 6;
    let end = frame.len();
    match (fault, framing) {
        (Some(Fault::NoReply), _) => frame.clear(),
        (Some(Fault::HalfFrame | Fault::CutDuring), _) => frame.truncate(end / 2),
        (Some(Fault::Double), _) => frame.extend_from_slice(&frame.clone()),
        (Some(Fault::Noise), _) => frame = BytesMut::from(&[NOISE, &frame].concat()[..]),
        (Some(Fault::BadChecksum), _) => frame[end - 1] ^= 0x10,
        (Some(Fault::BadEndpoint), _) => frame[first] = b'A',
        (Some(Fault::BadLength), Framing::Ascii) => {
            frame.truncate(end - 3);
            frame.extend_from_slice(b"\r\n");
        }
        (Some(Fault::BadLength), _) => {
            frame[length_field].copy_from_slice(&(length + 1).to_le_bytes())
        }
        (Some(Fault::HugeLength), Framing::Ascii) => {
            frame.truncate(end - 2);
            frame.extend_from_slice(&[b'0'; 600]);
        }
        (Some(Fault::HugeLength), _) => frame[length_field].fill(0xFF),
        _ => {}
    }
    frame
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum BrokenDescriptor {
    /// The device descriptor is cut short
    ShortDevice,
    /// The configuration descriptor is cut short
    ShortConfiguration,
    /// A part of the configuration descriptor has length zero
    ZeroLengthPart,
    /// It declares 256 slots
    TooManySlots,
    /// It declares messages with no room for data
    TinyMessages,
}

impl BrokenDescriptor {
    pub(super) fn descriptor(self, identity: &Identity, id: DescriptorId) -> Bytes {
        let mut identity = identity.clone();
        match self {
            Self::TooManySlots => identity.capabilities.slots = 0,
            Self::TinyMessages => identity.capabilities.max_command = 0,
            _ => {}
        }
        let mut bytes = identity.descriptor(id).to_vec();
        match (self, id) {
            (Self::ShortDevice, DescriptorId::DEVICE) => bytes.truncate(9),
            (Self::ShortConfiguration, DescriptorId::CONFIGURATION) => bytes.truncate(40),
            (Self::ZeroLengthPart, DescriptorId::CONFIGURATION) => bytes[9] = 0,
            _ => {}
        }
        bytes.into()
    }
}
