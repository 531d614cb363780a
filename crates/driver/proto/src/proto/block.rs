//! The unit that every framing carries, before its fields have a meaning.

use bytes::Bytes;

/// One end of the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Host,
    Coupler,
}

/// §2.3.3.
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

/// §2.3.1, less the length, which is that of `data`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub endpoint: Endpoint,
    pub message_type: u8,
    /// The five header bytes after the length. Those that ASCII omits are zero.
    pub fields: [u8; 5],
    pub data: Bytes,
    /// The length's top bit: whether `data` is as a `Channel` has sealed it.
    pub sealed: bool,
}

impl Block {
    /// What a sealed block shows to anyone. None of it is proven until the block is opened.
    pub fn header(&self) -> Self {
        Self {
            data: Bytes::new(),
            sealed: false,
            ..*self
        }
    }
}
