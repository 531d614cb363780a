//! The block: a CCID message with its USB endpoint, before its fields have a meaning. It is what
//! the framings and the messages have in common, so that any message can travel in any framing.

use bytes::Bytes;

/// One end of the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Host,
    Coupler,
}

/// The USB endpoint that a block would travel on (§2.3.3). `Rdr` is the coupler, and `Pc` the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Endpoint {
    ControlToRdr = 0x00,
    BulkToRdr = 0x02,
    ControlToPc = 0x80,
    BulkToPc = 0x81,
    InterruptToPc = 0x83,
}

impl Endpoint {
    pub fn from_byte(byte: u8) -> Option<Self> {
        use Endpoint::*;
        [
            ControlToRdr,
            BulkToRdr,
            ControlToPc,
            BulkToPc,
            InterruptToPc,
        ]
        .into_iter()
        .find(|endpoint| *endpoint as u8 == byte)
    }

    pub fn sender(self) -> Side {
        match self {
            Self::ControlToRdr | Self::BulkToRdr => Side::Host,
            Self::ControlToPc | Self::BulkToPc | Self::InterruptToPc => Side::Coupler,
        }
    }
}

/// The fields of §2.3.1, without the length, which is that of `data`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub endpoint: Endpoint,
    pub message_type: u8,
    /// The five header bytes after the length. Those that ASCII omits are zero.
    pub fields: [u8; 5],
    pub data: Bytes,
    /// Whether a `Channel` has encrypted `data`. On the wire, this is the top bit of the length.
    pub sealed: bool,
}

impl Block {
    /// Returns the part of a sealed block that travels in the clear. None of it is authenticated
    /// until the block is opened.
    pub fn header(&self) -> Self {
        Self {
            data: Bytes::new(),
            sealed: false,
            ..*self
        }
    }
}

/// Why some bytes are not a valid frame, or a frame is not a valid message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("wrong checksum")]
    Checksum,
    #[error("invalid endpoint {0:02X}")]
    Endpoint(u8),
    #[error("more than {0} data bytes")]
    TooLong(usize),
    #[error("a line that ends early")]
    Truncated,
    #[error("byte {0:02X} inside a line of hexadecimal digits")]
    Character(u8),
    #[error("unknown message type {0:02X}")]
    MessageType(u8),
    #[error("data in a message that takes none")]
    UnexpectedData,
    #[error("reserved slot status {0:02X}")]
    SlotStatus(u8),
}
