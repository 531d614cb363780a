//! Storage cards, which take no APDUs: their UIDs and ATRs.

use super::blocks::Blocks;
use super::classic::Classic;
use super::interface::{Answer, Card, storage_atr};
use super::memory::Memory;
use super::type2::Type2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chip {
    Classic,
    Type2,
    /// With its block length.
    Iso15693(usize),
    /// Mere blocks of this length, with a standard and a name for its ATR.
    Plain(usize, u8, u16),
}

impl Chip {
    /// The first is the usual one.
    pub fn uid_lens(self) -> &'static [usize] {
        match self {
            Self::Classic => &[4, 7],
            Self::Type2 => &[7],
            Self::Iso15693(_) => &[8],
            Self::Plain(..) => &[8, 4, 7],
        }
    }

    /// Pads or cuts a UID to a length that this chip has.
    pub fn fit_uid(self, mut uid: Vec<u8>) -> Vec<u8> {
        if !self.uid_lens().contains(&uid.len()) {
            if let Self::Iso15693(_) = self {
                uid.insert(0, 0xE0);
            }
            uid.resize(self.uid_lens()[0], 0x80);
        }
        uid
    }

    /// As it leaves the factory.
    pub fn blank(self, len: usize, uid: Vec<u8>) -> Box<dyn Card> {
        let image = match self {
            Self::Classic => Classic::blank(len, &uid),
            Self::Type2 => Type2::blank(len, &uid),
            _ => vec![0; len],
        };
        self.with_image(&image, uid)
    }

    /// The UID that an image holds, if this chip keeps it in its memory.
    pub fn uid_in(self, image: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Classic => Some(Classic::uid_in(image)),
            Self::Type2 => Some([&image[..3], &image[4..8]].concat()),
            _ => None,
        }
    }

    pub fn with_image(self, image: &[u8], uid: Vec<u8>) -> Box<dyn Card> {
        let long = if uid.len() == 7 { 0x40 } else { 0 };
        let (standard, name, type_a) = match (self, image.len()) {
            (Self::Classic, 320) => (0x03, 0x26, Some([long | 4, 0, 0x09])),
            (Self::Classic, 1024) => (0x03, 0x01, Some([long | 4, 0, 0x08])),
            (Self::Classic, 2048) => (0x03, 0x36, Some([long | 4, 0, 0x08])),
            (Self::Classic, _) => (0x03, 0x02, Some([long | 2, 0, 0x18])),
            (Self::Type2, ..=80) => (0x03, 0x03, Some([0x44, 0, 0])),
            (Self::Type2, _) => (0x03, 0x3A, Some([0x44, 0, 0])),
            (Self::Iso15693(_), _) => (0x0B, 0x14, None),
            (Self::Plain(_, standard, name), _) => (standard, name, None),
        };
        let memory = match self {
            Self::Classic => Memory::Classic(Classic::new(image)),
            Self::Type2 => Memory::Type2(Type2::new(image)),
            Self::Iso15693(len) => Memory::Iso15693(Blocks::new(image, len).with_uid(&uid)),
            Self::Plain(len, ..) => Memory::Plain(Blocks::new(image, len)),
        };
        Box::new(StorageCard {
            uid,
            atr: storage_atr(standard, name),
            type_a,
            memory,
        })
    }
}

#[derive(Debug)]
struct StorageCard {
    uid: Vec<u8>,
    atr: Vec<u8>,
    type_a: Option<[u8; 3]>,
    memory: Memory,
}

impl Card for StorageCard {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        self.memory.close();
        if let Memory::Type2(tag) = &mut self.memory {
            tag.power_on();
        }
        Some(self.atr.clone())
    }

    fn transmit(&mut self, _: &[u8]) -> Answer {
        Answer::Now(vec![0x68, 0x00])
    }

    fn memory(&mut self) -> Option<&mut Memory> {
        Some(&mut self.memory)
    }

    fn type_a(&self) -> Option<[u8; 3]> {
        self.type_a
    }
}
