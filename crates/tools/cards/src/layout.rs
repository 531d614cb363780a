//! The one table of storage cards: how each is divided, and where writing is final.

use std::ops::Range;

use super::atr::{Atr, Pix};

/// What a card needs beyond READ BINARY and UPDATE BINARY.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Plain,
    ReadOnly,
    /// Sectors behind keys.
    Classic,
    /// Read all at once.
    Type1,
    /// Lock bytes and settings follow the user's pages.
    Type2,
    /// The tag tells its block length and count.
    Iso15693,
    /// A contact card in a TWN4, addressed by the byte.
    Contact,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    Exactly(usize),
    /// Found by reading until the card refuses.
    UpTo(usize),
    /// The same, for a card that starts with its serial number, and that may
    /// start over past its end.
    WrappingUpTo(usize),
    /// It starts over past its end, and nothing shows where that is.
    Declared,
}

/// Blocks where a write may be final, and what they hold.
pub type Guard = (Range<usize>, &'static str);

#[derive(Debug, PartialEq, Eq)]
pub struct Layout {
    pub name: &'static str,
    /// PIX.NN.
    cards: &'static [u16],
    pub scheme: Scheme,
    pub block_len: usize,
    pub size: Size,
    /// The most blocks in one read.
    pub burst: usize,
    pub guards: &'static [Guard],
}

const SERIAL: &str = "the serial number";
/// For cards that have special blocks, of which the readers' manuals give no map.
const UNMAPPED: &[Guard] = &[(0..usize::MAX, "what may be lock or write-once bits")];
const CLASSIC: &[Guard] = &[(0..1, SERIAL)];
const TYPE_1: &[Guard] = &[(0..8, SERIAL), (104..128, "lock and OTP bytes")];
const TYPE_2: &[Guard] = &[(0..2, SERIAL), (2..3, "lock bytes"), (3..4, "OTP bytes")];
const SR176: &[Guard] = &[(0..4, SERIAL), (15..16, "lock bits")];
const SRI: &[Guard] = &[
    (0..5, "OTP bits"),
    (5..7, "a counter that only goes down"),
    (255..256, "lock bits"),
];
const PICOPASS: &[Guard] = &[(0..1, SERIAL), (1..6, "fuses, keys or the issuer's data")];
const SLE: &[Guard] = &[(0..4, "the answer to reset")];
const FELICA: &[Guard] = &[
    (14..15, "a FeliCa Lite's one-way register"),
    (128..256, "a FeliCa Lite's settings and keys"),
];

macro_rules! layouts {
    ($($name:literal $cards:expr, $scheme:ident, $len:literal * $size:ident $(($blocks:literal))?, $burst:literal, $guards:expr;)+) => {
        &[$(Layout {
            name: $name,
            cards: &$cards,
            scheme: Scheme::$scheme,
            block_len: $len,
            size: Size::$size $(($blocks))?,
            burst: $burst,
            guards: $guards,
        }),+]
    };
}

pub static LAYOUTS: &[Layout] = layouts! {
    "classic-mini"   [0x0026],                 Classic,  16 * Exactly(20),       15, CLASSIC;
    "classic-1k"     [0x0001],                 Classic,  16 * Exactly(64),       15, CLASSIC;
    "classic-2k"     [0x0036],                 Classic,  16 * Exactly(128),      15, CLASSIC;
    "classic-4k"     [0x0002, 0x0037],         Classic,  16 * Exactly(256),      15, CLASSIC;
    "type1"          [0x002F, 0x0030],         Type1,     1 * Exactly(120),     120, TYPE_1;
    "type2"          [0x0003, 0x003A, 0x003D], Type2,     4 * WrappingUpTo(256), 16, TYPE_2;
    "felica"         [0x003B],                 Plain,    16 * UpTo(256),          4, FELICA;
    "iso15693"       [0x0012, 0x0013, 0x0014, 0x0024, 0x0025, 0x0035, 0xFFD0, 0xFFD1, 0xFFD2],
                                               Iso15693,  4 * UpTo(256),          8, &[];
    "iso15693-long"  [0xFFD3],                 Plain,     4 * UpTo(2048),         8, &[];
    "my-d"           [0x000E, 0x000F, 0x0010, 0x0011, 0xFFD5],
                                               Iso15693,  4 * UpTo(256),          8, UNMAPPED;
    "lri64"          [0x0021],                 Plain,     1 * UpTo(16),           1, UNMAPPED;
    "icode1"         [0x0016],                 ReadOnly,  4 * Exactly(16),       16, &[];
    "em4134"         [0xFFD6],                 Plain,     4 * Exactly(16),       16, UNMAPPED;
    "sr176"          [0x0006],                 Plain,     2 * Exactly(16),       16, SR176;
    "sri"            [0x0007, 0xFFB3, 0xFFB4, 0xFFB5, 0xFFB6],
                                               Plain,     4 * UpTo(128),          8, SRI;
    "cts256b"        [0xFFB1],                 Plain,     2 * Exactly(16),       16, UNMAPPED;
    "cts512b"        [0xFFB2],                 Plain,     2 * Exactly(32),       32, UNMAPPED;
    "picopass"       [0xFFB7],                 Plain,     8 * WrappingUpTo(256),  4, PICOPASS;
    "cryptorf"       [0x000A, 0x000B, 0x000C, 0x000D, 0x0034, 0xFFB8],
                                               Plain,     1 * UpTo(512),         32, &[];
    "sle4442"        [],                       Contact,   1 * Exactly(256),     128, SLE;
    "i2c"            [],                       Contact,   1 * Declared,         128, &[];
};

impl Layout {
    pub fn named(name: &str) -> Option<&'static Self> {
        LAYOUTS.iter().find(|layout| layout.name == name)
    }

    pub fn has_pin(&self) -> bool {
        self.name == "sle4442"
    }

    pub fn of_atr(atr: &Atr) -> Option<&'static Self> {
        match &atr.historical[..] {
            [0xA0, 0x13, 0x10, 0x91] => Self::named("sle4442"),
            b"I2C." => Self::named("i2c"),
            _ => Self::of(atr.pix()?),
        }
    }

    pub fn of(pix: Pix) -> Option<&'static Self> {
        let listed = LAYOUTS.iter().find(|row| row.cards.contains(&pix.name));
        match (pix.standard, listed) {
            // PMD15305's table misprints FeliCa's name as a Type 2 tag's.
            (0x11, _) => Self::named("felica"),
            (0x0B, None) => Self::named("iso15693"),
            _ => listed,
        }
    }
}
