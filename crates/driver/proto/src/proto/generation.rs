//! Tells SpringCard's two generations of couplers apart, since their escapes and limits differ.
//! The escapes with which the handshake counts slots and changes the baud rate are here too.

use bytes::Bytes;

use super::MAX_SLOTS;

const SPRINGCARD: u16 = 0x1C34;

/// The rates that a SpringCore coupler can be switched to. It starts at the first.
pub const SPRINGCORE_BAUDS: [u32; 5] = [38_400, 115_200, 230_400, 460_800, 921_600];
/// The longest command that a SpringCore coupler takes on a serial line. Its descriptor says more.
pub const SPRINGCORE_SERIAL_DATA_MAX: usize = 65_536;
/// The escape that asks for the number of slots. Both generations know it.
pub const ASK_SLOT_COUNT: Bytes = Bytes::from_static(&[0x58, 0x20, 0x80]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Generation {
    /// K663, E663, H663 and their forerunners, which PMD15282 describes.
    Classic,
    /// M519, E518, SpringPark and Puck. The framing is the same; most escapes are not.
    SpringCore,
}

impl Generation {
    /// Goes by the USB ids. That serial and TCP couplers report the same ids is a guess.
    pub fn of(vendor_id: u16, product_id: u16) -> Option<Self> {
        match (vendor_id, product_id >> 8) {
            (SPRINGCARD, 0x60..=0x62) => Some(Self::SpringCore),
            (SPRINGCARD, 0x91) => Some(Self::Classic),
            _ => None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Classic => "classic",
            Self::SpringCore => "springcore",
        }
    }
}

/// Reads the answer to `ASK_SLOT_COUNT`. Slots past `MAX_SLOTS` stay unused.
pub fn slot_count(answer: &[u8]) -> Option<u8> {
    match *answer {
        [0x00, count @ 1..=0xFF, ..] => u8::try_from(MAX_SLOTS.min(count.into())).ok(),
        _ => None,
    }
}

/// SpringCore's SET SERIAL PARAMETERS. The coupler answers at the old rate, and
/// keeps the new one until it restarts.
pub fn switch_baud(baud: u32) -> Bytes {
    [&[0x00, 0x11][..], &baud.to_be_bytes()].concat().into()
}
