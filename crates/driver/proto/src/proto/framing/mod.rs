//! Turns blocks into bytes and back, in each of SpringCard's three framings. The code above this
//! module sees only blocks, so any framing can run on any link.

mod ascii;
mod binary;

use bytes::BytesMut;

use super::{Block, FrameError, SHORT_DATA_MAX, Side};

/// An ASCII coupler's whole answer to a frame that it cannot take (§3.6.1).
pub const NAK: u8 = 0x15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    /// Chapter 2: start byte, block, checksum.
    Binary,
    /// Chapter 3: lines of hexadecimal digits.
    Ascii,
    /// Chapter 4: bare blocks.
    Tcp,
}

impl Framing {
    pub const ALL: [Self; 3] = [Self::Binary, Self::Ascii, Self::Tcp];

    pub fn name(self) -> &'static str {
        match self {
            Self::Binary => "binary",
            Self::Ascii => "ascii",
            Self::Tcp => "tcp",
        }
    }

    /// Appends one frame to `out`.
    pub fn encode(self, block: impl Into<Block>, out: &mut BytesMut) {
        let block = block.into();
        match self {
            Self::Binary => binary::encode_checked(&block, out),
            Self::Ascii => ascii::encode(&block, out),
            Self::Tcp => binary::encode_bare(&block, out),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Decoded {
    Block(Block),
    Nak,
    /// A byte outside any frame.
    Noise(u8),
}

/// Reassembles frames from bytes that arrive split or joined anywhere.
#[derive(Debug)]
pub struct Decoder {
    framing: Framing,
    sender: Side,
    limits: binary::Limits,
    buffer: BytesMut,
    /// How much of an ASCII line is known to be digits, so that it is read once.
    scanned: usize,
}

impl Decoder {
    /// A decoder for what `sender` sends. It also yields the other side's
    /// blocks, which is what a line that echoes brings.
    pub fn new(framing: Framing, sender: Side) -> Self {
        Self {
            framing,
            sender,
            limits: binary::Limits {
                max_data: SHORT_DATA_MAX,
                takes_sealed: false,
            },
            buffer: BytesMut::new(),
            scanned: 0,
        }
    }

    pub fn set_max_data(&mut self, max_data: usize) {
        self.limits.max_data = max_data;
    }

    /// Sets whether sealed blocks are accepted. If they are not, the flag in their length makes
    /// them too long. ASCII has no sealed blocks.
    pub fn taking_sealed(mut self, takes_sealed: bool) -> Self {
        self.limits.takes_sealed = takes_sealed;
        self
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// The next item, or `None` until more bytes arrive. An error discards
    /// everything buffered, since no frame boundary can be trusted after it.
    pub fn decode(&mut self) -> Result<Option<Decoded>, FrameError> {
        let decoded = match self.framing {
            Framing::Binary => binary::decode_checked(&mut self.buffer, self.limits),
            Framing::Tcp => binary::decode_bare(&mut self.buffer, self.limits),
            Framing::Ascii => ascii::decode(
                &mut self.buffer,
                &mut self.scanned,
                self.sender,
                self.limits.max_data,
            ),
        };
        if decoded.is_err() {
            self.clear();
        }
        decoded
    }

    /// How many bytes are buffered. Once `decode` has returned `None`, they are an unfinished frame.
    pub fn pending(&self) -> usize {
        self.buffer.len()
    }

    pub fn clear(&mut self) {
        self.buffer.clear();
        self.scanned = 0;
    }
}
