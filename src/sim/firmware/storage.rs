//! The coupler's APDUs for storage cards (PMD15305 §4.2 and §4.3.3).

use std::collections::BTreeMap;

use crate::sim::card::{Classic, Memory, Reply, WRONG_LENGTH};

const NOT_SUPPORTED: u16 = 0x6A81;
const NO_SUCH_KEY_TYPE: u16 = 0x6986;
const NO_SUCH_KEY: u16 = 0x6988;
const KEY_B: u8 = 0x10;

/// The volatile keys, by the index of LOAD KEY.
#[derive(Debug, Default)]
pub struct Storage(BTreeMap<u8, [u8; 6]>);

impl Storage {
    /// `apdu` lacks its class byte.
    pub fn run(&mut self, memory: Option<&mut Memory>, apdu: &[u8]) -> Reply {
        let block = |high, low| usize::from(u16::from_be_bytes([high, low]));
        match (apdu, memory) {
            (&[0x82, 0, index, 6, ref key @ ..], _) if index & !KEY_B < 4 => {
                self.0.insert(index, key.try_into().or(Err(WRONG_LENGTH))?);
                Ok(Vec::new())
            }
            ([0x82, 0, _, 6, ..], _) => Err(NO_SUCH_KEY),
            ([0x82, 0, ..], _) => Err(0x6989),
            ([0x82, ..], _) => Err(0x6987),
            (&[0x86, 0, 0, 5, 1, high, low, kind, index], Some(Memory::Classic(card))) => {
                self.authenticate(card, block(high, low), kind, index)
            }
            (&[0xB0, high, low, le], Some(memory)) => memory.read(block(high, low), le.into()),
            (&[0xD6, high, low, lc, ref data @ ..], Some(memory))
                if data.len() == usize::from(lc) =>
            {
                memory.write(block(high, low), data)
            }
            ([0xB0 | 0xD6, ..], Some(_)) => Err(WRONG_LENGTH),
            (&[0xF5, opcode, low, 6, a, b, c, d, kind, index], Some(Memory::Classic(card))) => {
                let amount = match (opcode, i32::from_be_bytes([a, b, c, d])) {
                    (0xC1, amount @ 1..) => amount,
                    (0xC0, amount @ 1..) => -amount,
                    (0xC2, 0) => 0,
                    _ => return Err(0x6B00),
                };
                self.authenticate(card, low.into(), kind, index)?;
                card.add(low.into(), amount)
            }
            _ => Err(NOT_SUPPORTED),
        }
    }

    fn authenticate(&self, card: &mut Classic, block: usize, kind: u8, index: u8) -> Reply {
        let index = match (kind, index) {
            (0x00, _) | (0x60, 0..4) => index,
            (0x61, 0..4) => index | KEY_B,
            (0x60 | 0x61, _) => return Err(NO_SUCH_KEY),
            _ => return Err(NO_SUCH_KEY_TYPE),
        };
        let key = self.0.get(&index).ok_or(NO_SUCH_KEY)?;
        card.authenticate(block, index & KEY_B != 0, *key)
    }
}
