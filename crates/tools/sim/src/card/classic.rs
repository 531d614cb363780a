//! A MIFARE Classic card that checks keys and access bits as NXP's data sheet says.

use super::reply::{DENIED, NO_SUCH_BLOCK, Reply};
use crate::proto::xor;

const NEVER: u8 = 0;
const A: u8 = 1;
const B: u8 = 2;
const BOTH: u8 = A | B;

/// By C1 C2 C3, who may read, write, increment and decrement a data block.
const DATA: [[u8; 4]; 8] = [
    [BOTH, BOTH, BOTH, BOTH],
    [BOTH, NEVER, NEVER, BOTH],
    [BOTH, NEVER, NEVER, NEVER],
    [B, B, NEVER, NEVER],
    [BOTH, B, NEVER, NEVER],
    [B, NEVER, NEVER, NEVER],
    [BOTH, B, B, BOTH],
    [NEVER; 4],
];
/// By C1 C2 C3, who may write a trailer's keys, and who its access bits.
const TRAILER: [[u8; 2]; 8] = [
    [A, NEVER],
    [A, A],
    [NEVER, NEVER],
    [B, B],
    [B, NEVER],
    [NEVER, B],
    [NEVER, NEVER],
    [NEVER, NEVER],
];
/// Up to this condition of the trailer, key B can be read and grants nothing.
const LAST_OPEN_KEY_B: usize = 0b010;
const FACTORY_TRAILER: [u8; 16] =
    *b"\xFF\xFF\xFF\xFF\xFF\xFF\xFF\x07\x80\x69\xFF\xFF\xFF\xFF\xFF\xFF";

fn trailer_of(block: usize) -> usize {
    block | if block < 128 { 3 } else { 15 }
}

#[derive(Debug)]
pub struct Classic {
    blocks: Vec<[u8; 16]>,
    /// The trailer of the open sector, and the key that opened it.
    session: Option<(usize, u8)>,
}

impl Classic {
    pub fn blank(len: usize, uid: &[u8]) -> Vec<u8> {
        let block = |n| {
            if trailer_of(n) == n {
                FACTORY_TRAILER
            } else {
                [0; 16]
            }
        };
        let mut image: Vec<u8> = (0..len / 16).flat_map(block).collect();
        let check = (uid.len() == 4).then(|| xor(uid));
        let head: Vec<u8> = uid
            .iter()
            .copied()
            .chain(check)
            .chain([0x08, 0x04])
            .collect();
        image[..head.len()].copy_from_slice(&head);
        image
    }

    /// Only a UID of four bytes is followed by its check byte.
    pub fn uid_in(image: &[u8]) -> Vec<u8> {
        let short = xor(&image[..5]) == 0;
        image[..if short { 4 } else { 7 }].to_vec()
    }

    pub fn new(image: &[u8]) -> Self {
        Self {
            blocks: image.as_chunks().0.to_vec(),
            session: None,
        }
    }

    pub fn blocks(&self) -> usize {
        self.blocks.len()
    }

    pub fn close(&mut self) {
        self.session = None;
    }

    pub fn authenticate(&mut self, block: usize, as_b: bool, key: [u8; 6]) -> Reply {
        let (at, who) = if as_b { (10, B) } else { (0, A) };
        let fits = (self.blocks.get(trailer_of(block))).is_some_and(|t| t[at..at + 6] == key);
        self.session = fits.then_some((trailer_of(block), who));
        self.session.map(|_| Vec::new()).ok_or(DENIED)
    }

    /// C1 C2 C3 for the block, or `None` if malformed bits have killed its sector.
    fn condition(&self, block: usize) -> Option<usize> {
        let [.., b6, b7, b8, _, _, _, _, _, _, _] = self.blocks[trailer_of(block)];
        let sound = b6 ^ (b8 << 4 | b7 >> 4) == 0xFF && (b7 ^ b8 >> 4) & 0x0F == 0x0F;
        let group = if block < 128 {
            block % 4
        } else {
            block % 16 / 5
        };
        let bit = |byte: u8| usize::from(byte >> group & 1);
        sound.then(|| bit(b7 >> 4) << 2 | bit(b8) << 1 | bit(b8 >> 4))
    }

    /// Returns the block's condition and the key in use, if `allowed` has that key.
    fn permit(&mut self, block: usize, allowed: impl Fn(usize) -> u8) -> Result<(usize, u8), u16> {
        self.blocks.get(block).ok_or(NO_SUCH_BLOCK)?;
        // A refusal ends the session.
        let session = self.session.take();
        let (trailer, who) = session.filter(|s| s.0 == trailer_of(block)).ok_or(DENIED)?;
        let condition = self.condition(block).ok_or(DENIED)?;
        let powerless = who == B && self.condition(trailer) <= Some(LAST_OPEN_KEY_B);
        if powerless || allowed(condition) & who == 0 {
            return Err(DENIED);
        }
        self.session = session;
        Ok((condition, who))
    }

    pub fn read(&mut self, block: usize, le: usize) -> Reply {
        let starts_sector = block == 0 || trailer_of(block - 1) == block - 1;
        let count = match le {
            0 if starts_sector => trailer_of(block) - block,
            _ => le.div_ceil(16).max(1),
        };
        let mut data = Vec::new();
        for block in block..block + count {
            let is_trailer = trailer_of(block) == block;
            let (condition, _) =
                self.permit(block, |c| if is_trailer { BOTH } else { DATA[c][0] })?;
            let mut bytes = self.blocks[block];
            if is_trailer {
                bytes[..6].fill(0);
                bytes[if condition > LAST_OPEN_KEY_B { 10 } else { 16 }..].fill(0);
            }
            data.extend(bytes);
        }
        Ok(data)
    }

    pub fn write(&mut self, block: usize, data: [u8; 16]) -> Reply {
        if trailer_of(block) != block {
            self.permit(block, |c| if block == 0 { NEVER } else { DATA[c][1] })?;
            self.blocks[block] = data;
            return Ok(Vec::new());
        }
        let (condition, who) = self.permit(block, |c| TRAILER[c][0] | TRAILER[c][1])?;
        for (at, byte) in data.into_iter().enumerate() {
            if TRAILER[condition][usize::from((6..10).contains(&at))] & who != 0 {
                self.blocks[block][at] = byte;
            }
        }
        Ok(Vec::new())
    }

    /// Increment, decrement or restore, and the transfer to `to`.
    pub fn add(&mut self, block: usize, to: usize, amount: i32) -> Reply {
        for (block, right) in [(block, if amount > 0 { 2 } else { 3 }), (to, 3)] {
            let is_data = block != 0 && trailer_of(block) != block;
            self.permit(block, |c| if is_data { DATA[c][right] } else { NEVER })?;
        }
        let mut result = self.blocks[block];
        let (words, _) = result.as_chunks_mut();
        let [plain, inverted, copy] = [0, 1, 2].map(|i| i32::from_le_bytes(words[i]));
        let sum = plain
            .checked_add(amount)
            .filter(|_| plain == !inverted && plain == copy);
        let sum = sum.ok_or(0x6F0D_u16)?;
        words[..3].copy_from_slice(&[sum, !sum, sum].map(i32::to_le_bytes));
        self.blocks[to] = result;
        Ok(Vec::new())
    }
}
