//! Answers `SCardControl`. Its codes are escapes to the coupler, the features of PC/SC part 10, and
//! one by which our own program finds a reader's control socket.

use bytes::{BufMut, Bytes};

use super::codes::{Code, Dword};
use super::slot::Slot;
use crate::proto::Identity;
use crate::reader::control_socket::GET_ADDRESS;

/// This is pcsc-lite's `SCARD_CTL_CODE`.
const fn ctl_code(code: u32) -> u32 {
    0x4200_0000 + code
}

/// The codes of libccid, SpringCard's Windows driver and Microsoft's CCID driver.
const ESCAPES: [u32; 3] = [ctl_code(1), ctl_code(2048), ctl_code(3500)];
const GET_FEATURE_REQUEST: u32 = ctl_code(3400);
/// The same request's code on Windows, which is what applications send through a remote desktop.
const WINDOWS_GET_FEATURE_REQUEST: u32 = 0x31_3520;
/// The code that libccid uses, for applications that do not ask.
const GET_TLV_PROPERTIES: u32 = ctl_code(0x33_0012);

const FEATURE_GET_TLV_PROPERTIES: u8 = 0x12;
const FEATURE_CCID_ESC_COMMAND: u8 = 0x13;

const PROPERTY_LCD_LAYOUT: u8 = 1;
const PROPERTY_FIRMWARE_ID: u8 = 8;
const PROPERTY_PPDU_SUPPORT: u8 = 9;
const PROPERTY_MAX_APDU_DATA_SIZE: u8 = 10;
const PROPERTY_ID_VENDOR: u8 = 11;
const PROPERTY_ID_PRODUCT: u8 = 12;

/// An extended APDU's header, Lc and Le.
const EXTENDED_OVERHEAD: usize = 9;

pub fn run(slot: &Slot, code: Dword, data: &[u8]) -> Result<Bytes, Code> {
    let is = |known: u32| Dword::from(known) == code;
    if ESCAPES.into_iter().any(is) {
        slot.escape(data)
    } else if is(GET_FEATURE_REQUEST) || is(WINDOWS_GET_FEATURE_REQUEST) {
        Ok(tlv(&[
            (
                FEATURE_GET_TLV_PROPERTIES,
                &GET_TLV_PROPERTIES.to_be_bytes(),
            ),
            (FEATURE_CCID_ESC_COMMAND, &ESCAPES[0].to_be_bytes()),
        ]))
    } else if is(GET_TLV_PROPERTIES) {
        Ok(properties(&slot.channel.identity()))
    } else if is(ctl_code(GET_ADDRESS)) {
        let link = slot.channel.link().ok_or(Code::CommunicationError)?;
        let json = serde_json::to_vec(&link.owner_address).map_err(|_| Code::CommunicationError)?;
        Ok(json.into())
    } else {
        Err(Code::ErrorNotSupported)
    }
}

fn properties(identity: &Identity) -> Bytes {
    let capabilities = identity.capabilities;
    // Zero stands for "short APDUs only".
    let max_data = if capabilities.extended_apdus() {
        u32::try_from(capabilities.max_command - EXTENDED_OVERHEAD).unwrap_or(0)
    } else {
        0
    };
    tlv(&[
        (PROPERTY_LCD_LAYOUT, &[0, 0]),
        (PROPERTY_FIRMWARE_ID, identity.device.firmware().as_bytes()),
        (PROPERTY_PPDU_SUPPORT, &[0]),
        (PROPERTY_MAX_APDU_DATA_SIZE, &max_data.to_le_bytes()),
        (PROPERTY_ID_VENDOR, &identity.device.vendor_id.to_le_bytes()),
        (
            PROPERTY_ID_PRODUCT,
            &identity.device.product_id.to_le_bytes(),
        ),
    ])
}

/// Encodes each item as a tag, a length and a value. Every value here is only a few bytes long.
fn tlv(items: &[(u8, &[u8])]) -> Bytes {
    let mut out = Vec::new();
    for (tag, value) in items {
        let length = u8::try_from(value.len()).unwrap_or(u8::MAX);
        out.put_slice(&[*tag, length]);
        out.put_slice(value);
    }
    out.into()
}
