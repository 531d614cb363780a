//! How much memory a card has, and how that is found by reading.

use std::ops::Range;

use anyhow::{Context, Result};

use super::interpreter::{Interpreter, Outcome};
use super::layout::Guard;
use super::mirror::Mirroring;
use super::models::Model;

/// A radio error is no refusal, and PicoPass cards are known to need three tries.
const TRIES: usize = 3;
/// No card starts over sooner.
const LEAST_WRAP: usize = 16;

#[derive(Clone, Debug)]
pub struct Extent {
    pub block_len: usize,
    pub blocks: usize,
    /// From here on, blocks hold lock bytes and settings, or may.
    pub user_end: usize,
    /// No burst may reach past here: a Type 2 tag fills up an answer from its
    /// first pages when it comes to one that it will not give.
    pub burst_end: usize,
    /// The bytes that a Type 2 tag's control TLVs set apart.
    pub reserved: Vec<Range<usize>>,
    /// The blocks that are not memory on this chip, unlike on others of its type.
    pub guard: Option<Guard>,
    pub mirroring: Mirroring,
    /// Whether a Type 2 tag has taken its password or key.
    pub is_open: bool,
    pub model: Option<&'static Model>,
    /// A Type 2 tag's answer to GET_VERSION.
    pub version: Option<Vec<u8>>,
    /// Why the card may have more than this.
    pub doubt: Option<&'static str>,
}

impl Extent {
    pub const READ_UNTIL_REFUSED: &'static str = "its size was found by reading until it refused, and protected blocks look the same as its end";

    pub fn new(block_len: usize, blocks: usize) -> Self {
        Self {
            block_len,
            blocks,
            user_end: blocks,
            burst_end: blocks,
            reserved: Vec::new(),
            guard: None,
            mirroring: Mirroring::Off,
            is_open: false,
            model: None,
            version: None,
            doubt: None,
        }
    }

    pub fn of_model(model: &'static Model) -> Self {
        Self {
            user_end: model.user_end,
            model: Some(model),
            doubt: model
                .has_more_sectors
                .then_some("only its first sector is read"),
            ..Self::new(4, model.pages)
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// There is no such block.
    Certain(usize),
    /// The block is missing, or only protected.
    Refused(usize),
}

/// Reads one block, and believes a refusal only when it is repeated.
pub fn read_one(card: &mut Interpreter, block: usize, len: usize) -> Result<Outcome<Vec<u8>>> {
    for _ in 1..TRIES {
        if let Ok(data) = card.read(block, len, 1)? {
            return Ok(Ok(data));
        }
    }
    card.read(block, len, 1)
}

/// The first block that cannot be read, in steps that double and then halve.
pub fn find_end(card: &mut Interpreter, len: usize, limit: usize, wraps: bool) -> Result<End> {
    let first_block = |card: &mut Interpreter| -> Result<_> {
        read_one(card, 0, len)?.context("cannot read block 0, to find the card's size")
    };
    let first = first_block(card)?;
    let (mut good, mut bad) = (0, limit);
    let mut next = 1;
    while next < limit {
        match read_one(card, next, len)? {
            Err(_) => bad = next,
            // Only a cut-off address can wrap, so only a power of two can be the end.
            Ok(data) if wraps && data == first && next >= LEAST_WRAP => {
                if read_one(card, next + 1, len)? == read_one(card, 1, len)? {
                    return Ok(End::Certain(next));
                }
                good = next;
            }
            Ok(_) => good = next,
        }
        next = if bad == next { limit } else { next * 2 };
    }
    while bad - good > 1 {
        let middle = good.midpoint(bad);
        match read_one(card, middle, len)? {
            Ok(_) => good = middle,
            Err(_) => bad = middle,
        }
    }
    // A card that has left refuses everything, too.
    first_block(card)?;
    Ok(End::Refused(bad))
}
