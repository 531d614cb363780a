//! Writes to a card's memory, after checking that nothing is destroyed by mistake.

use anyhow::{Context, Result, bail, ensure};

use super::classic::{Access, Key, KeyType, Sector, Step, Value};
use super::interpreter::{Interpreter, Refusal};
use super::layout::{Scheme, Size};
use super::memory::Memory;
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
        // Keys and lock blocks can lie past the last block that a card lets us read.
        if force == Force::No || matches!(self.layout.size, Size::Exactly(_)) {
            self.check_range(&(start..start + count))?;
        }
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

    fn trailer_of(&self, block: usize) -> Option<Sector> {
        self.sector_of(block).filter(|s| s.trailer() == block)
    }

    /// What the block holds, if that is more than the user's data.
    fn special(&self, block: usize) -> Option<&'static str> {
        let mut guards = self.layout.guards.iter();
        match guards.find(|(blocks, _)| blocks.contains(&block)) {
            Some((_, what)) => Some(what),
            None if self.trailer_of(block).is_some() => Some("its sector's keys and access bits"),
            None => (block >= self.extent.user_end).then_some("lock bytes or settings"),
        }
    }

    fn check(&self, block: usize, data: &[u8], force: Force) -> Result<()> {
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

    fn write_block(&mut self, block: usize, data: &[u8]) -> Result<()> {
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
            ensure!(found == data, "it reads back as {}", spaced_hex(&found));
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
        let key_b = KeyType::B.place();
        let same = match Access::of(&found).is_some_and(|bits| bits.shows_key_b()) {
            true => found[key_b.clone()] == written[key_b],
            false => opens(card, KeyType::B)?,
        };
        ensure!(same, kept("key B"));
        Ok(())
    }

    fn value_sector(&self, block: usize) -> Result<Sector> {
        let sector = self.sector_of(block);
        let sector = sector.context("only MIFARE Classic cards have value blocks")?;
        self.check_range(&(block..block + 1))?;
        match self.special(block) {
            Some(what) => bail!("block {block} holds {what}, and cannot hold a value"),
            None => Ok(sector),
        }
    }

    pub fn value(&mut self, block: usize) -> Result<i32> {
        self.value_sector(block)?;
        let data = self.fetch(block, 1)?;
        let data = data.with_context(|| format!("cannot read block {block}"))?;
        let value = Value::decode(&data).with_context(|| {
            format!("block {block} is no value block; `value set` makes it one")
        })?;
        Ok(value.amount)
    }

    /// Makes the block a value block.
    pub fn set_value(&mut self, block: usize, amount: i32) -> Result<()> {
        self.value_sector(block)?;
        // Applications keep the number of a backup block in the address byte.
        let old = self.fetch(block, 1)?.ok();
        let old = old.and_then(|data| Value::decode(&data));
        let address = old.map_or(u8::try_from(block)?, |old| old.address);
        self.write(block, &Value { amount, address }.encode(), Force::No)
            .map(drop)
    }

    /// Returns the new value.
    pub fn step_value(&mut self, block: usize, step: Step) -> Result<i32> {
        let (sector, before) = (self.value_sector(block)?, self.value(block)?);
        let after = step.from(before).with_context(|| {
            format!("block {block} holds {before}, and the result would not fit in 32 bits")
        })?;
        let len = self.block_len();
        let change = |card: &mut Interpreter, key_type| {
            // A try with the other key may have worked although its answer was an error.
            let now = card.read(block, len, 1)?;
            match now.map(|data| Value::decode(&data).map(|value| value.amount)) {
                Ok(Some(now)) if now == before => card.step_value(block, key_type, step),
                Ok(_) => Ok(Ok(())),
                Err(refusal) => Ok(Err(refusal)),
            }
        };
        let outcome = self.locks.attempt(&mut self.card, sector, change)?;
        let found = self.value(block).context("the value may have changed")?;
        match outcome {
            _ if found == after => Ok(found),
            Err(Refusal(why)) => bail!("cannot change block {block}, which holds {found}: {why}"),
            Ok(()) => bail!("block {block} holds {found} instead of {after}"),
        }
    }
}
