//! A storage card's memory, which the coupler reads and writes for it.

use super::blocks::Blocks;
use super::classic::Classic;
use super::reply::{Reply, WRONG_LENGTH};
use super::type2::Type2;

#[derive(Debug)]
pub enum Memory {
    Classic(Classic),
    Type2(Type2),
    Iso15693(Blocks),
    Plain(Blocks),
}

impl Memory {
    pub fn read(&mut self, block: usize, le: usize) -> Reply {
        match self {
            Self::Classic(card) if le.is_multiple_of(16) => card.read(block, le),
            Self::Classic(_) => Err(WRONG_LENGTH),
            Self::Type2(tag) => tag.read(block, le),
            Self::Iso15693(blocks) | Self::Plain(blocks) => blocks.read(block, le),
        }
    }

    pub fn write(&mut self, block: usize, data: &[u8]) -> Reply {
        match self {
            Self::Classic(card) => card.write(block, data.try_into().or(Err(WRONG_LENGTH))?),
            Self::Type2(tag) => tag.write(block, data),
            Self::Iso15693(blocks) | Self::Plain(blocks) => blocks.write(block, data),
        }
    }

    /// Ends any authentication.
    pub fn close(&mut self) {
        match self {
            Self::Classic(card) => card.close(),
            Self::Type2(tag) => tag.close(),
            Self::Iso15693(_) | Self::Plain(_) => {}
        }
    }
}
