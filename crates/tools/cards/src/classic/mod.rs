//! MIFARE Classic: its sectors and value blocks.

mod access;
mod keys;

use std::fmt;
use std::ops::Range;

pub use access::Access;
pub(super) use keys::Entry;
pub use keys::{Credential, Key, KeyType, Keys};

pub const BLOCK_LEN: usize = 16;
pub const MAX_BLOCKS: usize = 256;
/// Mini, 1K, 2K and 4K.
pub const SIZES: [usize; 4] = [320, 1024, 2048, 4096];
/// The first 32 sectors have four blocks each, and the rest sixteen.
const SMALL_SECTORS: usize = 32;
const SMALL_BLOCKS: usize = 4 * SMALL_SECTORS;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sector(pub usize);

impl Sector {
    pub const LAST: Self = Self(39);

    pub fn of(block: usize) -> Self {
        match block.checked_sub(SMALL_BLOCKS) {
            None => Self(block / 4),
            Some(rest) => Self(SMALL_SECTORS + rest / 16),
        }
    }

    pub fn blocks(self) -> Range<usize> {
        let (first, count) = match self.0.checked_sub(SMALL_SECTORS) {
            None => (self.0 * 4, 4),
            Some(large) => (SMALL_BLOCKS + large * 16, 16),
        };
        first..first + count
    }

    /// The block with its keys and access bits.
    pub fn trailer(self) -> usize {
        self.blocks().end - 1
    }
}

impl fmt::Display for Sector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "sector {}", self.0)
    }
}

/// A block in the form on which the card can do arithmetic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value {
    pub amount: i32,
    pub address: u8,
}

impl Value {
    pub fn encode(self) -> Vec<u8> {
        let (plain, address) = (self.amount.to_le_bytes(), self.address);
        let inverted = (!self.amount).to_le_bytes();
        [
            plain,
            inverted,
            plain,
            [address, !address, address, !address],
        ]
        .concat()
    }

    pub fn decode(block: &[u8]) -> Option<Self> {
        let value = Self {
            amount: i32::from_le_bytes(*block.first_chunk()?),
            address: *block.get(12)?,
        };
        (value.encode() == block).then_some(value)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Increment(u32),
    Decrement(u32),
    /// The card's RESTORE.
    Copy,
}

impl Step {
    pub(super) fn from(self, value: i32) -> Option<i32> {
        match self {
            Self::Increment(amount) => value.checked_add_unsigned(amount),
            Self::Decrement(amount) => value.checked_sub_unsigned(amount),
            Self::Copy => Some(value),
        }
    }
}
