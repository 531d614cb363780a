//! The APDUs that a reader translates for a storage card, in its dialect.

use std::cell::Cell;
use std::fmt;
use std::rc::Rc;

use anyhow::{Context, Result};

use super::Channel;
use super::classic::Key;
use super::dialect::{Dialect, KeyPath, SPRINGCARD};
use super::instruction::*;
use super::status::{READER_CLASS, StatusWord};

/// Why the card or the reader said no. The connection is still good.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

pub type Outcome<T> = Result<T, Refusal>;

/// ENCAPSULATE with ISO 14443-3 A, waiting 125 ms.
const TYPE_A_FRAME: usize = 0x0108;

/// What the secrets of a command have left in the card and the reader.
#[derive(Debug, Default)]
pub struct Leftovers {
    /// A block of the MIFARE Classic sector that may be open.
    pub(super) open_block: Cell<Option<usize>>,
    /// Whether the card may have accepted a password, a 3DES key or a PIN.
    pub(super) is_unlocked: Cell<bool>,
    /// The length of our key in the reader's volatile slot, for key A and for key B.
    pub(super) loaded_keys: [Cell<Option<usize>>; 2],
}

impl Leftovers {
    /// Whether one of our keys may still be in the reader's volatile slot.
    pub fn has_a_key(&self) -> bool {
        self.loaded_keys.iter().any(|len| len.get().is_some())
    }
}

pub struct Interpreter<'a> {
    pub(super) channel: &'a mut dyn Channel,
    pub dialect: &'a Dialect,
    /// The card has refused something, and must be reset before it listens again.
    halted: bool,
    /// The dialect's, until the reader turns out not to have it.
    pub(super) key_path: KeyPath,
    /// The key that each MIFARE Classic command carries. Without one, the sector is open already.
    pub(super) carried_key: Option<Key>,
    /// The index of the reader's key that was last used.
    pub(super) key_index: u8,
    /// It is shared with the interpreters that this one lends.
    pub leftovers: Rc<Leftovers>,
}

impl fmt::Debug for Interpreter<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Interpreter({})", self.dialect.name)
    }
}

pub(super) fn addressed(instruction: u8, block: usize, body: &[u8]) -> Result<Vec<u8>> {
    let [high, low] = u16::try_from(block)?.to_be_bytes();
    Ok([&[READER_CLASS, instruction, high, low], body].concat())
}

fn type_a_apdu(frame: &[u8]) -> Result<Vec<u8>> {
    addressed(ENCAPSULATE, TYPE_A_FRAME, &with_length(frame)?)
}

pub(super) fn with_length(data: &[u8]) -> Result<Vec<u8>> {
    Ok([&[u8::try_from(data.len())?], data].concat())
}

impl<'a> Interpreter<'a> {
    pub fn new(channel: &'a mut dyn Channel, dialect: &'a Dialect) -> Self {
        Self {
            channel,
            dialect,
            halted: false,
            key_path: dialect.key_path,
            carried_key: None,
            key_index: 0,
            leftovers: Rc::default(),
        }
    }

    /// For a `Memory`, which keeps its interpreter.
    pub fn lend(&mut self) -> Interpreter<'_> {
        Interpreter {
            channel: self.channel,
            leftovers: Rc::clone(&self.leftovers),
            ..*self
        }
    }

    pub(super) fn exchange(&mut self, apdu: &[u8]) -> Result<(Vec<u8>, StatusWord)> {
        if std::mem::take(&mut self.halted) {
            self.channel.reset()?;
        }
        let response = self.channel.transmit(apdu)?;
        let (data, status) = StatusWord::split(&response)?;
        Ok((data.to_vec(), status))
    }

    pub(super) fn refusal(&mut self, apdu: &[u8], status: StatusWord) -> Refusal {
        self.halted = self.dialect.reset_after_refusal;
        Refusal(format!("{} ({status})", status.explain(apdu, self.dialect)))
    }

    pub(super) fn command(&mut self, apdu: &[u8]) -> Result<Outcome<Vec<u8>>> {
        Ok(match self.exchange(apdu)? {
            (data, StatusWord::OK) => Ok(data),
            (_, status) => Err(self.refusal(apdu, status)),
        })
    }

    pub(super) fn get_data(&mut self, what: u16) -> Result<Option<Vec<u8>>> {
        let (data, status) = self.exchange(&addressed(GET_DATA, what.into(), &[0])?)?;
        Ok((status == StatusWord::OK && !data.is_empty()).then_some(data))
    }

    pub fn uid(&mut self) -> Result<Option<Vec<u8>>> {
        self.get_data(0x0000)
    }

    /// What the card said of itself when the coupler found it.
    pub(super) fn complete_identifier(&mut self) -> Result<Option<Vec<u8>>> {
        match self.dialect.springcard {
            true => self.get_data(0xF000),
            false => Ok(None),
        }
    }

    /// Sends one of the card's own commands.
    pub(super) fn type_a_frame(&mut self, frame: &[u8]) -> Result<Outcome<Vec<u8>>> {
        self.command(&type_a_apdu(frame)?)
    }

    /// `None` if the reader has no such command. A failure of the card's is `6F` and a code.
    pub(super) fn try_type_a_frame(&mut self, frame: &[u8]) -> Result<Option<Outcome<Vec<u8>>>> {
        let apdu = type_a_apdu(frame)?;
        Ok(match self.exchange(&apdu)? {
            (data, StatusWord::OK) => Some(Ok(data)),
            // A NAK has four bits.
            (_, status @ StatusWord(0x6F01..=0x6FFF | 0x9001..=0x9007)) => {
                Some(Err(self.refusal(&apdu, status)))
            }
            _ => None,
        })
    }

    pub(super) fn warn(&mut self, about: impl fmt::Display) {
        self.channel.warn(&about.to_string());
    }

    pub(super) fn reset(&mut self) -> Result<()> {
        self.halted = false;
        self.channel.reset()
    }

    /// The coupler's checks for the card may end an authentication.
    pub fn without_tracking<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.slot_control(0x0100)
            .context("cannot suspend card tracking")?;
        let result = work(self);
        let resumed = self.slot_control(0x0000);
        result.and_then(|it| resumed.map(|()| it))
    }

    fn slot_control(&mut self, what: u16) -> Result<()> {
        Ok(self
            .command(&addressed(SLOT_CONTROL, what.into(), &[])?)?
            .map(drop)?)
    }

    /// A smart card that also emulates a MIFARE Classic does so only while T=CL is suspended.
    pub fn without_tcl<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.dialect.require(&SPRINGCARD, "suspending T=CL")?;
        self.slot_control(0x2000).context("cannot suspend T=CL")?;
        let result = work(self);
        // A card that has been a Classic may refuse RATS until it starts afresh.
        let resumed = self.slot_control(0x2001).or_else(|_| self.channel.reset());
        result.and_then(|it| resumed.map(|()| it))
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
        self.read_bytes(block, block_len, wanted)
    }

    pub(super) fn read_apdu(&self, block: usize, length: u8) -> Result<Vec<u8>> {
        match self.carried_key {
            Some(key) => {
                let body = [with_length(&key.0)?, vec![length]].concat();
                addressed(CLASSIC_READ, block, &body)
            }
            None => addressed(READ, block, &[length]),
        }
    }

    pub(super) fn read_bytes(
        &mut self,
        block: usize,
        block_len: usize,
        wanted: usize,
    ) -> Result<Outcome<Vec<u8>>> {
        let apdu = self.read_apdu(block, u8::try_from(wanted)?)?;
        let (mut data, mut status) = self.exchange(&apdu)?;
        if let Some(length) = status.right_length() {
            (data, status) = self.exchange(&self.read_apdu(block, length)?)?;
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
        let apdu = match self.carried_key {
            Some(key) => addressed(
                CLASSIC_WRITE,
                block,
                &with_length(&[data, &key.0].concat())?,
            )?,
            None => addressed(UPDATE, block, &with_length(data)?)?,
        };
        Ok(self.command(&apdu)?.map(drop))
    }
}
