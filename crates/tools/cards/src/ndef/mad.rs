//! Where a MIFARE Classic card keeps a message: in the sectors that its application directory gives to NDEF.

use anyhow::{Context, Result, ensure};
use crc::{CRC_8_MIFARE_MAD, Crc};

use super::area::Area;
use super::{NOT_FORMATTED, Use};
use crate::classic::{BLOCK_LEN, Key, Sector};
use crate::memory::Memory;
use crate::tlv::{NDEF, TERMINATOR};
use crate::write::Force;

type Aid = [u8; 2];
const NDEF_AID: Aid = [0x03, 0xE1];
const FREE: Aid = [0x00, 0x00];
const BEYOND_THE_CARD: Aid = [0x05, 0x00];
/// Each directory's blocks. It begins with a CRC and a byte of information, and lists the sectors after its own.
const DIRECTORIES: [std::ops::Range<usize>; 2] = [1..3, 64..67];
/// A trailer's general purpose byte, and its bits in sector 0 and in an NDEF sector.
const GENERAL: usize = 9;
const HAS_DIRECTORY: u8 = 0x80;
const VERSION: u8 = 0x03;
const READ_ONLY: u8 = 0x03;
/// Key A and the access bits. Key B follows the general purpose byte.
const DIRECTORY_TRAILER: &[u8] = b"\xA0\xA1\xA2\xA3\xA4\xA5\x78\x77\x88";
const NDEF_TRAILER: &[u8] = b"\xD3\xF7\xD3\xF7\xD3\xF7\x7F\x07\x88\x40";
const CRC: Crc<u8> = Crc::<u8>::new(&CRC_8_MIFARE_MAD);

fn read(memory: &mut Memory, blocks: impl IntoIterator<Item = usize>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for block in blocks {
        bytes.extend(
            memory
                .fetch(block, 1)?
                .with_context(|| format!("cannot read block {block}"))?,
        );
    }
    Ok(bytes)
}

fn data_blocks(sector: Sector) -> std::ops::Range<usize> {
    sector.blocks().start..sector.trailer()
}

fn has_right_crc(directory: &[u8]) -> bool {
    CRC.checksum(&directory[1..]) == directory[0]
}

/// The directories' bytes; none if the card has none.
fn directories(memory: &mut Memory, purpose: Use) -> Result<Vec<Vec<u8>>> {
    let general = read(memory, [Sector(0).trailer()])?[GENERAL];
    let count = if general & HAS_DIRECTORY == 0 {
        0
    } else {
        (general & VERSION).into()
    };
    let (mut all, size) = (Vec::new(), memory.blocks());
    let mut places = DIRECTORIES.into_iter().filter(|it| it.end <= size);
    for blocks in places.by_ref().take(count) {
        let (sector, bytes) = (Sector::of(blocks.start), read(memory, blocks)?);
        if all.is_empty() && bytes.iter().all(|byte| *byte == 0) {
            return Ok(all);
        }
        if !has_right_crc(&bytes) {
            let fault = format!("the application directory in {sector} has a wrong CRC");
            ensure!(
                purpose != Use::Write(Force::No),
                "{fault}, so it may give NDEF another application's sectors; --force writes anyway"
            );
            memory.card.warn(fault);
        }
        all.push(bytes);
    }
    // Android fills the first directory, writes a second, and announces only the first.
    if sectors_of(&all, NDEF_AID, size).contains(&Sector(15))
        && let Some(blocks) = places.next()
    {
        let mut second = Vec::new();
        for block in blocks {
            let Ok(bytes) = memory.fetch(block, 1)? else {
                return Ok(all);
            };
            second.extend(bytes);
        }
        all.extend(has_right_crc(&second).then_some(second));
    }
    Ok(all)
}

/// Among the sectors that the card has.
fn sectors_of(directories: &[Vec<u8>], wanted: Aid, blocks: usize) -> Vec<Sector> {
    let entries = directories
        .iter()
        .flat_map(|bytes| bytes.as_chunks::<2>().0.iter().enumerate());
    let entries = (0..).map(Sector).zip(entries);
    let found = entries.filter(|(sector, (index, aid))| {
        *index > 0 && **aid == wanted && sector.trailer() < blocks
    });
    found.map(|(sector, _)| sector).collect()
}

pub fn open<'m, 'a>(memory: &'m mut Memory<'a>, purpose: Use) -> Result<Area<'m, 'a>> {
    memory.locks.keys.add_public();
    let sectors = sectors_of(&directories(memory, purpose)?, NDEF_AID, memory.blocks());
    area_of(memory, sectors, purpose)
}

fn area_of<'m, 'a>(
    memory: &'m mut Memory<'a>,
    sectors: Vec<Sector>,
    purpose: Use,
) -> Result<Area<'m, 'a>> {
    let first = *sectors.first().context(NOT_FORMATTED)?;
    ensure!(
        purpose == Use::Read || read(memory, [first.trailer()])?[GENERAL] & READ_ONLY == 0,
        "the card is marked as read-only"
    );
    Ok(Area::new(
        memory,
        sectors.into_iter().flat_map(data_blocks).collect(),
        0..usize::MAX,
    ))
}

/// Takes the sectors that are free, and touches no other. The directory is written last.
pub fn format(memory: &mut Memory, force: Force) -> Result<()> {
    let key_b = memory.locks.keys.first_key_b().unwrap_or(Key([0xFF; 6]));
    memory.locks.keys.add_public();
    let (mut all, size) = (directories(memory, Use::Write(force))?, memory.blocks());
    let existing = sectors_of(&all, NDEF_AID, size);
    if !existing.is_empty() {
        return area_of(memory, existing, Use::Write(force))?.write(&[]);
    }
    ensure!(
        force == Force::Yes,
        "formatting changes the card's keys and access bits; --force does it"
    );
    let (is_new, places) = (
        all.is_empty(),
        DIRECTORIES.into_iter().filter(|it| it.end <= size),
    );
    if is_new {
        all = places
            .clone()
            .map(|blocks| vec![0; blocks.len() * BLOCK_LEN])
            .collect();
    }
    let free = sectors_of(&all, FREE, size);
    // Only a directory's own sector may lie between two of them.
    let mut runs = free.chunk_by(|a, b| b.0 == a.0 + 1 || (a.0, b.0) == (15, 17));
    let sectors = runs
        .next()
        .context("the card's application directory has no free sector")?;
    for (sector, aid) in (0..)
        .map(Sector)
        .zip(all.iter_mut().flat_map(|it| it.as_chunks_mut::<2>().0))
    {
        if sectors.contains(&sector) {
            *aid = NDEF_AID;
        } else if is_new && sector.trailer() >= size {
            *aid = BEYOND_THE_CARD;
        }
    }

    let mut empty = [0; BLOCK_LEN];
    empty[..3].copy_from_slice(&[NDEF, 0, TERMINATOR]);
    let mut writes = vec![(sectors[0].blocks().start, empty.to_vec())];
    writes.extend(
        sectors
            .iter()
            .map(|sector| (sector.trailer(), [NDEF_TRAILER, &key_b.0].concat())),
    );
    let general = 0xC0 | u8::try_from(all.len())?;
    for (blocks, mut bytes) in places.zip(all).collect::<Vec<_>>().into_iter().rev() {
        bytes[1] |= u8::from(is_new);
        bytes[0] = CRC.checksum(&bytes[1..]);
        let trailer = is_new.then(|| {
            (
                blocks.end,
                [DIRECTORY_TRAILER, &[general], &key_b.0].concat(),
            )
        });
        writes.extend(
            blocks
                .zip(bytes.chunks(BLOCK_LEN).map(Vec::from))
                .chain(trailer),
        );
    }
    // What an earlier attempt has written is no one's data.
    let own = DIRECTORIES
        .into_iter()
        .flatten()
        .filter(|block| is_new && *block < size);
    for block in sectors.iter().copied().flat_map(data_blocks).chain(own) {
        let found = read(memory, [block]).context("nothing was written")?;
        let is_blank = found == [0; BLOCK_LEN] || writes.contains(&(block, found));
        ensure!(
            is_blank,
            "block {block} holds data, so nothing was written; `card write` can clear it"
        );
    }
    for (block, data) in writes {
        memory
            .write_block(block, &data)
            .with_context(|| format!("cannot write block {block}"))?;
    }
    Ok(())
}
