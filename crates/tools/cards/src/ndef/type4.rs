//! Where a Type 4 tag keeps a message: in a file that begins with its length.

use anyhow::{Context, Result, bail, ensure};
use bytes::Buf;

use super::content::survives;
use super::{NOT_FORMATTED, after_undoing};
use crate::interpreter::{Interpreter, with_length};
use crate::mirror::Mirror;

/// Its last byte is 00 in version 1 of the mapping.
pub const APPLICATION: [u8; 7] = [0xD2, 0x76, 0x00, 0x00, 0x85, 0x01, 0x01];
pub const CONTAINER: [u8; 2] = [0xE1, 0x03];
pub const CONTAINER_LEN: usize = 15;
/// What READ BINARY and UPDATE BINARY can address.
pub const MAX_FILE_LEN: usize = 0x8000;
/// It fits every reader, the uFR's 254 bytes included.
const MAX_PIECE: usize = 240;
/// In a file's options on an NTAG 424 DNA or a DESFire EV3: reads show a UID, a counter or a MAC in it.
const MIRRORS: u8 = 0x40;
const NXP_MESSAGE_FILE: u8 = 2;

#[derive(Debug)]
pub struct File {
    size: usize,
    /// How many bytes the length takes.
    prefix: usize,
    max_read: usize,
    max_write: usize,
    write_access: u8,
}

/// The mapping's version, as far as it changes how files are selected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    First,
    Current,
}

impl Mapping {
    /// Selects the NDEF application, if there is one.
    pub fn select(card: &mut Interpreter) -> Result<Option<Self>> {
        let mut has_name = |end: &[u8]| {
            let apdu = [&[0x00, 0xA4, 0x04, 0x00, 7], &APPLICATION[..6], end].concat();
            anyhow::Ok(card.exchange(&apdu)?.1.is_success())
        };
        if has_name(&[0x01, 0x00])? {
            return Ok(Some(Self::Current));
        }
        // Every DESFire answers to the first version's name, since that is also its card level's.
        let is_first = has_name(&[0x00])? && Self::First.select_file(card, CONTAINER)?.is_ok();
        Ok(is_first.then_some(Self::First))
    }

    pub fn select_file(self, card: &mut Interpreter, [high, low]: [u8; 2]) -> Result<Result<()>> {
        let p2 = if self == Self::First { 0x00 } else { 0x0C };
        let selected = card.command(&[0x00, 0xA4, 0x00, p2, 2, high, low])?;
        let failure = || format!("cannot select file {high:02X}{low:02X}");
        Ok(selected.map(drop).with_context(failure))
    }

    /// A format that was cut short has left none, or one of zeros.
    pub fn has_container(self, card: &mut Interpreter) -> Result<bool> {
        let is_there = self.select_file(card, CONTAINER)?.is_ok();
        Ok(is_there && read(card, 0..CONTAINER_LEN, CONTAINER_LEN)? != [0; CONTAINER_LEN])
    }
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

pub fn update(card: &mut Interpreter, offset: usize, bytes: &[u8], most: usize) -> Result<()> {
    for (at, piece) in (offset..).step_by(most).zip(bytes.chunks(most)) {
        card.command(&binary(0xD6, at, &with_length(piece)?)?)?
            .context("cannot write the tag's file")?;
    }
    Ok(())
}

impl File {
    /// Selects it.
    pub fn open(card: &mut Interpreter) -> Result<Self> {
        let mapping = Mapping::select(card)?.context(NOT_FORMATTED)?;
        mapping
            .select_file(card, CONTAINER)?
            .context(NOT_FORMATTED)?;
        let mut container = read(card, 0..CONTAINER_LEN, CONTAINER_LEN)?;
        ensure!(container != [0; CONTAINER_LEN], NOT_FORMATTED);
        let (major, minor) = (container[2] >> 4, container[2] & 0x0F);
        ensure!(
            (1..=3).contains(&major),
            "the tag's capability container has version {major}.{minor}, not 1 to 3"
        );
        let prefix = match container[7..] {
            [0x04, 6, ..] if container[9..11] != CONTAINER => 2,
            [0x06, 8, ..] if container[9..11] != CONTAINER => 4,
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
        mapping.select_file(card, id)??;
        Ok(Self {
            size: size.min(MAX_FILE_LEN),
            prefix,
            max_read,
            max_write,
            write_access: rest[1],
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
        self.body(card, len)
    }

    /// The length is first set to zero, and gets its value last.
    pub fn write(&self, card: &mut Interpreter, message: &[u8]) -> Result<()> {
        let (len, room) = (message.len(), self.size - self.prefix);
        match self.write_access {
            0x00 => {}
            0x80..=0xFE => bail!("writing this tag needs a key, which this program does not use"),
            _ => bail!("the tag is marked as read-only"),
        }
        ensure!(
            len <= room,
            "the message has {len} bytes, and the tag has room for {room}; nothing was written"
        );
        let old_prefix = read(card, 0..self.prefix, self.max_read)?;
        let old_len = usize::try_from((&old_prefix[..]).get_uint(self.prefix))?;
        let old = self.body(card, old_len.min(len))?;
        let empty = &[0; 4][..self.prefix];
        update(card, 0, empty, self.prefix)?;
        let prefix = &u32::try_from(len)?.to_be_bytes()[4 - self.prefix..];
        let written = update(card, self.prefix, message, self.max_write)
            .and_then(|()| self.verify(card, message))
            .and_then(|()| update(card, 0, prefix, self.prefix));
        written.map_err(|error| {
            let undone = [(0, empty), (self.prefix, &old), (0, &old_prefix)]
                .into_iter()
                .try_for_each(|(at, bytes)| {
                    update(card, at, bytes, self.max_write.max(self.prefix))
                });
            after_undoing(&error, &undone)
        })
    }

    fn body(&self, card: &mut Interpreter, len: usize) -> Result<Vec<u8>> {
        read(card, self.prefix..self.prefix + len, self.max_read)
    }

    fn verify(&self, card: &mut Interpreter, message: &[u8]) -> Result<()> {
        let shown = self.body(card, message.len())?;
        if shown == message {
            return Ok(());
        }
        let mirrors = |settings: Vec<u8>| settings.get(1).is_some_and(|it| it & MIRRORS != 0);
        ensure!(
            Mirror::could_explain(message, &shown)
                && card.file_settings(NXP_MESSAGE_FILE)?.is_some_and(mirrors),
            "the message does not read back"
        );
        ensure!(
            survives(message, &shown),
            "the tag mirrors data of its own over a record's header"
        );
        card.warn("the tag mirrors data of its own over a part of the message; `card ndef read` shows the result");
        Ok(())
    }
}
