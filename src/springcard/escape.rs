//! The form of escapes, and those that only ask (PMD15305 §4.3.5 and §7; PMD841P §3.4).

use anyhow::{Context, Result, ensure};

use super::Control;
use crate::card::ErrorCode;
use crate::card::dialect::SPRINGCARD;
use crate::card::status::{READER_CLASS, StatusWord};
use crate::proto::Generation;

pub(super) const CONTROL: u8 = 0x58;
pub(super) const READ_REGISTER: u8 = 0x0E;
const TEST: u8 = 0xFD;
/// In TEST's P2, for SpringCore's echo.
const ECHO: u8 = 0x80;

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
    /// SpringCore only, like the rest.
    Revision,
    FirmwareName,
    EthernetAddress,
    DeviceState,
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
        Item::Revision => [0x20, 0x06],
        Item::FirmwareName => [0x20, 0x07],
        Item::EthernetAddress => [0x20, 0x0A],
        Item::DeviceState => [0x20, 0xBF],
    };
    let bytes = ask(coupler, &[CONTROL, kind, which])?.ok();
    Ok(bytes.map(|bytes| {
        String::from_utf8_lossy(&bytes)
            .trim_end_matches(['\0', ' '])
            .into()
    }))
}

/// A lone byte is the error code of a coupler that takes no APDU as an escape.
pub(super) fn apdu_data<'a>(apdu: &[u8], answer: &'a [u8]) -> Result<&'a [u8]> {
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

/// One TEST instruction, with `size` bytes of data each way.
#[derive(Clone, Copy, Debug)]
pub struct Test {
    pub size: std::num::NonZeroU8,
    pub generation: Generation,
    /// Over a few rounds the data takes every value, those that mark frames included.
    pub round: u32,
    /// How long the coupler is to take over it, up to 63.
    pub delay_s: u8,
}

impl Test {
    fn data(self) -> impl Iterator<Item = u8> {
        let first = self.round.wrapping_mul(101).to_le_bytes()[0];
        (0..self.size.get()).map(move |i| first.wrapping_add(i))
    }

    pub fn command(self) -> Vec<u8> {
        let len = self.size.get();
        let [p1, p2] = match self.generation {
            Generation::Classic => [len, self.delay_s],
            Generation::SpringCore => [0, ECHO | self.delay_s],
        };
        let header = [READER_CLASS, TEST, p1, p2, len];
        header.into_iter().chain(self.data()).chain([len]).collect()
    }

    /// A K663's data is unspecified, so only its length and status can be wrong.
    /// Returns whether a status byte came first: the manuals leave that open for an escape.
    pub fn check(self, answer: &[u8], as_escape: bool) -> Result<bool> {
        let (data, len) = (
            apdu_data(&self.command(), answer)?,
            usize::from(self.size.get()),
        );
        let prefixed = as_escape && data.len() == len + 1 && data[0] == ErrorCode::OK.0;
        ensure!(
            data.len() == len || prefixed,
            "an answer of the wrong length"
        );
        ensure!(
            self.generation == Generation::Classic
                || data.iter().copied().skip(prefixed.into()).eq(self.data()),
            "an answer that is no echo of the command"
        );
        Ok(prefixed)
    }
}
