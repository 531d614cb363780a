//! Where a Type 4 tag keeps a message: in a file that begins with its length.

use anyhow::{Context, Result, bail, ensure};
use bytes::Buf;

use super::NOT_FORMATTED;
use crate::card::desfire::Version;
use crate::card::interpreter::{Interpreter, with_length};
use crate::card::write::Force;

/// Its last byte is 00 in version 1 of the mapping.
const APPLICATION: [u8; 7] = [0xD2, 0x76, 0x00, 0x00, 0x85, 0x01, 0x01];
const CONTAINER: [u8; 2] = [0xE1, 0x03];
const CONTAINER_LEN: usize = 15;
/// What READ BINARY and UPDATE BINARY can address.
const MAX_FILE_LEN: usize = 0x8000;
/// It fits every reader, the uFR's 254 bytes included.
const MAX_PIECE: usize = 240;

#[derive(Debug)]
pub struct File {
    size: usize,
    /// How many bytes the length takes.
    prefix: usize,
    max_read: usize,
    max_write: usize,
    is_writable: bool,
}

/// Returns P2 for selecting its files.
fn select_application(card: &mut Interpreter) -> Result<Option<u8>> {
    for (last, le, p2) in [(0x01, &[0][..], 0x0C), (0x00, &[], 0x00)] {
        let apdu = [&[0x00, 0xA4, 0x04, 0x00, 7], &APPLICATION[..6], &[last], le].concat();
        if card.exchange(&apdu)?.1.is_success() {
            return Ok(Some(p2));
        }
    }
    Ok(None)
}

fn select_apdu(p2: u8, [high, low]: [u8; 2]) -> [u8; 7] {
    [0x00, 0xA4, 0x00, p2, 2, high, low]
}

fn select_file(card: &mut Interpreter, p2: u8, id @ [high, low]: [u8; 2]) -> Result<()> {
    let selected = card.command(&select_apdu(p2, id))?;
    selected
        .map(drop)
        .with_context(|| format!("cannot select file {high:02X}{low:02X}"))
}

fn binary(instruction: u8, offset: usize, body: &[u8]) -> Result<Vec<u8>> {
    Ok([
        &[0x00, instruction],
        &u16::try_from(offset)?.to_be_bytes(),
        body,
    ]
    .concat())
}

fn read(card: &mut Interpreter, range: std::ops::Range<usize>, most: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while let left @ 1.. = range.len().saturating_sub(bytes.len()) {
        let piece = card.command(&binary(
            0xB0,
            range.start + bytes.len(),
            &[left.min(most).try_into()?],
        )?)?;
        let piece = piece.context("cannot read the tag's file")?;
        ensure!(
            (1..=left).contains(&piece.len()),
            "the tag gave {} bytes for {left}",
            piece.len()
        );
        bytes.extend(piece);
    }
    Ok(bytes)
}

fn update(card: &mut Interpreter, offset: usize, bytes: &[u8], most: usize) -> Result<()> {
    for (at, piece) in (offset..).step_by(most).zip(bytes.chunks(most)) {
        card.command(&binary(0xD6, at, &with_length(piece)?)?)?
            .context("cannot write the tag's file")?;
    }
    Ok(())
}

impl File {
    /// Selects it.
    pub fn open(card: &mut Interpreter) -> Result<Self> {
        let p2 = select_application(card)?.context(NOT_FORMATTED)?;
        select_file(card, p2, CONTAINER)?;
        let mut container = read(card, 0..CONTAINER_LEN, CONTAINER_LEN)?;
        let prefix = match container[7] {
            0x04 => 2,
            0x06 => 4,
            _ => bail!("the tag's capability container names no NDEF file"),
        };
        container.extend(read(
            card,
            CONTAINER_LEN..CONTAINER_LEN + prefix - 2,
            CONTAINER_LEN,
        )?);
        let mut rest = &container[3..];
        let [max_read, max_write] =
            [(); 2].map(|()| usize::from(rest.get_u16()).clamp(1, MAX_PIECE));
        rest.advance(2);
        let (id, size) = (
            rest.get_u16().to_be_bytes(),
            usize::try_from(rest.get_uint(prefix))?,
        );
        ensure!(
            size >= prefix,
            "the tag's NDEF file has no room for a message"
        );
        select_file(card, p2, id)?;
        Ok(Self {
            size: size.min(MAX_FILE_LEN),
            prefix,
            max_read,
            max_write,
            is_writable: rest[1] == 0,
        })
    }

    pub fn read(&self, card: &mut Interpreter) -> Result<Vec<u8>> {
        let len = usize::try_from(
            (&read(card, 0..self.prefix, self.max_read)?[..]).get_uint(self.prefix),
        )?;
        ensure!(
            len <= self.size - self.prefix,
            "the message is said to be longer than the tag, or than 32 KiB"
        );
        read(card, self.prefix..self.prefix + len, self.max_read)
    }

    /// The length is first set to zero, and gets its value last.
    pub fn write(&self, card: &mut Interpreter, message: &[u8]) -> Result<()> {
        let (len, room) = (message.len(), self.size - self.prefix);
        ensure!(self.is_writable, "the tag is marked as read-only");
        ensure!(
            len <= room,
            "the message has {len} bytes, and the tag has room for {room}; nothing was written"
        );
        update(card, 0, &[0; 4][..self.prefix], self.prefix)?;
        update(card, self.prefix, message, self.max_write)?;
        let found = read(card, self.prefix..self.prefix + len, self.max_read)?;
        ensure!(
            found == message,
            "the message does not read back, so the tag was left empty"
        );
        update(
            card,
            0,
            &u32::try_from(len)?.to_be_bytes()[4 - self.prefix..],
            self.prefix,
        )
    }
}

/// A format that was cut short has left none, or one of zeros.
fn has_container(card: &mut Interpreter, p2: u8) -> Result<bool> {
    let is_there = card.command(&select_apdu(p2, CONTAINER))?.is_ok();
    Ok(is_there && read(card, 0..CONTAINER_LEN, CONTAINER_LEN)? != [0; CONTAINER_LEN])
}

/// Of the cards without the application, only a DESFire as it leaves the factory lets anyone make it.
pub fn format(card: &mut Interpreter, force: Force) -> Result<()> {
    const AID: [u8; 3] = [0x01, 0x00, 0x00];
    const MESSAGE: [u8; 2] = [0xE1, 0x04];
    let existing = select_application(card)?;
    if let Some(p2) = existing
        && has_container(card, p2)?
    {
        return File::open(card)?.write(card, &[]);
    }
    let version = Version::ask(card)?.filter(Version::has_iso_files);
    version.context("of the smart cards without an NDEF application, only a DESFire EV1 or later can be given one")?;
    ensure!(
        force == Force::Yes,
        "formatting takes most of the card's free memory until the card is wiped; --force does it"
    );
    card.desfire(0x5A, &[0; 3])?;
    let free = card.desfire(0x6E, &[])?;
    let free = usize::try_from((&free[..]).try_get_uint_le(3)?)?;
    // The application, its key and the container need some, and files grow by 32 bytes.
    let size = u16::try_from(free.saturating_sub(256).min(MAX_FILE_LEN - 32) / 32 * 32)?;
    ensure!(size > 0 || existing.is_some(), "the card is full");
    // Anyone may read and write both files. Only the application's key can change that.
    let file = |number: u8, [id_high, id_low]: [u8; 2], len: [u8; 2]| {
        [number, id_low, id_high, 0, 0xE0, 0xEE, len[1], len[0], 0]
    };
    let application = [&AID[..], &[0x0F, 0x21, 0x10, 0xE1], &APPLICATION].concat();
    if existing.is_none() {
        card.desfire(0xCA, &application)
            .context("cannot make the application, which may need the card's master key")?;
    }
    card.desfire(0x5A, &AID)?;
    let files = card.desfire(0x6F, &[])?;
    if !files.contains(&1) {
        card.desfire(0xCD, &file(1, CONTAINER, [0, 15]))?;
    }
    if !files.contains(&2) {
        ensure!(size > 0, "the card is full");
        card.desfire(0xCD, &file(2, MESSAGE, size.to_be_bytes()))?;
    }
    // Its type, its way of communication, its access rights and its size.
    let [0, _, _, _, low, high, 0, ..] = card.desfire(0xF5, &[2])?[..] else {
        bail!("the card's NDEF application has a file of another kind")
    };
    card.desfire(0x3D, &[2, 0, 0, 0, 2, 0, 0, 0, 0])?;
    let container = [
        0, 15, 0x20, 0, 0x3B, 0, 0x34, 0x04, 6, MESSAGE[0], MESSAGE[1], high, low, 0, 0,
    ];
    card.desfire(0x3D, &[&[1, 0, 0, 0, 15, 0, 0], &container[..]].concat())
        .map(drop)
}
