//! What the simulated coupler needs of a card.

use std::sync::mpsc;

use super::memory::Memory;
use super::reply::Reply;
use crate::proto::xor;

/// What a card makes of an APDU.
#[derive(Debug)]
pub enum Answer {
    Now(Vec<u8>),
    /// From a card that lives in another process. Dropping the sender is `Mute`.
    Later(mpsc::Receiver<Vec<u8>>),
    Mute,
}

pub trait Card: Send + std::fmt::Debug {
    fn uid(&self) -> &[u8];

    /// Starts the card afresh and returns its ATR, or `None` if it is mute.
    fn power_on(&mut self) -> Option<Vec<u8>>;

    /// After a power-on, a card in another process is asked for the ATR that counts.
    fn ask_for_atr(&mut self) -> Option<mpsc::Receiver<Vec<u8>>> {
        None
    }

    fn power_off(&mut self) {}

    /// An APDU that the coupler's own interpreter does not take.
    fn transmit(&mut self, apdu: &[u8]) -> Answer;

    /// A recording also holds what the coupler answered, so it is asked first.
    fn recorded(&mut self, _apdu: &[u8]) -> Option<Answer> {
        None
    }

    /// How many commands of its script it has not been sent, if it has a script.
    fn unplayed(&self) -> Option<usize> {
        None
    }

    /// For the coupler's interpreter, if this is a storage card.
    fn memory(&mut self) -> Option<&mut Memory> {
        None
    }

    /// The ATQA, low byte first, and the SAK of an ISO 14443 A card.
    fn type_a(&self) -> Option<[u8; 3]> {
        None
    }

    /// Whether it has T=CL to suspend or resume.
    fn suspend_tcl(&mut self, _suspend: bool) -> bool {
        false
    }

    /// For a card that only another vendor's reader takes: that reader's answer to an APDU of class FF.
    fn foreign(&mut self, _apdu: &[u8]) -> Option<Reply> {
        None
    }
}

/// The ATR that PC/SC part 3 makes up for a contactless card.
pub fn contactless_atr(historical: &[u8]) -> Vec<u8> {
    let count = u8::try_from(historical.len()).unwrap_or(u8::MAX).min(15);
    let mut atr = [
        &[0x3B, 0x80 | count, 0x80, 0x01],
        &historical[..count.into()],
    ]
    .concat();
    atr.push(xor(&atr[1..]));
    atr
}

/// The same for a storage card.
pub fn storage_atr(standard: u8, name: u16) -> Vec<u8> {
    let [high, low] = name.to_be_bytes();
    contactless_atr(&[
        0x80, 0x4F, 0x0C, 0xA0, 0, 0, 3, 6, standard, high, low, 0, 0, 0, 0,
    ])
}
