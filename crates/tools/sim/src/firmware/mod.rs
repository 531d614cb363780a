//! What a coupler answers by itself: APDUs of class FF, and escapes.
//! It follows SpringCard's K663 developer's guide (PMD15305), and `springcore` where
//! that generation differs.

mod panel;
mod springcore;
mod storage;

use std::time::Duration;

use super::card::{Answer, Card, Memory, with_status};
use crate::proto::{Framing, Generation, Identity};
pub use panel::Panel;
use panel::UNKNOWN_FUNCTION;
pub use springcore::Sequel;
use springcore::SpringCore;
use storage::Storage;

const CLASS_COUPLER: u8 = 0xFF;
const GET_DATA: u8 = 0xCA;
const READER_CONTROL: u8 = 0xF0;
const SLOT_CONTROL: u8 = 0xFB;
const TEST: u8 = 0xFD;

const SW_OK: [u8; 2] = [0x90, 0x00];
const SW_WRONG_LENGTH: [u8; 2] = [0x67, 0x00];
const SW_WRONG_PARAMETERS: [u8; 2] = [0x6B, 0x00];

const ESCAPE_OK: u8 = 0x00;

#[derive(Debug)]
pub struct Firmware {
    pub identity: Identity,
    pub panel: Panel,
    storage: Storage,
    pub springcore: Option<SpringCore>,
    /// What the last escape has left to do after its reply.
    pub sequel: Option<Sequel>,
    pub unknown_escapes: u64,
}

impl Firmware {
    pub fn new(identity: Identity, framing: Framing) -> Self {
        let mut panel = Panel::default();
        let is_springcore = identity.device.generation() == Some(Generation::SpringCore);
        Self {
            springcore: is_springcore.then(|| SpringCore::commissioned(&mut panel, framing)),
            sequel: None,
            unknown_escapes: 0,
            identity,
            panel,
            storage: Storage::default(),
        }
    }

    /// Forgets all but the non-volatile registers.
    pub fn restart(&mut self) {
        self.panel.restart();
        self.storage.restart();
        if let Some(springcore) = &mut self.springcore {
            springcore.restart(&mut self.panel, self.identity.capabilities.slots);
        }
    }

    /// The answer to an APDU for a powered card, and how long it takes to come.
    pub fn transmit(&mut self, card: &mut dyn Card, atr: &[u8], apdu: &[u8]) -> (Answer, Duration) {
        let moved = self.springcore.as_ref().and_then(|it| it.class);
        let apdu = &match apdu {
            [class, rest @ ..] if Some(*class) == moved => [&[CLASS_COUPLER], rest].concat(),
            _ => apdu.to_vec(),
        }[..];
        let response = match *apdu {
            _ if let Some(answer) = card.recorded(apdu) => return (answer, Duration::ZERO),
            [CLASS_COUPLER, TEST, p1, p2, ref body @ ..] => {
                let (response, delay) = test(p1, p2, body);
                return (Answer::Now(response), delay);
            }
            [CLASS_COUPLER, ..] if let Some(reply) = card.foreign(apdu) => with_status(reply),
            [CLASS_COUPLER, READER_CONTROL, p1, p2, ref body @ ..] => {
                self.reader_control([p1, p2], body)
            }
            [CLASS_COUPLER, SLOT_CONTROL, 0x20, resume @ 0..=1]
                if card.suspend_tcl(resume == 0) =>
            {
                SW_OK.into()
            }
            [CLASS_COUPLER, SLOT_CONTROL, p1, p2] => self.slot_control(0, [p1, p2]),
            [CLASS_COUPLER, GET_DATA, p1, p2] => self.get_data(card, atr, [p1, p2], 0),
            [CLASS_COUPLER, GET_DATA, p1, p2, le] => self.get_data(card, atr, [p1, p2], le),
            [CLASS_COUPLER, GET_DATA, ..] => SW_WRONG_LENGTH.to_vec(),
            [CLASS_COUPLER, ref rest @ ..] => with_status(self.storage.run(card, rest)),
            _ => return (card.transmit(apdu), Duration::ZERO),
        };
        (Answer::Now(response), Duration::ZERO)
    }

    /// A status byte, then any data; for an APDU that needs no card, its response.
    /// Also how long it takes to come.
    pub fn escape(&mut self, slot: u8, command: &[u8]) -> (Vec<u8>, Duration) {
        let data = match (command, &mut self.springcore) {
            (&[CLASS_COUPLER, TEST, p1, p2, ref body @ ..], _) => return test(p1, p2, body),
            (&[CLASS_COUPLER, SLOT_CONTROL, p1, p2], _) => {
                return (self.slot_control(slot, [p1, p2]), Duration::ZERO);
            }
            (&[0x58, 0x20, item], _) => self.information(item).ok_or(UNKNOWN_FUNCTION),
            ([0x58, 0x21] | [0x58, 0x21, 0], _) => Ok(b"Contactless".to_vec()),
            (&[0x58, 0x21, slot], _) if slot < self.identity.capabilities.slots => {
                Ok(format!("Slot {slot}").into())
            }
            // Only the USB readers' manual has these.
            ([0x58, 0x22 | 0x23, ..], None) => Err(UNKNOWN_FUNCTION),
            ([0x58, ..], None) | ([0x58, 0x22 | 0x23, ..], _) => {
                self.panel.control(slot, &command[1..])
            }
            (_, Some(springcore)) => springcore.escape(&mut self.panel, command, &mut self.sequel),
            _ => Err(UNKNOWN_FUNCTION),
        };
        // Asking for an item of information that it lacks does no harm.
        let is_unknown = data == Err(UNKNOWN_FUNCTION) && !command.starts_with(&[0x58, 0x20]);
        self.unknown_escapes += u64::from(is_unknown);
        let answer = data.map_or_else(|code| vec![code], |data| [&[ESCAPE_OK], &data[..]].concat());
        (answer, Duration::ZERO)
    }

    /// An escape in an APDU. SpringCore documents the answer: any data, 90, and the
    /// escape's status. That a K663 answers in the same way is a guess.
    fn reader_control(&mut self, parameters: [u8; 2], body: &[u8]) -> Vec<u8> {
        let data = match body {
            [] | [_] => &[],
            [length, rest @ ..] => match rest.split_at_checked(usize::from(*length)) {
                Some((data, [] | [_])) => data,
                _ => return SW_WRONG_LENGTH.into(),
            },
        };
        let escape = match parameters {
            [0x00, 0x00] => [&[0x58], data].concat(),
            [0x58, _] if self.springcore.is_some() => [&parameters, data].concat(),
            _ => return SW_WRONG_PARAMETERS.into(),
        };
        let (answer, _) = self.escape(0, &escape);
        [&answer[1..], &[0x90, answer[0]]].concat()
    }

    fn slot_control(&mut self, slot: u8, parameters: [u8; 2]) -> Vec<u8> {
        // A SpringCore coupler's tracking stays off when its field comes back.
        if self.springcore.is_some() && matches!(parameters, [0x10, 0x00 | 0x01]) {
            self.panel.tracking_suspended = true;
        }
        // A guess: the K663's manual does not say what starts a slot again.
        if self.springcore.is_none() && parameters == [0x00, 0x00] {
            self.panel.stopped_slots.remove(&slot);
        }
        match self.panel.slot_control(slot, parameters) {
            true => SW_OK.into(),
            false => SW_WRONG_PARAMETERS.into(),
        }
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
            _ => return self.springcore.as_ref()?.information(item),
        })
    }

    fn get_data(&self, card: &mut dyn Card, atr: &[u8], what: [u8; 2], le: u8) -> Vec<u8> {
        let uid = card.uid().to_vec();
        let data = match what {
            [0x00, 0x00] => Some(uid),
            [0x01, 0x00] => atr.get(4..atr.len().saturating_sub(1)).map(<[u8]>::to_vec),
            [0xF0, 0x00] => match card.memory() {
                Some(Memory::Iso15693(tag)) => tag.system_information(&uid),
                _ => card.type_a().map(|it| [&it[..], &uid].concat()),
            },
            [0xFC, 0x01 | 0x02] => Some(106_u16.to_be_bytes().into()),
            [0xFA, 0x00] => Some(atr.to_vec()),
            [0xFF, 0x00] => self.information(0x83),
            [0xFF, item @ 0x81..=0x85] => self.information(item & 0x7F),
            _ => None,
        };
        let Some(data) = data else {
            return SW_WRONG_PARAMETERS.into();
        };
        match u8::try_from(data.len()).unwrap_or(u8::MAX) {
            length if le == 0 || le == length => [&data[..], &SW_OK].concat(),
            length if le < length => vec![0x6C, length],
            _ => [&data[..], &[0x62, 0x82]].concat(),
        }
    }
}

/// The response, and how long it takes.
fn test(p1: u8, p2: u8, body: &[u8]) -> (Vec<u8>, Duration) {
    let (data, le) = match body {
        [] => (body, None),
        [le] => (&[][..], Some(*le)),
        [lc, rest @ ..] => match rest.split_at_checked(usize::from(*lc)) {
            Some((data, [])) => (data, None),
            Some((data, [le])) => (data, Some(*le)),
            _ => return (SW_WRONG_LENGTH.into(), Duration::ZERO),
        },
    };
    let response = match (p2 & 0xC0, le.unwrap_or(0)) {
        // The echo that the vendor's sample checks: Le bytes, which begin with the data.
        (0x80, _) if p1 == 0 => {
            let length = le.map_or(0, |le| usize::from(le.wrapping_sub(1)) + 1);
            let echo = data.iter().copied().chain(0..=0xFF).take(length);
            echo.chain(SW_OK).collect()
        }
        (0x00, le @ 1..) if le > p1 => vec![0x6A, 0x82],
        (0x00, le @ 1..) if le < p1 => vec![0x6C, p1],
        // P1 is the length of the answer, which counts up from zero.
        _ => (0..p1).chain(SW_OK).collect(),
    };
    (response, Duration::from_secs((p2 & 0x3F).into()))
}
