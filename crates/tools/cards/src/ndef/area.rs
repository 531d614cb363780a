//! A message in a storage card's TLVs.
//!
//! A block is the most that a card writes at once. So the length is first set to
//! zero, and gets its value last: whenever the card leaves, the message is whole or empty.

use std::collections::{BTreeMap, btree_map};

use anyhow::{Context, Result, bail, ensure};

use super::after_undoing;
use super::content::survives;
use crate::memory::Memory;
use crate::tlv::{self, Scan};

/// A data area, as bytes from zero on.
pub struct Area<'m, 'a> {
    memory: &'m mut Memory<'a>,
    /// Its blocks, in order. On a Type 2 or 5 tag these begin with block 0, since control TLVs count from there.
    blocks: Vec<usize>,
    start: usize,
    end: usize,
    known: BTreeMap<usize, Vec<u8>>,
    /// The number and the old bytes of each block that was written, in order.
    undo: Vec<(usize, Vec<u8>)>,
}

impl<'m, 'a> Area<'m, 'a> {
    pub fn new(
        memory: &'m mut Memory<'a>,
        blocks: Vec<usize>,
        bytes: std::ops::Range<usize>,
    ) -> Self {
        let end = bytes.end.min(blocks.len() * memory.block_len());
        Self {
            memory,
            blocks,
            start: bytes.start,
            end,
            known: BTreeMap::new(),
            undo: Vec::new(),
        }
    }

    fn block(&mut self, index: usize) -> Result<&mut Vec<u8>> {
        let number = self.blocks[index];
        Ok(match self.known.entry(index) {
            btree_map::Entry::Occupied(entry) => entry.into_mut(),
            btree_map::Entry::Vacant(entry) => entry.insert(
                self.memory
                    .fetch(number, 1)?
                    .with_context(|| format!("cannot read block {number}"))?,
            ),
        })
    }

    pub fn byte(&mut self, at: usize) -> Result<u8> {
        let len = self.memory.block_len();
        Ok(self.block(at / len)?[at % len])
    }

    fn scan(&mut self) -> Result<Scan> {
        tlv::scan(self.start..self.end, |at| self.byte(at))
    }

    /// The message, and the control TLVs that some tags have right behind it.
    fn contents(&mut self, scan: &Scan) -> Result<(Vec<u8>, Vec<u8>)> {
        let mut bytes = scan
            .places(scan.start + 1, self.end)
            .map(|at| self.byte(at));
        let len = tlv::read_length(&mut bytes)?;
        let message = bytes
            .by_ref()
            .take(len.unwrap_or(0))
            .collect::<Result<Vec<u8>>>()?;
        ensure!(
            len == Some(message.len()),
            "the message is said to be longer than the tag"
        );
        let mut controls = Vec::new();
        while let Some(tag) = bytes
            .next()
            .transpose()?
            .filter(|tag| tlv::is_control(*tag))
            && let rest @ [3, _, _, _] = &bytes.by_ref().take(4).collect::<Result<Vec<u8>>>()?[..]
        {
            controls.extend([&[tag], rest].concat());
        }
        Ok((message, controls))
    }

    pub fn read(&mut self) -> Result<Vec<u8>> {
        let scan = self.scan()?;
        match scan.has_message {
            true => Ok(self.contents(&scan)?.0),
            false => Ok(Vec::new()),
        }
    }

    pub fn write(&mut self, message: &[u8]) -> Result<()> {
        let scan = self.scan()?;
        let controls = scan
            .has_message
            .then(|| self.contents(&scan).ok())
            .flatten()
            .unwrap_or_default()
            .1;
        // No reader knows of these while it reads the message, so the message must end before their bytes.
        let behind = tlv::scan(0..controls.len(), |at| Ok(controls[at]))?.reserved;
        let ahead = behind.iter().filter(|bytes| bytes.end > scan.start);
        let end = ahead.fold(self.end, |end, bytes| end.min(bytes.start));
        let places = Vec::from_iter(scan.places(scan.start, end));
        let mut bytes = [
            &[tlv::NDEF][..],
            &tlv::length(message.len()),
            message,
            &controls,
        ]
        .concat();
        if bytes.len() > places.len() || message.len() > tlv::MAX_LEN {
            let room = places.len().saturating_sub(2 + controls.len());
            let room = if room > 254 {
                (room - 2).clamp(254, tlv::MAX_LEN)
            } else {
                room
            };
            bail!(
                "the message has {} bytes, and the tag has room for {room}; nothing was written",
                message.len()
            );
        }
        bytes.push(tlv::TERMINATOR);
        let wanted = Vec::from_iter(places.into_iter().zip(bytes));
        let header = 1 + tlv::length(message.len()).len();
        self.check_mirror(&wanted, header..header + message.len(), controls.len())?;
        if self.memory.extent.is_open {
            self.try_blocks(&wanted)?;
        }
        self.replace(&wanted).map_err(|error| {
            let undone = self.put_back();
            after_undoing(&error, &undone)
        })
    }

    /// A mirror may lie over what a record says, but not over what holds the message together.
    fn check_mirror(
        &mut self,
        wanted: &[(usize, u8)],
        message: std::ops::Range<usize>,
        controls: usize,
    ) -> Result<()> {
        let Some(mirror) = self.memory.mirror().cloned() else {
            return Ok(());
        };
        let (mut written, mut shown) = (Vec::new(), Vec::new());
        for &(at, byte) in &wanted[..message.end + controls] {
            written.push(byte);
            shown.push(if mirror.bytes.contains(&at) {
                self.byte(at)?
            } else {
                byte
            });
        }
        ensure!(
            written[..message.start] == shown[..message.start]
                && written[message.end..] == shown[message.end..]
                && survives(&written[message.clone()], &shown[message]),
            "the tag {mirror}, which would make this message unreadable; nothing was written"
        );
        Ok(())
    }

    /// Writes what the blocks hold already. A refusal ends a Type 2 tag's authentication, so nothing could be put back after one.
    fn try_blocks(&mut self, wanted: &[(usize, u8)]) -> Result<()> {
        let len = self.memory.block_len();
        for run in wanted.chunk_by(|a, b| a.0 / len == b.0 / len) {
            let (number, old) = (
                self.blocks[run[0].0 / len],
                self.block(run[0].0 / len)?.clone(),
            );
            if run.iter().any(|(at, byte)| old[at % len] != *byte) {
                let taken = self.memory.card.update(number, &old)?;
                taken.with_context(|| {
                    format!("cannot write block {number}, so the message is unchanged")
                })?;
            }
        }
        Ok(())
    }

    /// Backwards through the same states, so that it too can be cut short.
    fn put_back(&mut self) -> Result<()> {
        while let Some((number, old)) = self.undo.pop() {
            if self.memory.fetch(number, 1)?.as_ref() != Ok(&old) {
                self.memory.write_block(number, &old)?;
            }
        }
        Ok(())
    }

    fn replace(&mut self, wanted: &[(usize, u8)]) -> Result<()> {
        let len = self.memory.block_len();
        if wanted[0].0 / len != wanted[wanted.len() - 1].0 / len {
            // The length first: where there was no message, the tag then still ends at the type's place.
            self.put(&[(wanted[1].0, 0)])?;
            self.put(&wanted[..1])?;
            self.put(&wanted[2..])?;
        }
        self.put(wanted)
    }

    /// Writes the blocks that change, in order.
    pub fn put(&mut self, bytes: &[(usize, u8)]) -> Result<()> {
        let len = self.memory.block_len();
        for run in bytes.chunk_by(|a, b| a.0 / len == b.0 / len) {
            let (number, block) = (self.blocks[run[0].0 / len], self.block(run[0].0 / len)?);
            let mut new = block.clone();
            run.iter().for_each(|(at, byte)| new[at % len] = *byte);
            let old = std::mem::replace(block, new.clone());
            if old != new {
                self.undo.push((number, old));
                self.memory
                    .write_block(number, &new)
                    .with_context(|| format!("cannot write block {number}"))?;
            }
        }
        Ok(())
    }
}
