//! A sector's access bits, and what they allow (NXP's MF1S50 data sheet, §8.7).

use std::ops::Range;

/// By C1 C2 C3: who may read, write, increment and decrement a data block.
const DATA: [[&str; 4]; 8] = [
    ["AB", "AB", "AB", "AB"],
    ["AB", "", "", "AB"],
    ["AB", "", "", ""],
    ["B", "B", "", ""],
    ["AB", "B", "", ""],
    ["B", "", "", ""],
    ["AB", "B", "B", "AB"],
    ["", "", "", ""],
];
/// Likewise: who may write a trailer's keys, and its access bits.
const TRAILER: [[&str; 2]; 8] = [
    ["A", ""],
    ["A", "A"],
    ["", ""],
    ["B", "B"],
    ["B", ""],
    ["", "B"],
    ["", ""],
    ["", ""],
];

/// Well-formed access bits: C1, C2 and C3, with one bit for each group of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access([u8; 3]);

impl Access {
    pub const PLACE: Range<usize> = 6..9;
    const TRAILER_GROUP: u8 = 3;

    /// A trailer holds every bit twice, once inverted. A card that finds them
    /// at odds blocks the sector for good.
    pub fn of(trailer: &[u8]) -> Option<Self> {
        let [first, second, third] = *trailer.get(Self::PLACE)? else {
            return None;
        };
        let plain = [second >> 4, third & 0x0F, third >> 4];
        let inverted = [first, first >> 4, second].map(|bits| !bits & 0x0F);
        (plain == inverted).then_some(Self(plain))
    }

    fn condition(self, group: u8) -> usize {
        self.0
            .iter()
            .fold(0, |bits, c| bits << 1 | usize::from(c >> group & 1))
    }

    /// For each of the three groups of data blocks and then the trailer: each right, and the keys that have it.
    pub fn rights(self) -> [Vec<(&'static str, &'static str)>; 4] {
        let usable = |keys: &'static str| {
            if self.shows_key_b() {
                keys.trim_end_matches('B')
            } else {
                keys
            }
        };
        [0, 1, 2, Self::TRAILER_GROUP].map(|group| {
            let (names, keys): (&[_], &[_]) = match group {
                Self::TRAILER_GROUP => (
                    &["write keys", "write access bits"],
                    &TRAILER[self.condition(group)],
                ),
                _ => (
                    &["read", "write", "increment", "decrement"],
                    &DATA[self.condition(group)],
                ),
            };
            names
                .iter()
                .copied()
                .zip(keys.iter().copied().map(usable))
                .collect()
        })
    }

    /// Whether no key can change these bits again.
    pub fn is_final(self) -> bool {
        TRAILER[self.condition(Self::TRAILER_GROUP)][1].is_empty()
    }

    /// Key B is then mere data, and opens nothing.
    pub fn shows_key_b(self) -> bool {
        let bits = self.0.map(|c| c >> Self::TRAILER_GROUP & 1);
        matches!(bits, [0, 0, _] | [0, 1, 0])
    }
}
