//! An SLE 4442's PIN and protection memory, in a TWN4's contact slot (its manual, §6.3).

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::dialect::TWN4;
use super::interpreter::{Interpreter, addressed, with_length};

const VERIFY: u8 = 0x20;
const CHANGE_PIN: u8 = 0x24;
const READ_PROTECTION: u8 = 0xB2;
const WRITE_PROTECTION: u8 = 0xD2;
/// Only these first bytes can be protected.
pub const PROTECTABLE: usize = 32;
/// The bits of the bytes that the maker protects, if any.
const ANSWER_TO_RESET: u32 = 0x0F;

pub type Pin = [u8; 3];

impl Interpreter<'_> {
    fn sle(&mut self, instruction: u8, data: &[u8]) -> Result<Vec<u8>> {
        self.dialect.require(&TWN4, "a contact memory card")?;
        let body = if data.is_empty() {
            Vec::new()
        } else {
            with_length(data)?
        };
        Ok(self.command(&addressed(instruction, 0, &[&body[..], &[0]].concat())?)??)
    }

    /// Once: three failures in a row end all writing for good.
    pub(super) fn verify_pin(&mut self, pin: Pin) -> Result<()> {
        self.leftovers.is_unlocked.set(true);
        self.sle(VERIFY, &pin)
            .map(drop)
            .context("the PIN was not accepted")
    }

    pub fn change_pin(&mut self, old: Pin, new: Pin) -> Result<()> {
        self.verify_pin(old)?;
        self.sle(CHANGE_PIN, &new)
            .map(drop)
            .context("cannot change the PIN")
    }

    /// A bit for each byte, set if it is protected. The chip has it the other way round.
    pub fn protection(&mut self) -> Result<u32> {
        match self.sle(READ_PROTECTION, &[])?.try_into() {
            Ok(bytes) => Ok(!u32::from_le_bytes(bytes)),
            Err(_) => bail!("the card's protection memory does not have four bytes"),
        }
    }

    /// For good. That the memory is written as it is read is a guess.
    pub fn protect_bytes(&mut self, pin: Pin, bytes: Range<usize>) -> Result<()> {
        ensure!(
            bytes.end <= PROTECTABLE,
            "only bytes 0 to {} can be protected",
            PROTECTABLE - 1
        );
        let found = self.protection()?;
        // Any other order or sense of the bits would show here, on a card as it is sold.
        ensure!(
            found == 0 || found & ANSWER_TO_RESET == ANSWER_TO_RESET,
            "the protection memory has bytes 0 to 3 free and others not, so its bits may not mean what \
             this program takes them for; nothing was written"
        );
        let wanted = bytes.fold(found, |bits, byte| bits | 1 << byte);
        if wanted == found {
            return Ok(());
        }
        self.verify_pin(pin)?;
        self.sle(WRITE_PROTECTION, &(!wanted).to_le_bytes())?;
        ensure!(
            self.protection()? == wanted,
            "the card's protection memory does not read back as written"
        );
        Ok(())
    }
}
