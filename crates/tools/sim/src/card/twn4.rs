//! Contact memory cards and LEGIC tags, as ELATEC's manual has a TWN4 present them (§6.3 and §7).

use super::interface::{Answer, Card, contactless_atr};
use super::reply::{Reply, with_status};

const TRIES: u8 = 3;
const FAILED: u16 = 0x6F00;

fn offset(high: u8, low: u8) -> usize {
    u16::from_be_bytes([high, low]).into()
}

#[derive(Debug)]
struct Security {
    pin: [u8; 3],
    tries: u8,
    is_verified: bool,
    /// A bit for each of the first bytes, set while it can be written.
    writable: u32,
}

/// An SLE 4442 or an I2C card.
#[derive(Debug)]
pub struct Contact {
    bytes: Vec<u8>,
    security: Option<Security>,
}

impl Contact {
    pub fn new(image: &[u8], has_pin: bool) -> Self {
        let security = Security {
            pin: [0xFF; 3],
            tries: TRIES,
            is_verified: false,
            writable: !0x0F,
        };
        Self {
            bytes: image.into(),
            security: has_pin.then_some(security),
        }
    }

    fn run(&mut self, apdu: &[u8]) -> Reply {
        let size = self.bytes.len();
        match (apdu, &mut self.security) {
            // Addresses start over past the end.
            (&[0xB0, high, low, le], _) => {
                return Ok((offset(high, low)..)
                    .take(le.into())
                    .map(|at| self.bytes[at % size])
                    .collect());
            }
            (&[0xD6, high, low, lc, ref data @ ..], security) if data.len() == usize::from(lc) => {
                for (at, byte) in (offset(high, low)..).zip(data) {
                    // The chip has no way to refuse: it only keeps what it had.
                    let allows =
                        |it: &Security| it.is_verified && (at >= 32 || it.writable >> at & 1 == 1);
                    if security.as_ref().is_none_or(allows) {
                        self.bytes[at % size] = *byte;
                    }
                }
            }
            (&[0x20, 0, 0, 3, a, b, c, 0], Some(it)) => {
                it.is_verified = it.tries > 0 && it.pin == [a, b, c];
                it.tries = if it.is_verified {
                    TRIES
                } else {
                    it.tries.saturating_sub(1)
                };
                if !it.is_verified {
                    return Err(0x63C0 | u16::from(it.tries));
                }
            }
            (&[0x24, 0, 0, 3, a, b, c, 0], Some(it)) if it.is_verified => it.pin = [a, b, c],
            ([0xB2, 0, 0, 0], Some(it)) => return Ok(it.writable.to_le_bytes().into()),
            (&[0xD2, 0, 0, 4, a, b, c, d, 0], Some(it)) if it.is_verified => {
                it.writable &= u32::from_le_bytes([a, b, c, d])
            }
            _ => return Err(FAILED),
        }
        Ok(Vec::new())
    }
}

impl Card for Contact {
    fn uid(&self) -> &[u8] {
        &[]
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        let Some(security) = &mut self.security else {
            return Some(b"\x3B\x04I2C.".into());
        };
        security.is_verified = false;
        Some(contactless_atr(&[0xA0, 0x13, 0x10, 0x91]))
    }

    fn transmit(&mut self, _: &[u8]) -> Answer {
        Answer::Now(vec![0x68, 0x00])
    }

    fn foreign(&mut self, apdu: &[u8]) -> Option<Reply> {
        Some(self.run(&apdu[1..]))
    }
}

/// By number: each segment's stamp and length. The second is the manual's example.
const SEGMENTS: [(u8, [u8; 5], usize); 2] =
    [(1, [0x20, 0, 0, 0, 1], 24), (3, [0x27, 0, 1, 2, 3], 300)];
const MAX_PIECE: usize = 200;

#[derive(Debug)]
pub struct Legic {
    uid: Vec<u8>,
    data: [Vec<u8>; 2],
    folder: Option<usize>,
    file: Option<usize>,
}

impl Legic {
    pub fn new(uid: Vec<u8>) -> Self {
        Self {
            uid,
            data: SEGMENTS.map(|(.., len)| vec![0; len]),
            folder: None,
            file: None,
        }
    }

    fn run(&mut self, apdu: &[u8]) -> Reply {
        let find = |wanted: &dyn Fn(u8, &[u8]) -> bool| {
            SEGMENTS
                .iter()
                .position(|(number, stamp, _)| wanted(*number, stamp))
                .ok_or(0x6A82_u16)
        };
        match (apdu, self.file.map(|file| &mut self.data[file])) {
            ([0x00, 0xA4, 0x00, 0x0C, 0], _) => (self.folder, self.file) = (None, None),
            ([0x00, 0xA4, 0x00, 0x0C, 2, 0, 1, 0], _) if self.folder.is_some() => {
                self.file = self.folder
            }
            ([0x00, 0xA4, 0x04, 0x0C, _, name @ .., 0], _) => {
                (self.folder, self.file) = (Some(find(&|_, stamp| stamp == name)?), None)
            }
            (&[0x00, 0xA4, 0x08, 0x0C, 4, 0, wanted, 0, 1, 0], _) => {
                self.folder = Some(find(&|number, _| number == wanted)?);
                self.file = self.folder;
            }
            // The manual does not give its tags: these are ISO 7816-4's.
            ([0x80, 0x16, 0, 0, 0], _) => {
                let entry = |(number, stamp, _): (u8, [u8; 5], _)| {
                    [&[0x6F, 11, 0x83, 2, 0, number, 0x84, 5], &stamp[..]].concat()
                };
                return Ok(SEGMENTS.map(entry).concat());
            }
            (&[0x00, 0xB0, high, low, le], Some(data)) => {
                let rest = data
                    .get(offset(high, low)..)
                    .filter(|rest| !rest.is_empty())
                    .ok_or(0x6B00_u16)?;
                let most = u8::try_from(rest.len().min(MAX_PIECE)).unwrap_or(0);
                return (1..=most)
                    .contains(&le)
                    .then(|| rest[..le.into()].into())
                    .ok_or(0x6C00 | u16::from(most));
            }
            (&[0xFF, 0xD6, high, low, lc, ref bytes @ ..], Some(data))
                if bytes.len() == usize::from(lc).min(MAX_PIECE) =>
            {
                let at = offset(high, low);
                data.get_mut(at..at + bytes.len())
                    .ok_or(0x6B00_u16)?
                    .copy_from_slice(bytes);
            }
            _ => return Err(0x6A82),
        }
        Ok(Vec::new())
    }
}

impl Card for Legic {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        (self.folder, self.file) = (None, None);
        Some(contactless_atr(b"ESCOS100"))
    }

    fn transmit(&mut self, apdu: &[u8]) -> Answer {
        Answer::Now(with_status(self.run(apdu)))
    }

    fn foreign(&mut self, apdu: &[u8]) -> Option<Reply> {
        apdu.starts_with(&[0xFF, 0xD6]).then(|| self.run(apdu))
    }
}
