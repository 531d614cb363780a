//! An ISO 15693 tag's own commands, in SpringCard's ENCAPSULATE (PMD15305 §5.5.4).

use anyhow::{Context, Result, bail, ensure};

use super::dialect::SPRINGCARD;
use super::instruction::ENCAPSULATE;
use super::interpreter::{Interpreter, addressed, with_length};
use super::layout::Guard;

/// The coupler adds the tag's UID.
const ADDRESSED_FRAME: usize = 0x0500;
/// High data rate, addressed.
const FLAGS: u8 = 0x22;
/// Texas Instruments' tags want it for whatever writes.
const OPTION: u8 = 0x40;
const TEXAS_INSTRUMENTS: [u8; 2] = [0xE0, 0x07];
const LOCK_BLOCK: u8 = 0x22;
const GET_SYSTEM_INFORMATION: u8 = 0x2B;
const GET_SECURITY_STATUS: u8 = 0x2C;
const STATUSES_AT_ONCE: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SystemInformation {
    pub dsfid: Option<u8>,
    pub afi: Option<u8>,
    /// The block length, and the number of blocks.
    pub size: Option<(usize, usize)>,
}

impl SystemInformation {
    /// The manual does not say whether the answer keeps its leading status byte.
    pub fn parse(answer: &[u8]) -> Option<Self> {
        Self::parse_bare(answer).or_else(|| Self::parse_bare(answer.strip_prefix(&[0])?))
    }

    /// Flags, the UID, then the DSFID, AFI, memory size and chip reference, each only if its flag is set.
    fn parse_bare(answer: &[u8]) -> Option<Self> {
        let (flags, rest) = answer.split_first()?;
        let has = |bit: u8| usize::from(flags >> bit & 1);
        let at = 8 + has(0) + has(1);
        (rest.len() == at + 2 * has(2) + has(3)).then(|| Self {
            dsfid: (has(0) == 1).then(|| rest[8]),
            afi: (has(1) == 1).then(|| rest[at - 1]),
            size: (has(2) == 1).then(|| {
                (
                    usize::from(rest[at + 1] & 0x1F) + 1,
                    usize::from(rest[at]) + 1,
                )
            }),
        })
    }
}

/// A tag's two identifiers, with the commands that write them. The next command locks each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Afi = 0x27,
    Dsfid = 0x29,
}

impl Interpreter<'_> {
    fn vicinity(&mut self, flags: u8, command: &[u8]) -> Result<Vec<u8>> {
        self.dialect.require(&SPRINGCARD, "an ISO 15693 command")?;
        let frame = with_length(&[&[flags], command].concat())?;
        Ok(self.command(&addressed(ENCAPSULATE, ADDRESSED_FRAME, &frame)?)??)
    }

    /// The UID in both orders, since readers differ in that.
    fn uids(&mut self) -> Result<[Vec<u8>; 2]> {
        let uid = self.uid()?.unwrap_or_default();
        Ok([uid.iter().rev().copied().collect(), uid])
    }

    /// The blocks that this chip counts, although they are not memory. The UID names the chip, as in Proxmark3.
    pub(super) fn chip_guard(&mut self, blocks: usize) -> Result<Option<Guard>> {
        let likely = |block: usize| Some((block..block + 1, "what may be a counter"));
        Ok(self.uids()?.iter().find_map(|uid| match uid[..] {
            [0xE0, 0x04, 0x01, kind, ..] => match (kind & 0x18, kind & 0x78, blocks) {
                // ICODE SLIX2.
                (0x08, ..) => Some((79..80, "a counter that cannot be set back")),
                // ICODE DNA and NTAG 5, then ICODE 3. That they keep their counters likewise is a guess.
                (0x18, _, 64 | 128) => likely(blocks - 1),
                (_, 0x20, _) => likely(75),
                _ => None,
            },
            // Tag-it HF-I Standard and Pro.
            [0xE0, 0x07, 0xC0 | 0xC1 | 0xC4 | 0xC5, ..] => {
                Some((8..usize::MAX, "what is not the user's memory"))
            }
            _ => None,
        }))
    }

    fn vicinity_write(&mut self, command: &[u8]) -> Result<()> {
        let is_texas = self
            .uids()?
            .iter()
            .any(|uid| uid.starts_with(&TEXAS_INSTRUMENTS));
        let answer = self.vicinity(if is_texas { FLAGS | OPTION } else { FLAGS }, command)?;
        match answer[..] {
            [flags, code] if flags & 1 == 1 => bail!("the tag refuses it with error {code:02X}"),
            _ => Ok(()),
        }
    }

    /// As it is now. GET DATA has it as it was when the tag came.
    pub fn system_information(&mut self) -> Result<SystemInformation> {
        let answer = self.vicinity(FLAGS, &[GET_SYSTEM_INFORMATION])?;
        SystemInformation::parse(&answer).context("the tag's system information makes no sense")
    }

    /// Whether each of these blocks is locked.
    pub fn security_status(&mut self, blocks: std::ops::Range<usize>) -> Result<Vec<bool>> {
        let mut locked = Vec::new();
        for first in blocks.clone().step_by(STATUSES_AT_ONCE) {
            let count = STATUSES_AT_ONCE.min(blocks.end - first);
            let answer = self.vicinity(
                FLAGS,
                &[
                    GET_SECURITY_STATUS,
                    first.try_into()?,
                    (count - 1).try_into()?,
                ],
            )?;
            let statuses = answer
                .strip_prefix(&[0])
                .filter(|rest| rest.len() == count)
                .unwrap_or(&answer);
            ensure!(
                statuses.len() == count,
                "the tag does not give its blocks' security status"
            );
            locked.extend(statuses.iter().map(|status| status & 1 == 1));
        }
        Ok(locked)
    }

    /// For good. A tag refuses to lock a block again, so those are left out.
    pub fn lock_blocks(&mut self, blocks: std::ops::Range<usize>) -> Result<()> {
        let statuses = self.security_status(blocks.clone())?;
        for (block, _) in blocks.zip(statuses).filter(|(_, is_locked)| !is_locked) {
            self.vicinity_write(&[LOCK_BLOCK, block.try_into()?])
                .with_context(|| format!("cannot lock block {block}"))?;
        }
        Ok(())
    }

    pub fn write_field(&mut self, field: Field, value: u8) -> Result<()> {
        self.vicinity_write(&[field as u8, value])
    }

    /// For good.
    pub fn lock_field(&mut self, field: Field) -> Result<()> {
        self.vicinity_write(&[field as u8 + 1])
    }
}
