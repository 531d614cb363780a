//! Finds how much memory a card has, since few ATRs say so.

use anyhow::{Context, Result, ensure};

use super::interpreter::{Interpreter, Outcome};
use super::layout::{Layout, Scheme, Size, TYPE_2_MODELS, Type2Model};

/// A radio error is no refusal, and PicoPass cards are known to need three tries.
const TRIES: usize = 3;
const TYPE_2_HEADER_PAGES: usize = 4;
/// Every Type 2 tag has these pages, and no lock bytes after its header in them.
const TYPE_2_STATIC_PAGES: usize = 16;
const NDEF_MAGIC: u8 = 0xE1;
const MAKER_NXP: u8 = 0x04;
const ISO_15693_MAX_BLOCK_LEN: usize = 32;

#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub block_len: usize,
    pub blocks: usize,
    /// From here on, blocks hold lock bytes and settings.
    pub user_end: usize,
    /// No burst may reach past here: a Type 2 tag fills up an answer from its
    /// first pages when it comes to one that it will not give.
    pub burst_end: usize,
    pub model: Option<&'static Type2Model>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum End {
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

/// `declared` is a count of blocks from the user, which is taken as it is.
pub fn measure(card: &mut Interpreter, layout: &Layout, declared: Option<usize>) -> Result<Extent> {
    let (block_len, told) = match layout.scheme {
        Scheme::Iso15693 => ask_iso_15693(card)?,
        _ => (layout.block_len, None),
    };
    let end = match (declared.or(told), layout.size) {
        (Some(blocks), _) | (None, Size::Exactly(blocks)) => End::Certain(blocks),
        (None, Size::UpTo(limit)) => find_end(card, block_len, limit, false)?,
        (None, Size::WrappingUpTo(limit)) => find_end(card, block_len, limit, true)?,
    };
    let (End::Certain(blocks) | End::Refused(blocks)) = end;
    let mut extent = Extent {
        block_len,
        blocks,
        user_end: blocks,
        burst_end: blocks,
        model: None,
    };
    match (layout.scheme, declared) {
        (Scheme::Type2, None) => refine_type_2(card, &mut extent, end)?,
        (Scheme::Type2, Some(_)) => extent.burst_end = 0,
        _ => {}
    }
    Ok(extent)
}

/// The first block that cannot be read, in steps that double and then halve.
fn find_end(card: &mut Interpreter, len: usize, limit: usize, wraps: bool) -> Result<End> {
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
            Ok(data) if wraps && data == first && next >= TYPE_2_STATIC_PAGES => {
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

/// Pages behind a password are refused just like pages that do not exist, so
/// the size that the tag declares for itself is the least that it has.
fn refine_type_2(card: &mut Interpreter, extent: &mut Extent, end: End) -> Result<()> {
    let maker = read_one(card, 0, extent.block_len)?.context("cannot read block 0")?[0];
    let capacity = match read_one(card, 3, extent.block_len)?.as_deref() {
        Ok([NDEF_MAGIC, _, capacity, _]) => Some(*capacity),
        _ => None,
    };
    let models = || TYPE_2_MODELS.iter().filter(|_| maker == MAKER_NXP);
    // The capacity counts eight bytes, or two pages, at a time.
    let data_end = capacity.map_or(TYPE_2_STATIC_PAGES, |capacity| {
        TYPE_2_HEADER_PAGES + 2 * usize::from(capacity)
    });
    let smallest = models().find(|model| Some(model.capacity) == capacity);
    let least = smallest.map_or(data_end, |model| model.pages);
    let measured = models().find(|model| model.pages == extent.blocks);
    let declared_end = smallest.map_or(data_end, |model| model.user_end);
    if extent.blocks >= least || end == End::Certain(extent.blocks) {
        extent.model = measured;
        extent.user_end = measured.map_or(declared_end, |model| model.user_end);
    } else {
        extent.blocks = least;
        // Either may be the one that is wrong.
        extent.user_end = measured.map_or(declared_end, |model| model.user_end.min(declared_end));
    }
    extent.user_end = extent.user_end.min(extent.blocks);
    Ok(())
}

/// The block length and, if the tag tells it, the number of blocks.
fn ask_iso_15693(card: &mut Interpreter) -> Result<(usize, Option<usize>)> {
    let answer = card.complete_identifier()?.unwrap_or_default();
    // The manual does not say whether the answer keeps its leading status byte.
    let size = memory_size(&answer).or_else(|| memory_size(answer.strip_prefix(&[0])?));
    if let Some((block_len, blocks)) = size {
        return Ok((block_len, Some(blocks)));
    }
    let block = card.read_natural(0)?.context("cannot read block 0")?;
    ensure!(
        (1..=ISO_15693_MAX_BLOCK_LEN).contains(&block.len()),
        "the reader gave {} bytes for one block, which no ISO 15693 tag has",
        block.len()
    );
    Ok((block.len(), None))
}

/// From the answer to Get System Information: flags, the UID, then the DSFID,
/// AFI, memory size and chip reference, each only if its flag is set.
fn memory_size(information: &[u8]) -> Option<(usize, usize)> {
    let (flags, rest) = information.split_first()?;
    let has = |bit: u8| usize::from(flags >> bit & 1);
    let at = 8 + has(0) + has(1);
    (has(2) == 1 && rest.len() == at + 2 + has(3)).then(|| {
        (
            usize::from(rest[at + 1] & 0x1F) + 1,
            usize::from(rest[at]) + 1,
        )
    })
}
