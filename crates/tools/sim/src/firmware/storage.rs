//! The coupler's APDUs for storage cards (PMD15305 §4.2, and §4.3.1 to §4.3.3).

use std::collections::BTreeMap;

use crate::card::{Card, Classic, DENIED, MUTE, Memory, NOT_SUPPORTED, Reply, WRONG_LENGTH};

const NO_SUCH_KEY_TYPE: u16 = 0x6986;
const NO_SUCH_KEY: u16 = 0x6988;
const KEY_B: u8 = 0x10;
const NON_VOLATILE: u8 = 0x20;
/// For each of two tries, whether the key serves as key B.
const A_FIRST: [bool; 2] = [false, true];
const B_FIRST: [bool; 2] = [true, false];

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
            (&[0xF3, 0, block, lc, ref key @ .., le], Some(Memory::Classic(card)))
                if key.len() == usize::from(lc) =>
            {
                self.with_key(card, block, key, A_FIRST, |card| {
                    card.read(block.into(), le.into())
                })
            }
            (&[0xF4, 0, block, lc, ref body @ ..], Some(Memory::Classic(card)))
                if body.len() == usize::from(lc) =>
            {
                let (blocks, key) = body.as_chunks();
                self.with_key(card, block, key, B_FIRST, |card| {
                    for (number, data) in (block.into()..).zip(blocks) {
                        card.write(number, *data)?;
                    }
                    Ok(Vec::new())
                })
            }
            (
                &[0xF5, opcode, block, lc, a, b, c, d, ref rest @ ..],
                Some(Memory::Classic(card)),
            ) if rest.len() + 4 == usize::from(lc) => {
                let (amount, order) = match (opcode, i32::from_be_bytes([a, b, c, d])) {
                    (0xC1, amount @ 1..) => (amount, B_FIRST),
                    (0xC0, amount @ 1..) => (-amount, A_FIRST),
                    (0xC2, 0) => (0, A_FIRST),
                    _ => return Err(0x6B00),
                };
                // A key has an even length, and the destination is optional.
                let (key, to) = rest.split_at(rest.len() & !1);
                let to = to.first().copied().unwrap_or(block);
                self.with_key(card, block, key, order, |card| {
                    card.add(block.into(), to.into(), amount)
                })
            }
            // Any other card fails the authentication.
            ([0xF3..=0xF5, ..], Some(memory)) if !matches!(memory, Memory::Classic(_)) => {
                Err(DENIED)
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

    /// `key` is a key's type and index, or the key itself, which is tried as each type in turn.
    ///
    /// That the second type is also tried when the first opens the sector but lacks the right follows
    /// from the manual's note that a card in transport configuration can be written, slowly.
    fn with_key(
        &self,
        card: &mut Classic,
        block: u8,
        key: &[u8],
        order: [bool; 2],
        action: impl Fn(&mut Classic) -> Reply,
    ) -> Reply {
        if let [kind, index] = *key {
            self.authenticate(card, block.into(), kind, index)?;
            return action(card);
        }
        let key = key.try_into().or(Err(NOT_SUPPORTED))?;
        let mut attempt = |as_b| {
            card.authenticate(block.into(), as_b, key)?;
            action(card)
        };
        match attempt(order[0]) {
            Err(DENIED) => attempt(order[1]),
            reply => reply,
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
