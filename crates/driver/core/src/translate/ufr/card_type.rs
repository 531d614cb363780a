//! Turns the uFR's code for a card's type into a kind of card and an ATR. The reader gives no ATR,
//! so one is made up as PC/SC part 3 and the vendor's PC/SC manual describe.

use crate::proto::xor;

/// PC/SC's codes for the standards ISO 14443 A and B.
const TYPE_A: u8 = 0x03;
const TYPE_B: u8 = 0x07;
/// The bit of a SAK that says that the card speaks ISO 14443-4.
const HAS_PART_4: u8 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CardType {
    /// A MIFARE Classic, with PC/SC's code for its name, and its number of blocks.
    Classic(u8, usize),
    /// An NFC Type 2 tag, with PC/SC's code for its name.
    Type2(u8),
    /// A card of ISO 14443-4, which takes APDUs.
    Smart,
    /// A card of which only the UID can be read, with PC/SC's code for its standard.
    Other(u8),
}

impl CardType {
    pub fn of(code: u8, sak: u8) -> Self {
        match code {
            0x02 | 0x03 => Self::Type2(0x3D),
            0x04 => Self::Type2(0x3A),
            0x01..=0x10 | 0x14 | 0x15 => Self::Type2(0x03),
            0x20 => Self::Classic(0x26, 20),
            0x21 => Self::Classic(0x01, 64),
            // The manual has no name for it. PC/SC's for a MIFARE Plus 2K gives the right size.
            0x19 => Self::Classic(0x36, 128),
            0x22 => Self::Classic(0x02, 256),
            // A MIFARE Plus at level 1. The manual has no name for it.
            0x2E..=0x30 => Self::Classic(0x01, 128),
            0x35..=0x37 => Self::of(0x22, sak),
            0x3D => Self::of(0x21, sak),
            0x11..=0x13 | 0x23..=0x41 => Self::Smart,
            0x42 => Self::Other(TYPE_B),
            _ if sak & HAS_PART_4 != 0 => Self::Smart,
            _ => Self::Other(TYPE_A),
        }
    }

    pub fn atr(self) -> Vec<u8> {
        let (standard, name) = match self {
            // No known command gives its ATS, so there are no historical bytes.
            Self::Smart => return vec![0x3B, 0x80, 0x80, 0x01, 0x01],
            Self::Classic(name, _) | Self::Type2(name) => (TYPE_A, name),
            Self::Other(standard) => (standard, 0),
        };
        let body = [
            0x8F, 0x80, 0x01, 0x80, 0x4F, 0x0C, 0xA0, 0, 0, 3, 6, standard, 0, name, 0, 0, 0, 0,
        ];
        [&[0x3B], &body[..], &[xor(&body)]].concat()
    }
}
