//! The coupler's APDUs for storage cards (PMD15305 §4.2 and §4.3.3).

use std::collections::BTreeMap;

use crate::sim::card::{Card, Classic, MUTE, Memory, NOT_SUPPORTED, Reply, WRONG_LENGTH};

const NO_SUCH_KEY_TYPE: u16 = 0x6986;
const NO_SUCH_KEY: u16 = 0x6988;
const KEY_B: u8 = 0x10;
const NON_VOLATILE: u8 = 0x20;

/// The keys by the index of LOAD KEY, plus 20 for those that it keeps for good.
#[derive(Debug, Default)]
pub struct Storage(BTreeMap<u8, [u8; 6]>);

impl Storage {
    pub fn restart(&mut self) {
        self.0.retain(|index, _| index & NON_VOLATILE != 0);
    }

    /// `apdu` lacks its class byte.
    pub fn run(&mut self, card: &mut dyn Card, apdu: &[u8]) -> Reply {
        let uid = card.uid().to_vec();
        let block = |high, low| usize::from(u16::from_be_bytes([high, low]));
        match (apdu, card.memory()) {
            (&[0x82, place, index, 6, ref key @ ..], _)
                if matches!((place, index & !KEY_B), (0, 0..4) | (NON_VOLATILE, 0..16)) =>
            {
                self.0
                    .insert(place | index, key.try_into().or(Err(WRONG_LENGTH))?);
                Ok(Vec::new())
            }
            ([0x82, 0 | NON_VOLATILE, _, 6, ..], _) => Err(NO_SUCH_KEY),
            ([0x82, 0 | NON_VOLATILE, ..], _) => Err(0x6989),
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
            (
                &[
                    0xF5,
                    opcode,
                    low,
                    lc @ 6..=7,
                    a,
                    b,
                    c,
                    d,
                    kind,
                    index,
                    ref to @ ..,
                ],
                Some(Memory::Classic(card)),
            ) if to.len() == usize::from(lc - 6) => {
                let amount = match (opcode, i32::from_be_bytes([a, b, c, d])) {
                    (0xC1, amount @ 1..) => amount,
                    (0xC0, amount @ 1..) => -amount,
                    (0xC2, 0) => 0,
                    _ => return Err(0x6B00),
                };
                self.authenticate(card, low.into(), kind, index)?;
                card.add(
                    low.into(),
                    to.first().copied().unwrap_or(low).into(),
                    amount,
                )
            }
            (&[0xFE, protocol, _, lc, ref frame @ ..], Some(memory))
                if frame.len() == usize::from(lc) =>
            {
                match (protocol, memory, frame) {
                    (0x01, Memory::Type2(tag), _) => tag.frame(frame),
                    (0x05, Memory::Iso15693(tag), [_flags, request @ ..]) => {
                        Ok(tag.frame(&uid, request))
                    }
                    _ => Err(MUTE),
                }
            }
            _ => Err(NOT_SUPPORTED),
        }
    }

    fn authenticate(&self, card: &mut Classic, block: usize, kind: u8, index: u8) -> Reply {
        let index = match (kind, index) {
            (0x00, _) | (0x60, 0..4 | 0x20..0x30) => index,
            (0x61, 0..4 | 0x20..0x30) => index | KEY_B,
            (0x60 | 0x61, _) => return Err(NO_SUCH_KEY),
            _ => return Err(NO_SUCH_KEY_TYPE),
        };
        // What the factory has stored is not known.
        let stored = (index & NON_VOLATILE != 0).then_some([0; 6]);
        let key = self.0.get(&index).copied().or(stored).ok_or(NO_SUCH_KEY)?;
        card.authenticate(block, index & KEY_B != 0, key)
    }
}
