//! Reads a coupler's [`Identity`] from its USB descriptors (§6.3.2): its names, its slots and its
//! longest command. It also writes them, for the daemon, the translators and the simulator.
//!
//! A host needs only five numbers and three strings from them, and must put up with descriptors
//! that break USB's rules. So they are read here, and not by a USB crate.

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use super::{DescriptorId, EXTENDED_DATA_MAX, Generation, HEADER_LEN, MAX_SLOTS, SHORT_DATA_MAX};
use crate::text::printable;

const DEVICE_LEN: u8 = 0x12;
const CONFIGURATION_LEN: u8 = 0x5D;
const CCID_LEN: u8 = 0x36;
const CCID_TYPE: u8 = 0x21;
const STRING_TYPE: u8 = 0x03;
/// What fits behind a string descriptor's one-byte length.
const STRING_UNITS_MAX: usize = 126;
/// An APDU's header and Le.
const LEAST_DATA: usize = 5;

/// Why a descriptor does not tell a coupler's capabilities.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DescriptorError {
    #[error("it has no whole CCID part")]
    NoCcidPart,
    #[error("it declares {0} slots; the limit is {MAX_SLOTS}")]
    Slots(usize),
    #[error("it declares messages of {0} bytes, too short for an APDU")]
    MessageLength(u32),
}

/// What the host needs from the device descriptor (§6.3.2.a).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceDescriptor {
    pub vendor_id: u16,
    pub product_id: u16,
    /// The firmware's version: major in the high byte, minor in the low one.
    pub version: u16,
}

impl DeviceDescriptor {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        if bytes.len() < DEVICE_LEN.into() || bytes[1] != DescriptorId::DEVICE.kind {
            return None;
        }
        // The USB version, class and packet size come first.
        let mut rest = &bytes[8..];
        Some(Self {
            vendor_id: rest.get_u16_le(),
            product_id: rest.get_u16_le(),
            version: rest.get_u16_le(),
        })
    }

    pub fn generation(&self) -> Option<Generation> {
        Generation::of(self.vendor_id, self.product_id)
    }

    /// The version as the vendor writes it, such as `2.06`.
    pub fn firmware(&self) -> String {
        format!("{:X}.{:02X}", self.version >> 8, self.version & 0xFF)
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = vec![
            DEVICE_LEN,
            DescriptorId::DEVICE.kind,
            0x00,
            0x02,
            0,
            0,
            0,
            0,
        ];
        out.put_u16_le(self.vendor_id);
        out.put_u16_le(self.product_id);
        out.put_u16_le(self.version);
        // Three string indexes and the number of configurations.
        out.put_slice(&[1, 2, 3, 1]);
        out
    }
}

/// What the host needs from the configuration descriptor (§6.3.2.b).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Capabilities {
    pub slots: u8,
    /// The longest APDU or escape that the coupler takes.
    pub max_command: usize,
}

impl Default for Capabilities {
    fn default() -> Self {
        Self {
            slots: 1,
            max_command: SHORT_DATA_MAX,
        }
    }
}

impl Capabilities {
    pub fn parse(bytes: &[u8]) -> Result<Self, DescriptorError> {
        let ccid = find_ccid_part(bytes).ok_or(DescriptorError::NoCcidPart)?;
        let max_slot_index = ccid[4];
        let message_length = (&ccid[44..]).get_u32_le();
        if usize::from(max_slot_index) >= MAX_SLOTS {
            return Err(DescriptorError::Slots(usize::from(max_slot_index) + 1));
        }
        let data = (message_length as usize).saturating_sub(HEADER_LEN);
        if data < LEAST_DATA {
            return Err(DescriptorError::MessageLength(message_length));
        }
        Ok(Self {
            slots: max_slot_index + 1,
            max_command: data.min(EXTENDED_DATA_MAX),
        })
    }

    /// The longest reply to accept. Some couplers declare less than they send.
    pub fn max_reply(&self) -> usize {
        self.max_command.max(SHORT_DATA_MAX)
    }

    pub fn extended_apdus(&self) -> bool {
        self.max_command > SHORT_DATA_MAX
    }

    fn encode(&self) -> Vec<u8> {
        const CLOCK_KHZ: u32 = 4000;
        const AUTOMATIC: u32 = 0x047E;
        let exchange_level: u32 = if self.extended_apdus() {
            0x4_0000
        } else {
            0x2_0000
        };
        let mut out = vec![
            9,
            DescriptorId::CONFIGURATION.kind,
            CONFIGURATION_LEN,
            0,
            1,
            1,
            0,
            0,
            0,
        ];
        // The interface: three endpoints, class CCID.
        out.put_slice(&[9, 0x04, 0, 0, 3, 0x0B, 0, 0, 0]);
        // CCID 1.10, every voltage, T=0 and T=1.
        out.put_slice(&[
            CCID_LEN,
            CCID_TYPE,
            0x10,
            0x01,
            self.slots.wrapping_sub(1),
            0x07,
        ]);
        out.put_u32_le(0b11);
        for (default, maximum) in [(CLOCK_KHZ, CLOCK_KHZ), (10_752, 200_080)] {
            out.put_u32_le(default);
            out.put_u32_le(maximum);
            out.put_u8(0);
        }
        let message_length = u32::try_from(self.max_command + HEADER_LEN).unwrap_or(u32::MAX);
        // IFSD, synchronous protocols, mechanics, features, message length.
        for field in [254, 0, 0, AUTOMATIC | exchange_level, message_length] {
            out.put_u32_le(field);
        }
        // No display, no PIN pad, one busy slot at a time.
        out.put_slice(&[0xFF, 0xFF, 0, 0, 0, 1]);
        for (address, attributes, interval) in [(0x81, 2, 0), (0x02, 2, 0), (0x83, 3, 1)] {
            out.put_slice(&[7, 0x05, address, attributes, 0x18, 0x01, interval]);
        }
        out
    }
}

/// Walks the chain of parts, each of which opens with its length and type.
fn find_ccid_part(mut rest: &[u8]) -> Option<&[u8]> {
    while let [length @ 2..=0xFF, kind, ..] = *rest {
        let (part, after) = rest.split_at_checked(length.into())?;
        if kind == CCID_TYPE && length >= CCID_LEN {
            return Some(part);
        }
        rest = after;
    }
    None
}

/// Decodes UTF-16LE with or without the two-byte USB header, which real
/// couplers send and §6.3.2 omits. The result is safe to print.
pub fn parse_string_descriptor(bytes: &[u8]) -> String {
    let text = match bytes {
        [_, STRING_TYPE, text @ ..] => text,
        text => text,
    };
    let units: Vec<u16> = text
        .chunks_exact(2)
        .map(|pair| u16::from_le_bytes([pair[0], pair[1]]))
        .take_while(|unit| *unit != 0)
        .take(STRING_UNITS_MAX)
        .collect();
    printable(String::from_utf16_lossy(&units).trim())
}

fn encode_string(text: &str) -> Vec<u8> {
    let mut out = vec![2, STRING_TYPE];
    for unit in text.encode_utf16().take(STRING_UNITS_MAX) {
        out.put_u16_le(unit);
        out[0] += 2;
    }
    out
}

/// All that a coupler's descriptors say about it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub vendor: String,
    pub product: String,
    pub serial_number: String,
    #[serde(flatten)]
    pub device: DeviceDescriptor,
    #[serde(flatten)]
    pub capabilities: Capabilities,
    /// Whether no descriptor gave the capabilities, so that they are safe defaults.
    pub capabilities_assumed: bool,
}

impl Identity {
    /// The descriptors that make up an identity, in the order to ask for them.
    /// `INTERFACE` follows if they leave the capabilities assumed.
    pub const DESCRIPTORS: [DescriptorId; 5] = [
        DescriptorId::DEVICE,
        DescriptorId::CONFIGURATION,
        DescriptorId::VENDOR_NAME,
        DescriptorId::PRODUCT_NAME,
        DescriptorId::SERIAL_NUMBER,
    ];

    /// The host's side: takes in one descriptor. Like the vendor's hosts, it does
    /// without one that makes no sense.
    pub fn learn(&mut self, id: DescriptorId, bytes: &[u8]) {
        match id {
            DescriptorId::DEVICE => {
                self.device = DeviceDescriptor::parse(bytes).unwrap_or_default()
            }
            DescriptorId::CONFIGURATION | DescriptorId::INTERFACE => {
                let declared = Capabilities::parse(bytes);
                self.capabilities_assumed = declared.is_err();
                self.capabilities = declared.unwrap_or_default();
            }
            DescriptorId::VENDOR_NAME => self.vendor = parse_string_descriptor(bytes),
            DescriptorId::PRODUCT_NAME => self.product = parse_string_descriptor(bytes),
            DescriptorId::SERIAL_NUMBER => self.serial_number = parse_string_descriptor(bytes),
            _ => {}
        }
    }

    /// The coupler's side: one descriptor, empty if it is unknown (§6.3.3).
    pub fn descriptor(&self, id: DescriptorId) -> Bytes {
        Bytes::from(match id {
            DescriptorId::DEVICE => self.device.encode(),
            DescriptorId::CONFIGURATION => self.capabilities.encode(),
            DescriptorId::VENDOR_NAME => encode_string(&self.vendor),
            DescriptorId::PRODUCT_NAME => encode_string(&self.product),
            DescriptorId::SERIAL_NUMBER => encode_string(&self.serial_number),
            _ => Vec::new(),
        })
    }
}

impl std::fmt::Display for Identity {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} {} {}",
            self.vendor,
            self.product,
            self.device.firmware()
        )?;
        if !self.serial_number.is_empty() {
            write!(f, ", serial number {}", self.serial_number)?;
        }
        Ok(())
    }
}
