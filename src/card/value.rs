//! MIFARE Classic's value blocks.

use anyhow::{Context, Result, bail, ensure};

use super::classic::{Sector, Step, Value};
use super::interpreter::{Interpreter, Refusal};
use super::memory::Memory;
use super::write::Force;

impl Memory<'_> {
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
        self.step_value_into(block, block, step)
    }

    /// The result goes to `to`. If that is another block, this one stays as it is.
    pub fn step_value_into(&mut self, block: usize, to: usize, step: Step) -> Result<i32> {
        let sector = self.value_sector(block)?;
        ensure!(
            self.value_sector(to)? == sector,
            "blocks {block} and {to} are in different sectors"
        );
        let before = self.value(block)?;
        let after = step.from(before).with_context(|| {
            format!("block {block} holds {before}, and the result would not fit in 32 bits")
        })?;
        let len = self.block_len();
        let change = |card: &mut Interpreter, key_type| {
            // A try with the other key may have worked although its answer was an error.
            let now = card.read(block, len, 1)?;
            match now.map(|data| Value::decode(&data).map(|value| value.amount)) {
                Ok(Some(now)) if now == before => card.step_value(block, to, key_type, step),
                Ok(_) => Ok(Ok(())),
                Err(refusal) => Ok(Err(refusal)),
            }
        };
        let outcome = self.locks.attempt(&mut self.card, sector, change)?;
        let found = self.value(to).with_context(|| match &outcome {
            Err(why) if to != block => format!("cannot change block {to}: {why}"),
            _ => "the value may have changed".into(),
        })?;
        match outcome {
            _ if found == after => Ok(found),
            Err(Refusal(why)) => bail!("cannot change block {to}, which holds {found}: {why}"),
            Ok(()) => bail!("block {to} holds {found} instead of {after}"),
        }
    }
}
