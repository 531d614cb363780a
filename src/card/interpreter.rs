//! The APDUs that a reader translates for a storage card, in its dialect.

use std::fmt;

use anyhow::{Context, Result, bail, ensure};

use super::Channel;
use super::classic::{Key, KeyType, Step};
use super::dialect::{Arithmetic, Dialect};
use super::instruction::*;
use super::status::{READER_CLASS, StatusWord};

/// Why the card or the reader said no. The connection is still good.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

pub type Outcome<T> = Result<T, Refusal>;

pub struct Interpreter<'a> {
    channel: &'a mut dyn Channel,
    pub dialect: &'a Dialect,
    /// The card has refused something, and must be reset before it listens again.
    halted: bool,
}

impl fmt::Debug for Interpreter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Interpreter({})", self.dialect.name)
    }
}

fn addressed(instruction: u8, block: usize, body: &[u8]) -> Result<Vec<u8>> {
    let [high, low] = u16::try_from(block)?.to_be_bytes();
    Ok([&[READER_CLASS, instruction, high, low], body].concat())
}

fn with_length(data: &[u8]) -> Result<Vec<u8>> {
    Ok([&[u8::try_from(data.len())?], data].concat())
}

impl<'a> Interpreter<'a> {
    pub fn new(channel: &'a mut dyn Channel, dialect: &'a Dialect) -> Self {
        Self {
            channel,
            dialect,
            halted: false,
        }
    }

    fn exchange(&mut self, apdu: &[u8]) -> Result<(Vec<u8>, StatusWord)> {
        if std::mem::take(&mut self.halted) {
            self.channel.reset()?;
        }
        let response = self.channel.transmit(apdu)?;
        let (data, status) = StatusWord::split(&response)?;
        Ok((data.to_vec(), status))
    }

    fn refusal(&mut self, apdu: &[u8], status: StatusWord) -> Refusal {
        self.halted = self.dialect.reset_after_refusal;
        Refusal(format!("{} ({status})", status.explain(apdu, self.dialect)))
    }

    fn command(&mut self, apdu: &[u8]) -> Result<Outcome<Vec<u8>>> {
        Ok(match self.exchange(apdu)? {
            (data, StatusWord::OK) => Ok(data),
            (_, status) => Err(self.refusal(apdu, status)),
        })
    }

    fn get_data(&mut self, what: u8) -> Result<Option<Vec<u8>>> {
        let (data, status) = self.exchange(&[READER_CLASS, GET_DATA, what, 0, 0])?;
        Ok((status == StatusWord::OK && !data.is_empty()).then_some(data))
    }

    pub fn uid(&mut self) -> Result<Option<Vec<u8>>> {
        self.get_data(0x00)
    }

    /// What the card said of itself when the coupler found it.
    pub(super) fn complete_identifier(&mut self) -> Result<Option<Vec<u8>>> {
        match self.dialect.springcard {
            true => self.get_data(0xF0),
            false => Ok(None),
        }
    }

    /// Reads with Le = 00, which each vendor and card takes in its own way.
    pub(super) fn read_natural(&mut self, block: usize) -> Result<Outcome<Vec<u8>>> {
        self.command(&addressed(READ, block, &[0])?)
    }

    /// Reads at least one block and at most `count`.
    pub(super) fn read(
        &mut self,
        block: usize,
        block_len: usize,
        count: usize,
    ) -> Result<Outcome<Vec<u8>>> {
        let wanted = count.min(self.dialect.max_read / block_len).max(1) * block_len;
        let apdu = addressed(READ, block, &[u8::try_from(wanted)?])?;
        let (mut data, mut status) = self.exchange(&apdu)?;
        if let Some(length) = status.right_length() {
            (data, status) = self.exchange(&addressed(READ, block, &[length])?)?;
        }
        let received = data.len();
        data.truncate(wanted.min(received - received % block_len));
        Ok(match status {
            StatusWord::OK | StatusWord::END_OF_DATA if !data.is_empty() => Ok(data),
            StatusWord::OK => Err(Refusal(format!(
                "the reader gave {received} bytes for a block of {block_len}"
            ))),
            _ => Err(self.refusal(&apdu, status)),
        })
    }

    pub(super) fn update(&mut self, block: usize, data: &[u8]) -> Result<Outcome<()>> {
        let apdu = addressed(UPDATE, block, &with_length(data)?)?;
        Ok(self.command(&apdu)?.map(drop))
    }

    /// Whether the card takes the key. The key goes to volatile memory only.
    pub fn authenticate(&mut self, block: usize, key_type: KeyType, key: Key) -> Result<bool> {
        let slot = self.dialect.key_slot;
        let load_slot = match key_type {
            KeyType::A => slot,
            KeyType::B => slot + self.dialect.key_b_offset,
        };
        let hint = format!("is --dialect {} right for this reader?", self.dialect.name);
        self.command(&addressed(
            LOAD_KEY,
            load_slot.into(),
            &with_length(&key.0)?,
        )?)?
        .with_context(|| format!("cannot load a key ({hint})"))?;

        let [high, low] = u16::try_from(block)?.to_be_bytes();
        let apdu = addressed(AUTHENTICATE, 0, &[5, 1, high, low, key_type.code(), slot])?;
        let (_, status) = self.exchange(&apdu)?;
        if status == StatusWord::OK {
            return Ok(true);
        }
        let refusal = self.refusal(&apdu, status);
        ensure!(
            self.dialect.wrong_key.contains(&status.0),
            "cannot authenticate for block {block}: {refusal}"
        );
        Ok(false)
    }

    /// Changes a value block with the key that was last accepted.
    pub(super) fn step_value(
        &mut self,
        block: usize,
        key_type: KeyType,
        step: Step,
    ) -> Result<Outcome<()>> {
        let block = u8::try_from(block)?;
        let (opcode, tag, amount) = match step {
            Step::Increment(amount) => (0xC1, 0xA0, amount),
            Step::Decrement(amount) => (0xC0, 0xA1, amount),
        };
        let apdu = match self.dialect.arithmetic {
            Arithmetic::ValueInstruction => [
                &[READER_CLASS, VALUE, opcode, block, 6][..],
                &amount.to_be_bytes(),
                &[key_type.code(), self.dialect.key_slot],
            ]
            .concat(),
            Arithmetic::Envelope => [
                &[READER_CLASS, ENVELOPE, 0, 3, 11][..],
                &[tag, 9, 0x80, 1, block, 0x81, 4],
                &amount.to_le_bytes(),
            ]
            .concat(),
            Arithmetic::None => bail!(
                "a {} reader cannot increment or decrement; use `value get` and `value set`",
                self.dialect.name
            ),
        };
        Ok(self.command(&apdu)?.map(drop))
    }
}
