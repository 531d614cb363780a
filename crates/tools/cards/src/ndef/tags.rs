//! Where Type 2 and Type 5 tags keep a message: after a capability container.

use anyhow::{Context, Result, bail, ensure};

use super::area::Area;
use super::{NOT_FORMATTED, Use};
use crate::memory::Memory;
use crate::tlv::{NDEF, TERMINATOR};
use crate::type2::{HEADER_PAGES, NDEF_MAGIC, PAGE_LEN};
use crate::write::Force;

const EMPTY: [u8; 3] = [NDEF, 0, TERMINATOR];
const TYPE_2_CONTAINER: usize = 3;
const TYPE_2_VERSION: u8 = 0x10;
/// nfcpy marks a tag so when it sets a password.
const PROPRIETARY_ACCESS: u8 = 0x08;
const TYPE_5_VERSION: u8 = 0x40;
/// For a Type 5 tag whose block numbers have two bytes.
const LONG_MAGIC: u8 = 0xE2;
/// Both count their data in this many bytes.
const UNIT: usize = 8;

fn all_blocks<'m, 'a>(memory: &'m mut Memory<'a>, bytes: std::ops::Range<usize>) -> Area<'m, 'a> {
    let blocks = Vec::from_iter(0..memory.blocks());
    Area::new(memory, blocks, bytes)
}

/// Of an area for whole blocks from zero on.
fn first_bytes<const N: usize>(memory: &mut Memory, from: usize) -> Result<[u8; N]> {
    ensure!(
        memory.blocks() * memory.block_len() >= from + N,
        "this tag is too small for NDEF"
    );
    let (mut area, mut bytes) = (all_blocks(memory, 0..0), [0; N]);
    for (at, byte) in (from..).zip(&mut bytes) {
        *byte = area.byte(at)?;
    }
    Ok(bytes)
}

pub fn type_2<'m, 'a>(memory: &'m mut Memory<'a>, purpose: Use) -> Result<Area<'m, 'a>> {
    let [NDEF_MAGIC, version, size, access] = first_bytes(memory, TYPE_2_CONTAINER * PAGE_LEN)?
    else {
        bail!(NOT_FORMATTED)
    };
    ensure!(
        version >> 4 == 1,
        "the tag has version {}.{} of the mapping, not 1",
        version >> 4,
        version & 0x0F
    );
    match access & 0x0F {
        _ if purpose == Use::Read => {}
        0 => {}
        PROPRIETARY_ACCESS => ensure!(
            memory.extent.is_open,
            "the tag is marked as writable only with its --password"
        ),
        _ => bail!("the tag is marked as read-only"),
    }
    let start = HEADER_PAGES * PAGE_LEN;
    // A container may claim lock bytes too. A tag that is not known is believed only for reading.
    let pages = match (purpose, memory.extent.model) {
        (Use::Read, None) => memory.blocks(),
        _ => memory.extent.user_end,
    };
    Ok(all_blocks(
        memory,
        start..(start + UNIT * usize::from(size)).min(pages * PAGE_LEN),
    ))
}

pub fn format_type_2(memory: &mut Memory, force: Force) -> Result<()> {
    match first_bytes::<4>(memory, TYPE_2_CONTAINER * PAGE_LEN)? {
        [NDEF_MAGIC, ..] => return type_2(memory, Use::Write(force))?.write(&[]),
        [0, 0, 0, 0] => {}
        _ => bail!("the tag's one-time bytes are set to something else, so it cannot be formatted"),
    }
    let model = memory
        .extent
        .model
        .filter(|_| memory.doubt().is_none() || memory.version().is_some());
    let model = model.context(
        "this tag's size is not known for sure, and a wrong capability container would be final",
    )?;
    ensure!(
        force == Force::Yes,
        "formatting sets the tag's one-time bytes, which is final; --force does it"
    );
    let start = HEADER_PAGES * PAGE_LEN;
    let container = (start - PAGE_LEN..).zip([NDEF_MAGIC, TYPE_2_VERSION, model.capacity, 0]);
    // The container last, since it makes the rest count.
    let bytes = (start..)
        .zip([model.lock_tlv, &EMPTY].concat())
        .chain(container);
    all_blocks(memory, 0..0).put(&Vec::from_iter(bytes))
}

pub fn type_5<'m, 'a>(memory: &'m mut Memory<'a>, purpose: Use) -> Result<Area<'m, 'a>> {
    let [NDEF_MAGIC | LONG_MAGIC, access, short, _, _, _, high, low] = first_bytes(memory, 0)?
    else {
        bail!(NOT_FORMATTED)
    };
    ensure!(
        access >> 6 <= 1,
        "the tag has version {} of the mapping, not 1",
        access >> 6
    );
    ensure!(
        purpose == Use::Read || access & 0x03 == 0,
        "the tag is marked as read-only"
    );
    ensure!(
        purpose == Use::Read || memory.layout.guards.is_empty(),
        "this tag's special blocks are not known"
    );
    let (start, size) = match short {
        0 => (8, usize::from(u16::from_be_bytes([high, low]))),
        size => (4, size.into()),
    };
    let end = (start + UNIT * size).min(type_5_len(memory, purpose));
    Ok(all_blocks(memory, start..end))
}

/// Up to a counter, which a container may count as memory.
fn type_5_len(memory: &Memory, purpose: Use) -> usize {
    let end = match purpose {
        Use::Read => memory.blocks(),
        Use::Write(_) => memory.extent.user_end,
    };
    let first = memory.extent.guard.as_ref().map(|(blocks, _)| blocks.start);
    first.unwrap_or(end).min(end) * memory.block_len()
}

pub fn format_type_5(memory: &mut Memory, force: Force) -> Result<()> {
    let first: [u8; 8] = first_bytes(memory, 0)?;
    if [NDEF_MAGIC, LONG_MAGIC].contains(&first[0]) {
        return type_5(memory, Use::Write(force))?.write(&[]);
    }
    ensure!(
        memory.layout.guards.is_empty(),
        "this tag's special blocks are not known"
    );
    let len = type_5_len(memory, Use::Write(force));
    let magic = if memory.extent.user_end > 256 {
        LONG_MAGIC
    } else {
        NDEF_MAGIC
    };
    let container = match u8::try_from((len - 4) / UNIT) {
        Ok(size @ 1..) => vec![magic, TYPE_5_VERSION, size, 0],
        _ => [
            &[magic, TYPE_5_VERSION, 0, 0, 0, 0][..],
            &u16::try_from((len - 8) / UNIT)?.to_be_bytes(),
        ]
        .concat(),
    };
    let mut bytes = Vec::from_iter([&container[..], &EMPTY].concat().into_iter().enumerate());
    ensure!(bytes.len() <= len, "this tag is too small for NDEF");
    let mut area = all_blocks(memory, 0..0);
    let found = (0..bytes.len().max(first.len())).map(|at| area.byte(at));
    let found = found.collect::<Result<Vec<u8>>>()?;
    let is_all = |fill| found.iter().all(|byte| *byte == fill);
    ensure!(
        force == Force::Yes || is_all(0) || is_all(0xFF),
        "the tag holds other data; --force overwrites it"
    );
    bytes.reverse();
    area.put(&bytes)
}
