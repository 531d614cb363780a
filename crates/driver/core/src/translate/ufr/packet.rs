//! Encodes commands for a uFR, and decodes its packets.
//!
//! A packet has a *head* of seven bytes: a mark, a code, a second mark, a length, two parameters
//! and a checksum. Any data follows in an *extension*, which has a checksum of its own.

use bytes::{Buf, BytesMut};

use super::error::UfrError;
use crate::proto::xor;

const HEAD_LEN: usize = 7;
/// The most data in one extension, whose length is one byte and counts the checksum too.
pub const MAX_DATA: usize = 254;

/// The codes of the commands that the translator uses.
pub mod code {
    pub const READER_TYPE: u8 = 0x10;
    pub const STORE_KEY: u8 = 0x12;
    pub const READ_BLOCK: u8 = 0x16;
    pub const WRITE_BLOCK: u8 = 0x17;
    pub const SIGNAL: u8 = 0x26;
    pub const FIRMWARE: u8 = 0x29;
    pub const BUILD: u8 = 0x2B;
    pub const UID: u8 = 0x2C;
    pub const WRITE_TRAILER: u8 = 0x2F;
    pub const CARD_TYPE: u8 = 0x3C;
    pub const SERIAL_TEXT: u8 = 0x40;
    pub const WAKE: u8 = 0x47;
    pub const RED_LED: u8 = 0x71;
    pub const R_BLOCK: u8 = 0x91;
    pub const DESELECT: u8 = 0x92;
    pub const ACTIVATE: u8 = 0x93;
    pub const APDU: u8 = 0x94;
    pub const TAG_VERSION: u8 = 0xB0;
}

pub(super) fn checksum(bytes: &[u8]) -> u8 {
    xor(bytes).wrapping_add(7)
}

fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[checksum(bytes)]].concat()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    pub code: u8,
    pub parameters: [u8; 2],
    /// At most `MAX_DATA` bytes.
    pub data: &'a [u8],
}

impl Request<'_> {
    pub const fn new(code: u8, parameters: [u8; 2]) -> Self {
        Self {
            code,
            parameters,
            data: &[],
        }
    }

    pub fn head(&self) -> Vec<u8> {
        let len = u8::try_from(self.extension().len()).expect("the data fits");
        let [first, second] = self.parameters;
        with_checksum(&[0x55, self.code, 0xAA, len, first, second])
    }

    /// Returns the data with its checksum. It is sent only when the head has been acknowledged.
    pub fn extension(&self) -> Vec<u8> {
        match self.data {
            [] => Vec::new(),
            data => with_checksum(data),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Acknowledgement,
    Reply,
    /// Its code is the error's, so nothing ties it to a command.
    Error,
    KeepAlive,
}

/// Each kind's header and trailer.
const MARKS: [(Kind, [u8; 2]); 4] = [
    (Kind::Acknowledgement, [0xAC, 0xCA]),
    (Kind::Reply, [0xDE, 0xED]),
    (Kind::Error, [0xEC, 0xCE]),
    (Kind::KeepAlive, [0xA1, 0x85]),
];

impl Kind {
    fn is_final(self) -> bool {
        matches!(self, Self::Reply | Self::Error)
    }

    /// Whether this byte may be what is left of a damaged reply or error.
    pub fn is_mark_of_an_answer(byte: u8) -> bool {
        MARKS
            .iter()
            .any(|(kind, marks)| kind.is_final() && marks.contains(&byte))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub kind: Kind,
    pub code: u8,
    pub parameters: [u8; 2],
    pub data: Vec<u8>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Packet(Packet),
    /// A byte outside any packet.
    Noise(u8),
}

/// Reassembles what the reader sends, however it is split.
#[derive(Debug, Default)]
pub struct Decoder(BytesMut);

impl Decoder {
    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// `None` until more bytes arrive. An error discards all that is buffered.
    pub fn decode(&mut self) -> Result<Option<Item>, UfrError> {
        let Some(&header) = self.0.first() else {
            return Ok(None);
        };
        let fits = |[first, third]: [u8; 2]| {
            first == header && self.0.get(2).is_none_or(|byte| *byte == third)
        };
        let Some((kind, _)) = MARKS.into_iter().find(|(_, marks)| fits(*marks)) else {
            return Ok(Some(Item::Noise(self.0.get_u8())));
        };
        let Some(&[_, code, _, len, first, second, _]) = self.0.first_chunk::<HEAD_LEN>() else {
            return Ok(None);
        };
        self.check(0..HEAD_LEN)?;
        // An acknowledgement only repeats the command's length.
        let end = HEAD_LEN + if kind.is_final() { len.into() } else { 0 };
        if self.0.len() < end {
            return Ok(None);
        }
        self.check(HEAD_LEN..end)?;
        let bytes = self.0.split_to(end);
        let data = bytes.get(HEAD_LEN..end - 1).unwrap_or_default().into();
        Ok(Some(Item::Packet(Packet {
            kind,
            code,
            parameters: [first, second],
            data,
        })))
    }

    /// Verifies the checksum at the end of this part of the buffer, unless the part is empty.
    fn check(&mut self, part: std::ops::Range<usize>) -> Result<(), UfrError> {
        if let Some((last, bytes)) = self.0[part].split_last()
            && *last != checksum(bytes)
        {
            self.clear();
            return Err(UfrError::Checksum);
        }
        Ok(())
    }
}
