//! Writes to a card's memory, after checking that nothing is destroyed by mistake.

use anyhow::{Context, Result, bail, ensure};

use super::classic::{Access, Key, KeyType, Sector};
use super::interpreter::Interpreter;
use super::layout::Scheme;
use super::memory::Memory;
use super::mirror::{Mirror, Mirroring};
use crate::text::spaced_hex;

/// Whether the user accepts writes that may be final.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Force {
    No,
    Yes,
}

impl Memory<'_> {
    /// Writes whole blocks and reads them back. All are checked before the first is written.
    pub fn write(&mut self, start: usize, data: &[u8], force: Force) -> Result<usize> {
        let len = self.block_len();
        ensure!(
            self.layout.scheme != Scheme::ReadOnly,
            "readers cannot write to an {} card",
            self.layout.name
        );
        ensure!(
            !data.is_empty() && data.len().is_multiple_of(len),
            "this card's blocks have {len} bytes, and the data has {}: give whole blocks",
            data.len()
        );
        let count = data.len() / len;
        self.check_range(&(start..start + count))
            .context("nothing was written")?;
        for (block, data) in (start..).zip(data.chunks(len)) {
            self.check(block, data, force)?;
        }
        for (block, data) in (start..).zip(data.chunks(len)) {
            self.write_block(block, data)
                .with_context(|| match block - start {
                    0 => format!("cannot write block {block}"),
                    done => {
                        format!("cannot write block {block}, after writing the {done} before it")
                    }
                })?;
        }
        Ok(count)
    }

    pub(super) fn trailer_of(&self, block: usize) -> Option<Sector> {
        self.sector_of(block).filter(|s| s.trailer() == block)
    }

    /// What the block holds, if that is more than the user's data.
    pub(super) fn special(&self, block: usize) -> Option<&'static str> {
        let mut guards = self.layout.guards.iter().chain(&self.extent.guard);
        match guards.find(|(blocks, _)| blocks.contains(&block)) {
            Some((_, what)) => Some(what),
            None if self.trailer_of(block).is_some() => Some("its sector's keys and access bits"),
            None if block >= self.extent.user_end => Some(match self.extent.model {
                Some(_) => "lock bytes or settings",
                None => "lock bytes or settings, for all that is known of this tag",
            }),
            None => self
                .is_reserved(block)
                .then_some("bytes that a control TLV reserves"),
        }
    }

    fn is_reserved(&self, block: usize) -> bool {
        let (start, len) = (block * self.block_len(), self.block_len());
        self.extent
            .reserved
            .iter()
            .any(|bytes| bytes.start < start + len && start < bytes.end)
    }

    pub(super) fn check(&self, block: usize, data: &[u8], force: Force) -> Result<()> {
        if let Some(sector) = self.trailer_of(block) {
            ensure!(
                Access::of(data).is_some(),
                "the access bits {} for block {block} contradict their inverted copy, and would \
                 destroy {sector}; not even --force writes them",
                spaced_hex(&data[Access::PLACE])
            );
        }
        match self.special(block) {
            Some(what) if force == Force::No => bail!(
                "block {block} holds {what}, so a write may be final; --force writes it anyway"
            ),
            _ => Ok(()),
        }
    }

    pub(super) fn write_block(&mut self, block: usize, data: &[u8]) -> Result<()> {
        if let Some(pin) = self.pin.take() {
            self.card.verify_pin(pin)?;
        }
        let update = |card: &mut Interpreter, _| card.update(block, data);
        match self.sector_of(block) {
            Some(sector) => self.locks.attempt(&mut self.card, sector, update)??,
            None => self.card.update(block, data)??,
        }
        if let Some(sector) = self.trailer_of(block) {
            return self.verify_trailer(sector, data);
        }
        // Lock bits only accumulate and keys read as zeros, so those cannot be compared.
        if self.special(block).is_none() {
            let found = self.fetch(block, 1)?;
            let found = found.context("the card took it, but it cannot be read back")?;
            self.compare(block, data, &found)?;
        }
        Ok(())
    }

    /// What lies under a mirror is stored, but cannot be read.
    fn compare(&mut self, block: usize, written: &[u8], found: &[u8]) -> Result<()> {
        let warning = match &self.extent.mirroring {
            _ if found == written => return Ok(()),
            Mirroring::On(mirror) if mirror.hides_difference(block, written, found) => {
                format!("the tag {mirror}, so readers see that in place of what is written there")
            }
            Mirroring::Unknown if Mirror::could_explain(written, found) => format!(
                "block {block} reads back as {}; that the tag mirrors its UID or counter from there on is a guess, \
                 since its settings are not known",
                spaced_hex(found)
            ),
            _ => bail!("it reads back as {}", spaced_hex(found)),
        };
        if !std::mem::replace(&mut self.has_warned_of_mirror, true) {
            self.card.warn(warning);
        }
        Ok(())
    }

    /// A card accepts a trailer even if it may change only a part of it.
    fn verify_trailer(&mut self, sector: Sector, written: &[u8]) -> Result<()> {
        let kept = |what| format!("the card kept the old {what}, which its access bits protect");
        let (card, trailer) = (&mut self.card, sector.trailer());
        self.locks.forget(sector);
        let opens = |card: &mut Interpreter, key_type| {
            card.authenticate(trailer, key_type, Key::in_trailer(written, key_type))
        };
        ensure!(opens(card, KeyType::A)?, kept("key A"));
        let found = card.read(trailer, written.len(), 1)??;
        ensure!(
            found[Access::PLACE] == written[Access::PLACE],
            kept("access bits")
        );
        let general = Access::PLACE.end;
        ensure!(
            found[general] == written[general],
            kept("general purpose byte")
        );
        let key_b = KeyType::B.place();
        let same = match Access::of(&found).is_some_and(|bits| bits.shows_key_b()) {
            true => found[key_b.clone()] == written[key_b],
            false => opens(card, KeyType::B)?,
        };
        ensure!(same, kept("key B"));
        Ok(())
    }
}
