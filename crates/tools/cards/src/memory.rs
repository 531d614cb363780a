//! Reads the memory of any card in the table.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::classic::{self, KeyType, Keys, Sector};
use super::extent::{Extent, read_one};
use super::interpreter::{Interpreter, Outcome, Refusal};
use super::layout::{Layout, Scheme};
use super::locks::Locks;
use super::measure::measure;
use super::mirror::{Mirror, Mirroring};
use super::models::Lock;
use super::sle::Pin;
use super::type2::Clues;

/// Bytes for which the card gives zeros, whatever they hold.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hidden {
    pub bytes: Range<usize>,
    pub what: &'static str,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Contents {
    Read { data: Vec<u8>, hidden: Vec<Hidden> },
    Unreadable { why: String },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub number: usize,
    pub sector: Option<Sector>,
    pub contents: Contents,
}

#[derive(Debug, Default)]
pub struct Options<'a> {
    pub keys: Keys,
    pub pin: Option<Pin>,
    /// How many blocks the card has, if the user declares it.
    pub blocks: Option<usize>,
    pub clues: Clues<'a>,
}

#[derive(Debug)]
pub struct Memory<'a> {
    pub(super) card: Interpreter<'a>,
    pub(super) layout: &'static Layout,
    pub(super) extent: Extent,
    pub(super) locks: Locks,
    /// Until the first write: a wrong one must not be spent on a command that is then refused.
    pub(super) pin: Option<Pin>,
    pub(super) has_warned_of_mirror: bool,
}

impl<'a> Memory<'a> {
    /// Finds the card's size, and presents any password.
    pub fn open(
        mut card: Interpreter<'a>,
        layout: &'static Layout,
        Options {
            keys,
            pin,
            blocks,
            clues,
        }: Options,
    ) -> Result<Self> {
        ensure!(
            layout.scheme == Scheme::Type2 || clues.secret.is_none(),
            "only Type 2 tags have a password; nothing was sent"
        );
        ensure!(
            layout.scheme != Scheme::Classic || blocks.is_none_or(|n| n <= classic::MAX_BLOCKS),
            "no MIFARE Classic card has more than {} blocks",
            classic::MAX_BLOCKS
        );
        let extent = measure(&mut card, layout, blocks, clues)?;
        Ok(Self {
            card,
            layout,
            extent,
            locks: Locks::new(keys),
            pin,
            has_warned_of_mirror: false,
        })
    }

    pub fn blocks(&self) -> usize {
        self.extent.blocks
    }

    pub fn block_len(&self) -> usize {
        self.extent.block_len
    }

    /// Why the card may have more blocks.
    pub fn doubt(&self) -> Option<&'static str> {
        self.extent.doubt
    }

    /// A Type 2 tag's answer to GET_VERSION.
    pub fn version(&self) -> Option<&[u8]> {
        self.extent.version.as_deref()
    }

    /// The chip, where the tag tells more than its ATR.
    pub fn model(&self) -> Option<&'static str> {
        self.extent.model.map(|model| model.name)
    }

    pub fn mirror(&self) -> Option<&Mirror> {
        match &self.extent.mirroring {
            Mirroring::On(mirror) => Some(mirror),
            Mirroring::Off | Mirroring::Unknown => None,
        }
    }

    pub fn sector_of(&self, block: usize) -> Option<Sector> {
        (self.layout.scheme == Scheme::Classic).then(|| Sector::of(block))
    }

    pub(super) fn check_range(&self, range: &Range<usize>) -> Result<()> {
        ensure!(
            range.end <= self.blocks() && range.start < self.blocks(),
            "there is no block {}: this card's last is {}",
            range.start.max(self.blocks()),
            self.blocks() - 1
        );
        Ok(())
    }

    /// Returns every block of the range, readable or not. `progress` is told
    /// how many are done.
    pub fn read(
        &mut self,
        range: Range<usize>,
        mut progress: impl FnMut(usize),
    ) -> Result<Vec<Block>> {
        self.check_range(&range)?;
        let mut blocks = Vec::new();
        // One bad block spoils a whole burst, which is then read block by block.
        let mut singly_until = 0;
        let burst_end = self.readable_end(&range)?;
        while blocks.len() < range.len() {
            let at = range.start + blocks.len();
            // A burst stays in its sector, and a trailer goes alone.
            let end = self.sector_of(at).map_or(burst_end, Sector::trailer);
            let count = match at < singly_until {
                true => 1,
                false => end
                    .min(range.end)
                    .saturating_sub(at)
                    .clamp(1, self.layout.burst),
            };
            match self.fetch(at, count)? {
                Ok(data) => {
                    for (number, data) in (at..).zip(data.chunks(self.block_len())) {
                        let contents = self.complete(number, data.to_vec())?;
                        blocks.push(self.block(number, contents));
                    }
                }
                Err(_) if count > 1 => singly_until = at + count,
                Err(Refusal(why)) => blocks.push(self.block(at, Contents::Unreadable { why })),
            }
            progress(blocks.len());
        }
        Ok(blocks)
    }

    /// A Type 2 tag that is known by its version has not been tried for protected pages yet.
    fn readable_end(&mut self, range: &Range<usize>) -> Result<usize> {
        let end = self.extent.burst_end.min(range.end);
        let is_whole = self.extent.model.is_none()
            || end <= range.start + 1
            || self.fetch(end - 1, 1)?.is_ok();
        Ok(if is_whole { end } else { 0 })
    }

    fn block(&self, number: usize, contents: Contents) -> Block {
        Block {
            number,
            sector: self.sector_of(number),
            contents,
        }
    }

    /// At least one block, and at most `count`.
    pub(super) fn fetch(&mut self, at: usize, count: usize) -> Result<Outcome<Vec<u8>>> {
        self.card.channel.check_interruption()?;
        let (len, card) = (self.block_len(), &mut self.card);
        match self.layout.scheme {
            Scheme::Classic => {
                let read = |card: &mut Interpreter, _| card.read(at, len, count);
                self.locks.attempt(card, Sector::of(at), read)
            }
            // SpringCard's two manuals agree on no other way to read these.
            Scheme::Type1 if card.dialect.springcard => Ok(card.read_natural(0)?.and_then(|all| {
                // Two header bytes may precede the memory.
                let memory = &all[if all.len() == 122 { 2 } else { 0 }..];
                let short = || Refusal(format!("the reader gave only {} bytes", all.len()));
                Ok(memory.get(at..at + count).ok_or_else(short)?.to_vec())
            })),
            Scheme::Contact => card.read_bytes(at, len, count),
            _ if count == 1 => read_one(card, at, len),
            _ => card.read(at, len, count),
        }
    }

    /// Puts the keys that are known into a trailer, as libnfc does, and says
    /// what stays hidden.
    fn complete(&mut self, number: usize, mut data: Vec<u8>) -> Result<Contents> {
        let mut hidden = Vec::new();
        if let Some(sector) = self.sector_of(number).filter(|s| s.trailer() == number) {
            let access = classic::Access::of(&data);
            let shows_key_b = access.is_some_and(classic::Access::shows_key_b);
            for key_type in KeyType::BOTH {
                if key_type == KeyType::B && shows_key_b {
                    continue;
                }
                let (bytes, what) = (key_type.place(), key_type.name());
                match self
                    .locks
                    .reveal(&mut self.card, sector, access, key_type)?
                {
                    Some(key) => data[bytes].copy_from_slice(&key.0),
                    None => hidden.push(Hidden { bytes, what }),
                }
            }
        }
        if let Some(Lock::Password(settings)) = self.extent.model.map(|model| model.lock) {
            hidden.extend(match number.wrapping_sub(settings) {
                2 => Some(Hidden {
                    bytes: 0..4,
                    what: "password",
                }),
                3 => Some(Hidden {
                    bytes: 0..2,
                    what: "password acknowledgement",
                }),
                _ => None,
            });
        }
        Ok(Contents::Read { data, hidden })
    }
}
