//! What a coupler does on command (PMD15305 §4.3.5, §4.4.2 and §7; PMD841P §3.4).

use anyhow::{Context, Result, ensure};

use super::Control;
use crate::card::ErrorCode;
use crate::card::dialect::SPRINGCARD;
use crate::card::status::{READER_CLASS, StatusWord};

pub(super) const CONTROL: u8 = 0x58;
pub(super) const READ_REGISTER: u8 = 0x0E;
const SLOT_CONTROL: u8 = 0xFB;
const TEST: u8 = 0xFD;

pub const MAX_BEEP_MS: u16 = 60_000;

/// The answer's data, or the coupler's reason to give none.
pub(super) fn ask(coupler: &mut dyn Control, command: &[u8]) -> Result<Result<Vec<u8>, ErrorCode>> {
    let answer = coupler.escape(command)?;
    let (code, data) = answer
        .split_first()
        .context("the coupler's answer is empty")?;
    Ok(match ErrorCode(*code) {
        ErrorCode::OK => Ok(data.to_vec()),
        code => Err(code),
    })
}

/// The meaning of an escape's first byte.
pub fn explain(command: &[u8], code: ErrorCode) -> &'static str {
    match (command, code) {
        ([CONTROL, READ_REGISTER, _], ErrorCode::NOT_SET) => "the register is not set",
        _ => code.meaning(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    Vendor,
    Product,
    SerialNumber,
    UsbId,
    Version,
    SlotName(u8),
}

/// `None` if this firmware does not tell.
pub fn text(coupler: &mut dyn Control, item: Item) -> Result<Option<String>> {
    let [kind, which] = match item {
        Item::Vendor => [0x20, 0x01],
        Item::Product => [0x20, 0x02],
        Item::SerialNumber => [0x20, 0x03],
        Item::UsbId => [0x20, 0x04],
        Item::Version => [0x20, 0x05],
        Item::SlotName(slot) => [0x21, slot],
    };
    let bytes = ask(coupler, &[CONTROL, kind, which])?.ok();
    Ok(bytes.map(|bytes| {
        String::from_utf8_lossy(&bytes)
            .trim_end_matches(['\0', ' '])
            .into()
    }))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Led {
    Off = 0,
    On = 1,
    Slow = 2,
    Auto = 3,
    Fast = 4,
    Heartbeat = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Red, green and, where there is one, yellow or blue.
    Leds(Led, Led, Option<Led>),
    LedsAuto,
    /// In milliseconds; zero ends a tone.
    Beep(u16),
    BeepAuto,
    StopSlot,
    StartSlot,
    FieldOff,
    FieldOn,
    FieldReset,
    SuspendTracking,
    ResumeTracking,
}

impl Action {
    fn command(self) -> Vec<u8> {
        match self {
            Self::Leds(red, green, third) => {
                let leds = [red, green].into_iter().chain(third).map(|led| led as u8);
                [CONTROL, 0x1E].into_iter().chain(leds).collect()
            }
            Self::LedsAuto => vec![CONTROL, 0x1E],
            Self::Beep(ms) => [[CONTROL, 0x1C], ms.to_be_bytes()].concat(),
            Self::BeepAuto => vec![CONTROL, 0x1C],
            Self::StopSlot => vec![CONTROL, 0x22],
            Self::StartSlot => vec![CONTROL, 0x23],
            // These are APDUs. As escapes they need no card, which a dead field cannot have.
            Self::FieldOff => vec![READER_CLASS, SLOT_CONTROL, 0x10, 0x00],
            Self::FieldOn => vec![READER_CLASS, SLOT_CONTROL, 0x10, 0x01],
            Self::FieldReset => vec![READER_CLASS, SLOT_CONTROL, 0x10, 0x02],
            Self::SuspendTracking => vec![READER_CLASS, SLOT_CONTROL, 0x01, 0x00],
            Self::ResumeTracking => vec![READER_CLASS, SLOT_CONTROL, 0x00, 0x00],
        }
    }

    pub fn run(self, coupler: &mut dyn Control) -> Result<()> {
        match &self.command()[..] {
            apdu @ [READER_CLASS, ..] => apdu_data(apdu, &coupler.escape(apdu)?).map(drop),
            command => Ok(ask(coupler, command)?.map(drop)?),
        }
    }
}

/// A lone byte is the error code of a coupler that takes no APDU as an escape.
fn apdu_data<'a>(apdu: &[u8], answer: &'a [u8]) -> Result<&'a [u8]> {
    if let [code @ 1..=0xFF] = *answer {
        return Err(ErrorCode(code).into());
    }
    let (data, status) = StatusWord::split(answer)?;
    ensure!(
        status == StatusWord::OK,
        "{} ({status})",
        status.explain(apdu, &SPRINGCARD)
    );
    Ok(data)
}

/// One TEST instruction, with this many bytes of data each way.
#[derive(Clone, Copy, Debug)]
pub struct Test(pub std::num::NonZeroU8);

impl Test {
    /// Over a few rounds the data takes every value, those that mark frames included.
    pub fn command(self, round: u32) -> Vec<u8> {
        let (len, first) = (self.0.get(), round.wrapping_mul(101).to_le_bytes()[0]);
        let data = (0..len).map(|i| first.wrapping_add(i));
        let header = [READER_CLASS, TEST, len, 0, len];
        header.into_iter().chain(data).chain([len]).collect()
    }

    /// The answer's data is unspecified, so only its length and status can be wrong.
    pub fn check(self, answer: &[u8], as_escape: bool) -> Result<()> {
        let (data, len) = (
            apdu_data(&self.command(0), answer)?,
            usize::from(self.0.get()),
        );
        // The manuals leave open whether an escape's status byte comes first.
        let prefixed = as_escape && data.len() == len + 1 && data[0] == ErrorCode::OK.0;
        ensure!(
            data.len() == len || prefixed,
            "an answer of the wrong length"
        );
        Ok(())
    }
}
