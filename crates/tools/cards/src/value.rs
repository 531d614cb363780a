//! MIFARE Classic's value blocks.

use anyhow::{Context, Result, bail, ensure};

use super::classic::{KeyType, Sector, Step, Value};
use super::dialect::Arithmetic;
use super::instruction::{ENVELOPE, VALUE};
use super::interpreter::{Interpreter, Outcome, Refusal, with_length};
use super::memory::Memory;
use super::status::READER_CLASS;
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

impl Interpreter<'_> {
    /// Works on a value block with the key that was last accepted, and puts the result in `to`.
    fn step_value(
        &mut self,
        block: usize,
        to: usize,
        key_type: KeyType,
        step: Step,
    ) -> Result<Outcome<()>> {
        let (block, to) = (u8::try_from(block)?, u8::try_from(to)?);
        let (opcode, tag, amount) = match step {
            Step::Increment(amount) => (0xC1, 0xA0, amount),
            Step::Decrement(amount) => (0xC0, 0xA1, amount),
            Step::Copy => (0xC2, 0, 0),
        };
        let destination = &[to][..usize::from(to != block)];
        let apdu = match self.dialect.arithmetic {
            Arithmetic::ValueInstruction => {
                let key = match self.carried_key {
                    Some(key) => key.0.to_vec(),
                    None => vec![key_type.code(), self.key_index],
                };
                let data = [&amount.to_be_bytes(), &key[..], destination].concat();
                [
                    &[READER_CLASS, VALUE, opcode, block][..],
                    &with_length(&data)?,
                ]
                .concat()
            }
            Arithmetic::Envelope if to == block && step != Step::Copy => [
                &[READER_CLASS, ENVELOPE, 0, 3, 11][..],
                &[tag, 9, 0x80, 1, block, 0x81, 4],
                &amount.to_le_bytes(),
            ]
            .concat(),
            _ => bail!(
                "a {} reader cannot {}; use `value get` and `value set`",
                self.dialect.name,
                if to == block {
                    "increment or decrement"
                } else {
                    "move a value to another block"
                }
            ),
        };
        Ok(self.command(&apdu)?.map(drop))
    }
}
