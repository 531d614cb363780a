//! Finds how much memory a card has, since few ATRs say so.

use anyhow::{Context, Result, bail, ensure};

use super::extent::{End, Extent, find_end};
use super::interpreter::Interpreter;
use super::iso15693::SystemInformation;
use super::layout::{Layout, Scheme, Size};
use super::type2::{self, Clues};

const ISO_15693_MAX_BLOCK_LEN: usize = 32;

/// `declared` is a count of blocks from the user. It moves no guard.
pub fn measure(
    card: &mut Interpreter,
    layout: &Layout,
    declared: Option<usize>,
    clues: Clues,
) -> Result<Extent> {
    let (block_len, told) = match layout.scheme {
        Scheme::Type2 => return type2::measure(card, declared, clues),
        Scheme::Iso15693 => ask_iso_15693(card)?,
        _ => (layout.block_len, None),
    };
    let end = match (declared.or(told), layout.size) {
        (Some(blocks), _) | (None, Size::Exactly(blocks)) => End::Certain(blocks),
        (None, Size::UpTo(limit)) => find_end(card, block_len, limit, false)?,
        (None, Size::WrappingUpTo(limit)) => find_end(card, block_len, limit, true)?,
        (None, Size::Declared) => bail!(
            "an {} card does not tell its size; give its bytes as --blocks",
            layout.name
        ),
    };
    let (End::Certain(blocks) | End::Refused(blocks)) = end;
    let guard = match layout.scheme {
        Scheme::Iso15693 if block_len == 4 => card.chip_guard(told.unwrap_or(blocks))?,
        _ => None,
    };
    // A larger address may name a special block again, or make the reader send another command.
    let user_end = match layout.size {
        _ if declared.is_none() || layout.scheme == Scheme::Classic => blocks,
        Size::Declared => blocks,
        Size::Exactly(limit) | Size::UpTo(limit) => limit,
        Size::WrappingUpTo(limit) => match find_end(card, block_len, limit, true)? {
            End::Certain(end) => end,
            End::Refused(_) => limit,
        },
    };
    Ok(Extent {
        guard,
        user_end: user_end.min(blocks),
        doubt: (end != End::Certain(blocks)).then_some(Extent::READ_UNTIL_REFUSED),
        ..Extent::new(block_len, blocks)
    })
}

/// The block length and, if the tag tells it, the number of blocks.
fn ask_iso_15693(card: &mut Interpreter) -> Result<(usize, Option<usize>)> {
    let answer = card.complete_identifier()?.unwrap_or_default();
    if let Some((block_len, blocks)) = SystemInformation::parse(&answer).and_then(|it| it.size) {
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
