//! What escapes can set: registers, LEDs, the buzzer, slots and the RF field
//! (PMD15305 §7.2, PMD841P §3.4.3). A K663's registers are kept, but change nothing.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

const NOT_SET: u8 = 0x16;
pub const WRONG_PARAMETER: u8 = 0x3C;
pub const UNKNOWN_FUNCTION: u8 = 0x64;
/// After so many writes a register keeps its value, as a worn one may.
const ENDURANCE: u32 = 100;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Panel {
    pub registers: BTreeMap<u16, Vec<u8>>,
    pub register_writes: BTreeMap<u16, u32>,
    pub temporary_registers: BTreeMap<u16, Vec<u8>>,
    /// Empty while the firmware drives them.
    pub leds: Vec<u8>,
    /// SpringCore's RGB LED, likewise: a pattern, a colour, or a colour and a time to fade.
    pub colour: Vec<u8>,
    /// The last of SpringCore's built-in sequences that was asked for.
    pub sequence: Option<u8>,
    /// The last tone asked for; none while the firmware drives the buzzer.
    pub beep_ms: Option<u16>,
    pub stopped_slots: BTreeSet<u8>,
    pub field_off: bool,
    pub tracking_suspended: bool,
}

impl Panel {
    pub fn restart(&mut self) {
        *self = Self {
            registers: std::mem::take(&mut self.registers),
            register_writes: std::mem::take(&mut self.register_writes),
            ..Self::default()
        };
    }

    /// Whether the slot can see a card. Only the first has an RF field.
    pub fn is_on(&self, slot: u8) -> bool {
        !(self.stopped_slots.contains(&slot) || slot == 0 && self.field_off)
    }

    pub fn write_register(&mut self, address: u16, data: &[u8]) {
        let writes = self.register_writes.entry(address).or_default();
        *writes = writes.saturating_add(1);
        if *writes <= ENDURANCE {
            put(&mut self.registers, address, data);
        }
    }

    /// `command` lacks its first byte, 58. An error is the status byte.
    pub fn control(&mut self, slot: u8, command: &[u8]) -> Result<Vec<u8>, u8> {
        match *command {
            [0x0E, address] => return self.registers.get(&address.into()).cloned().ok_or(NOT_SET),
            [0x0D, address, ref data @ ..] => self.write_register(address.into(), data),
            [0x8D, address, ref data @ ..] => {
                put(&mut self.temporary_registers, address.into(), data)
            }
            [0x1E] | [0x1E, 0..=5, 0..=5] | [0x1E, 0..=5, 0..=5, 0..=5] => {
                self.leds = command[1..].into();
            }
            [0x1C] => self.beep_ms = None,
            [0x1C, high, low] => self.beep_ms = Some(u16::from_be_bytes([high, low])),
            [0x22] | [0x22, _] => _ = self.stopped_slots.insert(*command.get(1).unwrap_or(&slot)),
            [0x23] | [0x23, _] => _ = self.stopped_slots.remove(command.get(1).unwrap_or(&slot)),
            [0x1C | 0x1E | 0x22 | 0x23, ..] => return Err(WRONG_PARAMETER),
            _ => return Err(UNKNOWN_FUNCTION),
        }
        Ok(Vec::new())
    }

    /// SLOT CONTROL; whether it knows these parameters.
    pub fn slot_control(&mut self, slot: u8, parameters: [u8; 2]) -> bool {
        match parameters {
            [0x00, 0x00] => self.tracking_suspended = false,
            [0x01, 0x00] => self.tracking_suspended = true,
            [0xDE, 0xAD] => _ = self.stopped_slots.insert(slot),
            [0x10, field @ 0x00..=0x02] => self.field_off = field == 0x00,
            _ => return false,
        }
        true
    }
}

fn put(registers: &mut BTreeMap<u16, Vec<u8>>, address: u16, data: &[u8]) {
    match data {
        [] => registers.remove(&address),
        _ => registers.insert(address, data.to_vec()),
    };
}
