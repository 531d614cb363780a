//! A LEGIC tag's segments, which a TWN4 shows as files (its manual, §7).

use anyhow::{Context, Result, ensure};

use super::dialect::TWN4;
use super::instruction::UPDATE;
use super::interpreter::{Interpreter, addressed, with_length};
use super::status::StatusWord;

const MAX_PIECE: u8 = 200;
/// No LEGIC tag has more.
const MAX_LEN: usize = 8192;
/// Each segment is a folder with this one file.
const DATA_FILE: [u8; 2] = [0x00, 0x01];
const PAST_THE_END: [u16; 2] = [0x6B00, 0x6282];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Segment {
    Number(u16),
    Stamp(Vec<u8>),
}

/// What the directory says of one segment. The manual only calls it FCI, so these are ISO 7816-4's tags: a guess.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub number: Option<u16>,
    pub stamp: Option<Vec<u8>>,
}

fn collect(mut bytes: &[u8], entries: &mut Vec<Entry>) {
    while let [tag, len, rest @ ..] = bytes
        && let Some((value, after)) = rest.split_at_checked(usize::from(*len))
    {
        match (tag, entries.last_mut()) {
            (0x6F | 0x62, _) => {
                entries.push(Entry::default());
                collect(value, entries);
            }
            (0x83 | 0x86, Some(entry)) => {
                entry.number = entry
                    .number
                    .or(value.try_into().ok().map(u16::from_be_bytes))
            }
            (0x84, Some(entry)) => entry.stamp = Some(value.into()),
            _ => {}
        }
        bytes = after;
    }
}

impl Interpreter<'_> {
    fn select(&mut self, how: u8, name: &[u8]) -> Result<()> {
        self.dialect.require(&TWN4, "a LEGIC tag")?;
        let body = if name.is_empty() {
            Vec::new()
        } else {
            with_length(name)?
        };
        let selected = self.command(&[&[0x00, 0xA4, how, 0x0C], &body[..], &[0]].concat())?;
        selected.map(drop).context("cannot select the segment")
    }

    /// Also the directory's own bytes.
    pub fn legic_segments(&mut self) -> Result<(Vec<Entry>, Vec<u8>)> {
        self.select(0x00, &[])?;
        let (listing, mut entries) = (self.command(&[0x80, 0x16, 0, 0, 0])??, Vec::new());
        collect(&listing, &mut entries);
        entries.retain(|entry| *entry != Entry::default());
        Ok((entries, listing))
    }

    /// It stays selected.
    pub fn legic_read(&mut self, segment: &Segment) -> Result<Vec<u8>> {
        match segment {
            Segment::Number(number) => {
                self.select(0x08, &[number.to_be_bytes(), DATA_FILE].concat())?
            }
            Segment::Stamp(stamp) => {
                self.select(0x00, &[])?;
                self.select(0x04, stamp)?;
                self.select(0x00, &DATA_FILE)?;
            }
        }
        let (mut data, mut wanted) = (Vec::new(), MAX_PIECE);
        while wanted > 0 && data.len() < MAX_LEN {
            let apdu = [
                &[0x00, 0xB0][..],
                &u16::try_from(data.len())?.to_be_bytes(),
                &[wanted],
            ]
            .concat();
            let (piece, status) = self.exchange(&apdu)?;
            wanted = match status.right_length() {
                Some(less) if less < wanted => less,
                _ if status == StatusWord::OK && piece.len() == usize::from(MAX_PIECE) => MAX_PIECE,
                _ => {
                    let is_end = status == StatusWord::OK || PAST_THE_END.contains(&status.0);
                    ensure!(
                        is_end,
                        "cannot read the segment: {} ({status})",
                        status.explain(&apdu, self.dialect)
                    );
                    0
                }
            };
            data.extend(piece);
        }
        Ok(data)
    }

    /// Nothing is written unless all of it fits. It is read back.
    pub fn legic_write(&mut self, segment: &Segment, offset: usize, data: &[u8]) -> Result<()> {
        let (len, end) = (self.legic_read(segment)?.len(), offset + data.len());
        ensure!(
            end <= len,
            "the segment has {len} bytes, and this would end at {end}; nothing was written"
        );
        for (at, piece) in (offset..)
            .step_by(MAX_PIECE.into())
            .zip(data.chunks(MAX_PIECE.into()))
        {
            self.command(&addressed(UPDATE, at, &with_length(piece)?)?)?
                .with_context(|| format!("cannot write from byte {at} on"))?;
        }
        ensure!(
            self.legic_read(segment)?.get(offset..end) == Some(data),
            "it does not read back as written"
        );
        Ok(())
    }
}
