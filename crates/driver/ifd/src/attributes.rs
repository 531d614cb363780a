//! The values behind `IFDHGetCapabilities` and `SCardGetAttrib`, in libccid's formats.

use super::codes::*;
use super::slot::Slot;
use super::{stop_waiting, wait_for_event};
use crate::config::Device;
use crate::config::MAX_READERS;

/// Returns an attribute of the driver as a whole. `TAG_IFD_POLLING_THREAD_KILLABLE` is not among
/// them, since pcscd would then cancel a thread that is inside Rust code.
pub fn of_driver(tag: Dword) -> Option<Vec<u8>> {
    match tag {
        TAG_THREAD_SAFE | TAG_SLOT_THREAD_SAFE => Some(vec![1]),
        TAG_SIMULTANEOUS_ACCESS => Some(vec![MAX_READERS]),
        _ => None,
    }
}

pub fn of_slot(slot: &Slot, tag: Dword) -> Option<Vec<u8>> {
    let identity = || slot.channel.identity();
    let c_string = |text: &str| [text.as_bytes(), &[0]].concat();
    let number = |value: u32| value.to_ne_bytes().to_vec();
    let function = |address: *const ()| address.expose_provenance().to_ne_bytes().to_vec();
    Some(match tag {
        TAG_POLLING_THREAD_WITH_TIMEOUT => function(wait_for_event as *const ()),
        TAG_STOP_POLLING_THREAD => function(stop_waiting as *const ()),
        TAG_SLOTS_NUMBER => vec![slot.channel.slot_count()],
        TAG_ATR | ATTR_ATR_STRING => slot.atr().unwrap_or_default().to_vec(),
        // 2 is "present and, if the reader swallows cards, swallowed".
        ATTR_ICC_PRESENCE => vec![if slot.has_card() { 2 } else { 0 }],
        ATTR_ICC_INTERFACE_STATUS => vec![slot.atr().is_some().into()],
        ATTR_VENDOR_NAME => c_string(&identity().vendor),
        ATTR_VENDOR_IFD_TYPE => c_string(&identity().product),
        ATTR_VENDOR_IFD_SERIAL_NO => c_string(&identity().serial_number),
        // 0xMMmmbbbb: major, minor, build.
        ATTR_VENDOR_IFD_VERSION => number(u32::from(identity().device.version) << 16),
        ATTR_MAXINPUT => number(identity().capabilities.max_command.try_into().ok()?),
        ATTR_CHANNEL_ID => number(channel_id(&slot.channel.device())),
        _ => return None,
    })
}

/// Returns the channel id of PC/SC part 3, which is 0xDDDDCCCC. DDDD is the kind of channel, where
/// 01 is serial and F0 and up are the vendor's. CCCC is its number.
fn channel_id(device: &Device) -> u32 {
    let (kind, number): (u32, u16) = match device {
        Device::Serial(path) => {
            let path = path.to_string_lossy();
            let digits = path.rsplit(|c: char| !c.is_ascii_digit()).next();
            let number = digits.and_then(|digits| digits.parse().ok());
            (0x01, number.unwrap_or(0))
        }
        Device::Tcp { port, .. } => (0xF0, *port),
        Device::Ble(_) => (0xF1, 0),
    };
    kind << 16 | u32::from(number)
}
