//! What a coupler answers by itself: APDUs of class FF, and escapes.
//! It follows SpringCard's K663 developer's guide (PMD15305).

use std::time::Duration;

use super::card::{Answer, Card};
use crate::proto::Identity;

const CLASS_COUPLER: u8 = 0xFF;
const GET_DATA: u8 = 0xCA;
const TEST: u8 = 0xFD;

const SW_OK: [u8; 2] = [0x90, 0x00];
const SW_WRONG_LENGTH: [u8; 2] = [0x67, 0x00];

const ESCAPE_OK: u8 = 0x00;
const ESCAPE_UNKNOWN_FUNCTION: u8 = 0x64;

#[derive(Debug)]
pub struct Firmware {
    pub identity: Identity,
}

impl Firmware {
    /// The answer to an APDU for a powered card, and how long it takes to come.
    pub fn transmit(&mut self, card: &mut dyn Card, atr: &[u8], apdu: &[u8]) -> (Answer, Duration) {
        let response = match *apdu {
            [CLASS_COUPLER, TEST, p1, p2, ref body @ ..] => {
                let delay = Duration::from_secs((p2 & 0x3F).into());
                return (Answer::Now(test(p1, p2, body)), delay);
            }
            [CLASS_COUPLER, GET_DATA, p1, p2] => self.get_data(card, atr, [p1, p2], 0),
            [CLASS_COUPLER, GET_DATA, p1, p2, le] => self.get_data(card, atr, [p1, p2], le),
            [CLASS_COUPLER, GET_DATA, ..] => SW_WRONG_LENGTH.to_vec(),
            [CLASS_COUPLER, ..] => vec![0x6A, 0x81],
            _ => return (card.transmit(apdu), Duration::ZERO),
        };
        (Answer::Now(response), Duration::ZERO)
    }

    /// A status byte, then any data.
    pub fn escape(&mut self, command: &[u8]) -> Vec<u8> {
        let data = match *command {
            [0x58, 0x20, item] => self.information(item),
            [0x58, 0x21] | [0x58, 0x21, 0] => Some(b"Contactless".to_vec()),
            [0x58, 0x21, slot] if slot < self.identity.capabilities.slots => {
                Some(format!("Slot {slot}").into())
            }
            _ => None,
        };
        data.map_or(vec![ESCAPE_UNKNOWN_FUNCTION], |data| {
            [&[ESCAPE_OK], &data[..]].concat()
        })
    }

    fn information(&self, item: u8) -> Option<Vec<u8>> {
        let (identity, device) = (&self.identity, self.identity.device);
        let ids = [
            device.vendor_id.to_be_bytes(),
            device.product_id.to_be_bytes(),
        ]
        .concat();
        Some(match item {
            0x01 => identity.vendor.clone().into(),
            0x02 => identity.product.clone().into(),
            0x03 => identity.serial_number.clone().into(),
            0x04 => hex::encode_upper(ids).into(),
            0x05 => device.firmware().into(),
            0x80 => vec![identity.capabilities.slots],
            0x83 => hex::decode(&identity.serial_number).ok()?,
            0x84 => ids,
            0x85 => [&device.version.to_be_bytes()[..], &[0]].concat(),
            _ => return None,
        })
    }

    fn get_data(&self, card: &dyn Card, atr: &[u8], what: [u8; 2], le: u8) -> Vec<u8> {
        let data = match what {
            [0x00, 0x00] => Some(card.uid().to_vec()),
            [0x01, 0x00] => atr.get(4..atr.len().saturating_sub(1)).map(<[u8]>::to_vec),
            [0xFA, 0x00] => Some(atr.to_vec()),
            [0xFF, 0x00] => self.information(0x83),
            [0xFF, item @ 0x81..=0x85] => self.information(item & 0x7F),
            _ => None,
        };
        let Some(data) = data else {
            return vec![0x6B, 0x00];
        };
        match u8::try_from(data.len()).unwrap_or(u8::MAX) {
            length if le == 0 || le == length => [&data[..], &SW_OK].concat(),
            length if le < length => vec![0x6C, length],
            _ => [&data[..], &[0x62, 0x82]].concat(),
        }
    }
}

/// P1 is the length of the answer, which counts up from zero.
fn test(p1: u8, p2: u8, body: &[u8]) -> Vec<u8> {
    let le = match body {
        _ if p2 & 0xC0 != 0 => 0,
        [] => 0,
        [le] => *le,
        [lc, rest @ ..] => match rest.get(usize::from(*lc)..) {
            Some([]) => 0,
            Some([le]) => *le,
            _ => return SW_WRONG_LENGTH.to_vec(),
        },
    };
    match le {
        1.. if le > p1 => vec![0x6A, 0x82],
        1.. if le < p1 => vec![0x6C, p1],
        _ => (0..p1).chain(SW_OK).collect(),
    }
}
