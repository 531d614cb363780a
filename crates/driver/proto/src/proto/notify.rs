//! The notification by which a coupler in full duplex reports that cards have come or gone:
//! RDR_To_PC_NotifySlotChange (§9.3.1). It also carries the state of the tamper switches.

use bytes::Bytes;

/// One slot's two bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotChange {
    pub present: bool,
    pub changed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    /// One bit per tamper switch. ASCII does not carry it: there it reads as zero.
    pub tamper: u8,
    /// SlotICCState: four slots a byte, the first in the low bits.
    pub states: Bytes,
}

impl Notification {
    pub fn new(tamper: u8, slots: &[SlotChange]) -> Self {
        let pack = |four: &[SlotChange]| {
            four.iter().rev().fold(0, |byte, slot| {
                byte << 2 | u8::from(slot.changed) << 1 | u8::from(slot.present)
            })
        };
        Self {
            tamper,
            states: slots.chunks(4).map(pack).collect(),
        }
    }

    /// Every slot from the first on, padded with empty ones to a multiple of four.
    pub fn slots(&self) -> impl Iterator<Item = SlotChange> {
        self.states.iter().flat_map(|byte| {
            [0, 2, 4, 6].map(|shift| SlotChange {
                present: byte >> shift & 1 != 0,
                changed: byte >> shift & 2 != 0,
            })
        })
    }
}
