//! The standard services (§5.3.1), which stand in for a coupler's descriptors.

use super::BleError;
use super::bus::Bus;
use super::discovery::Peer;
use super::gatt;
use super::objects::{CHARACTERISTIC, DEVICE};
use crate::proto::{DeviceDescriptor, Identity};

const BATTERY_LEVEL: u16 = 0x2A19;
const MODEL_NUMBER: u16 = 0x2A24;
const SERIAL_NUMBER: u16 = 0x2A25;
/// The coupler's firmware. The "firmware revision" is that of its radio module.
const SOFTWARE_REVISION: u16 = 0x2A28;
const MANUFACTURER_NAME: u16 = 0x2A29;
const PNP_ID: u16 = 0x2A50;

/// The characteristic that heartbeats read.
#[derive(Clone, Debug)]
pub struct HeartbeatTarget {
    pub path: String,
    pub is_battery: bool,
}

#[derive(Debug)]
pub struct Information {
    /// All but its capabilities.
    pub identity: Identity,
    /// The value of the Battery Level characteristic, if any.
    pub battery: Vec<u8>,
    pub heartbeat: Option<HeartbeatTarget>,
}

/// What a coupler lacks is made up from its advertisement, or left blank.
pub async fn read(bus: &mut Bus, peer: &Peer) -> Result<Information, BleError> {
    let mut heartbeat = None;
    let mut values: [Vec<u8>; 6] = Default::default();
    let numbers = [
        BATTERY_LEVEL,
        MODEL_NUMBER,
        SERIAL_NUMBER,
        SOFTWARE_REVISION,
        MANUFACTURER_NAME,
        PNP_ID,
    ];
    for (number, value) in numbers.into_iter().zip(&mut values) {
        let uuid = format!("0000{number:04x}-0000-1000-8000-00805f9b34fb");
        let found = bus.objects.characteristic(&peer.path, &uuid);
        let Some(path) = found.map(|it| it.path.to_owned()) else {
            continue;
        };
        let is_battery = number == BATTERY_LEVEL;
        match gatt::read(bus, &path).await {
            // A coupler on mains power may have no level to give.
            Err(BleError::Refused { .. }) if is_battery => continue,
            read => *value = read?,
        }
        if is_battery {
            // Not every coupler indicates it.
            match bus.call((&path, CHARACTERISTIC, "StartNotify"), &()).await {
                Ok(_) | Err(BleError::Refused { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        heartbeat.get_or_insert(HeartbeatTarget { path, is_battery });
    }
    let [
        battery,
        model,
        serial_number,
        revision,
        manufacturer,
        pnp_id,
    ] = values;
    let device = bus.objects.get(&peer.path, DEVICE);
    let name = device.and_then(|it| it.text("Name")).unwrap_or_default();
    let identity = Identity {
        vendor: text(&manufacturer).unwrap_or_default(),
        product: text(&model).unwrap_or_else(|| name.into()),
        serial_number: text(&serial_number).unwrap_or_else(|| hex::encode_upper(peer.address.0)),
        device: device_descriptor(&pnp_id, &text(&revision).unwrap_or_default()),
        ..Identity::default()
    };
    Ok(Information {
        identity,
        battery,
        heartbeat,
    })
}

/// The session makes it safe to print, as it does any string descriptor.
fn text(value: &[u8]) -> Option<String> {
    let unpadded = value.split(|byte| *byte == 0).next()?;
    Some(String::from_utf8_lossy(unpadded).trim().to_owned()).filter(|text| !text.is_empty())
}

fn device_descriptor(pnp_id: &[u8], revision: &str) -> DeviceDescriptor {
    // The first byte says who gave out the vendor's number.
    let field = |at: usize| match pnp_id.get(at..at + 2) {
        Some(&[low, high]) => u16::from_le_bytes([low, high]),
        _ => 0,
    };
    DeviceDescriptor {
        vendor_id: field(1),
        product_id: field(3),
        version: version(revision).unwrap_or_else(|| field(5)),
    }
}

/// From "1.49 PCSC 01" or "1.02-34-gabcdef", with one digit a nibble as in USB.
fn version(revision: &str) -> Option<u16> {
    let (major, rest) = revision.split_once('.')?;
    let minor = rest.split(|c: char| !c.is_ascii_digit()).next()?;
    let [major, minor] = [major, minor].map(|digits| u8::from_str_radix(digits, 16).ok());
    Some(u16::from_be_bytes([major?, minor?]))
}
