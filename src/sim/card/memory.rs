//! Storage cards, which take no APDUs: the coupler reads and writes their memory.

use super::classic::Classic;
use super::reply::{DENIED, NO_SUCH_BLOCK, Reply, WRONG_LENGTH};
use super::{Answer, Card, contactless_atr};
use crate::proto::xor;

const PAGE_LEN: usize = 4;
const ULTRALIGHT_LEN: usize = 64;
/// By size: the capacity that an NTAG declares.
const NTAGS: [(usize, u8); 3] = [(180, 0x12), (540, 0x3E), (924, 0x6D)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chip {
    Classic,
    Type2,
    Iso15693,
}

#[derive(Debug)]
pub enum Memory {
    Classic(Classic),
    Type2(Vec<[u8; PAGE_LEN]>),
    Iso15693(Vec<[u8; PAGE_LEN]>),
}

impl Chip {
    /// The first is the usual one.
    pub fn uid_lens(self) -> &'static [usize] {
        match self {
            Self::Classic => &[4, 7],
            Self::Type2 => &[7],
            Self::Iso15693 => &[8],
        }
    }

    /// Pads or cuts a UID to a length that this chip has.
    pub fn fit_uid(self, mut uid: Vec<u8>) -> Vec<u8> {
        if !self.uid_lens().contains(&uid.len()) {
            if self == Self::Iso15693 {
                uid.insert(0, 0xE0);
            }
            uid.resize(self.uid_lens()[0], 0x80);
        }
        uid
    }

    /// As it leaves the factory.
    pub fn blank(self, len: usize, uid: Vec<u8>) -> Box<dyn Card> {
        let mut image = vec![0; len];
        match self {
            Self::Classic => image = Classic::blank(len, &uid),
            Self::Type2 => {
                let check = |start: u8, bytes: &[u8]| start ^ xor(bytes);
                let (low, high) = uid.split_at(3);
                let head = [low, &[check(0x88, low)], high, &[check(0, high), 0x48]].concat();
                image[..head.len()].copy_from_slice(&head);
                if let Some((_, capacity)) = NTAGS.iter().find(|(size, _)| *size == len) {
                    image[12..19].copy_from_slice(&[0xE1, 0x10, *capacity, 0, 0x03, 0, 0xFE]);
                    // No page is behind the password, which is all ones.
                    image[len - 13] = 0xFF;
                    image[len - 8..len - 4].fill(0xFF);
                }
            }
            Self::Iso15693 => {}
        }
        self.with_image(&image, uid)
    }

    /// The UID that an image holds, if this chip keeps it in its memory.
    pub fn uid_in(self, image: &[u8]) -> Option<Vec<u8>> {
        match self {
            Self::Classic => Some(Classic::uid_in(image)),
            Self::Type2 => Some([&image[..3], &image[4..8]].concat()),
            Self::Iso15693 => None,
        }
    }

    pub fn with_image(self, image: &[u8], uid: Vec<u8>) -> Box<dyn Card> {
        let pages = image.as_chunks().0.to_vec();
        let (memory, standard, name) = match (self, image.len()) {
            (Self::Classic, 320) => (Memory::Classic(Classic::new(image)), 0x03, 0x26),
            (Self::Classic, 1024) => (Memory::Classic(Classic::new(image)), 0x03, 0x01),
            (Self::Classic, _) => (Memory::Classic(Classic::new(image)), 0x03, 0x02),
            (Self::Type2, ULTRALIGHT_LEN) => (Memory::Type2(pages), 0x03, 0x03),
            (Self::Type2, _) => (Memory::Type2(pages), 0x03, 0x3A),
            (Self::Iso15693, _) => (Memory::Iso15693(pages), 0x0B, 0x14),
        };
        let historical = [
            0x80, 0x4F, 0x0C, 0xA0, 0, 0, 3, 6, standard, 0, name, 0, 0, 0, 0,
        ];
        let atr = contactless_atr(&historical);
        Box::new(StorageCard { uid, atr, memory })
    }
}

/// From which page on an NTAG wants its password for writing, and whether for reading too.
fn protection(pages: &[[u8; PAGE_LEN]]) -> (usize, bool) {
    match pages {
        [.., first, second, _, _] if is_ntag(pages) => (first[3].into(), second[0] & 0x80 != 0),
        _ => (usize::MAX, false),
    }
}

fn is_ntag(pages: &[[u8; PAGE_LEN]]) -> bool {
    pages.len() * PAGE_LEN > ULTRALIGHT_LEN
}

impl Memory {
    pub fn read(&mut self, block: usize, le: usize) -> Reply {
        match self {
            Self::Classic(card) if le.is_multiple_of(16) => card.read(block, le),
            Self::Type2(pages) if le.is_multiple_of(PAGE_LEN) => {
                let (protected, also_reading) = protection(pages);
                let end = pages
                    .len()
                    .min(if also_reading { protected } else { usize::MAX });
                let count = if le == 0 { 4 } else { le / PAGE_LEN };
                // The tag gives four pages at a time, and goes on from page 0 within those.
                if block + (count - 1) / 4 * 4 >= end {
                    return Err(NO_SUCH_BLOCK);
                }
                let secret = |page| is_ntag(pages) && page >= pages.len() - 2;
                let page = |page| {
                    if secret(page) {
                        [0; PAGE_LEN]
                    } else {
                        pages[page]
                    }
                };
                Ok((block..block + count).flat_map(|n| page(n % end)).collect())
            }
            Self::Iso15693(blocks) if le.is_multiple_of(PAGE_LEN) => {
                let found = blocks.get(block..block + (le / PAGE_LEN).max(1));
                Ok(found.ok_or(NO_SUCH_BLOCK)?.concat())
            }
            _ => Err(WRONG_LENGTH),
        }
    }

    pub fn write(&mut self, block: usize, data: &[u8]) -> Reply {
        let page = || <[u8; PAGE_LEN]>::try_from(data).or(Err(WRONG_LENGTH));
        match self {
            Self::Classic(card) => {
                return card.write(block, data.try_into().or(Err(WRONG_LENGTH))?);
            }
            Self::Iso15693(blocks) => *blocks.get_mut(block).ok_or(NO_SUCH_BLOCK)? = page()?,
            Self::Type2(pages) => {
                let (new, old) = (page()?, *pages.get(block).ok_or(NO_SUCH_BLOCK)?);
                let locks = u16::from_le_bytes([pages[2][2], pages[2][3]]);
                let locked = (3..16).contains(&block) && locks >> block & 1 == 1;
                if block < 2 || locked || block >= protection(pages).0 {
                    return Err(DENIED);
                }
                // Lock and OTP bits can only be set.
                pages[block] = match block {
                    2 => [old[0], old[1], old[2] | new[2], old[3] | new[3]],
                    3 => std::array::from_fn(|i| old[i] | new[i]),
                    _ => new,
                };
            }
        }
        Ok(Vec::new())
    }

    /// An ISO 15693 tag's answer to Get System Information.
    pub fn system_information(&self, uid: &[u8]) -> Option<Vec<u8>> {
        let Self::Iso15693(blocks) = self else {
            return None;
        };
        let last = u8::try_from(blocks.len() - 1).ok()?;
        Some([&[0x0F], uid, &[0, 0, last, 3, 1]].concat())
    }
}

#[derive(Debug)]
struct StorageCard {
    uid: Vec<u8>,
    atr: Vec<u8>,
    memory: Memory,
}

impl Card for StorageCard {
    fn uid(&self) -> &[u8] {
        &self.uid
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        if let Memory::Classic(card) = &mut self.memory {
            card.close();
        }
        Some(self.atr.clone())
    }

    fn transmit(&mut self, _: &[u8]) -> Answer {
        Answer::Now(vec![0x68, 0x00])
    }

    fn memory(&mut self) -> Option<&mut Memory> {
        Some(&mut self.memory)
    }
}
