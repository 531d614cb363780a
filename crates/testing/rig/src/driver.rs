//! The driver library loaded without pcscd, for what pcscd never does to it.

#![allow(unsafe_code)]

use std::ffi::{CString, c_char, c_int, c_long, c_ulong};
use std::path::Path;

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct IoHeader(pub c_ulong, pub c_ulong);

pub const SUCCESS: c_long = 0;
pub const COMMUNICATION_ERROR: c_long = 612;
pub const ICC_PRESENT: c_long = 615;
pub const ICC_NOT_PRESENT: c_long = 616;
pub const INSUFFICIENT_BUFFER: c_long = 618;
pub const POWER_UP: c_ulong = 500;

#[derive(Debug)]
pub struct Driver(libloading::Library);

/// The prototypes of ifdhandler.h. Callers pass null or valid pointers.
macro_rules! functions {
    ($($name:ident = $symbol:literal ($($argument:ident: $kind:ty),*);)+) => {
        impl Driver {$(
            #[allow(clippy::too_many_arguments, clippy::not_unsafe_ptr_arg_deref)]
            pub fn $name(&self, $($argument: $kind),*) -> c_long {
                // SAFETY: the prototype is the header's.
                unsafe {
                    let function = self.0.get::<unsafe extern "C" fn($($kind),*) -> c_long>($symbol);
                    function.unwrap()($($argument),*)
                }
            }
        )+}
    };
}

functions! {
    create_by_name = "IFDHCreateChannelByName"(lun: c_ulong, name: *const c_char);
    create = "IFDHCreateChannel"(lun: c_ulong, channel: c_ulong);
    close = "IFDHCloseChannel"(lun: c_ulong);
    get = "IFDHGetCapabilities"(lun: c_ulong, tag: c_ulong, length: *mut c_ulong, value: *mut u8);
    set = "IFDHSetCapabilities"(lun: c_ulong, tag: c_ulong, length: c_ulong, value: *const u8);
    set_protocol = "IFDHSetProtocolParameters"(lun: c_ulong, protocol: c_ulong, flags: u8, a: u8, b: u8, c: u8);
    power = "IFDHPowerICC"(lun: c_ulong, action: c_ulong, atr: *mut u8, length: *mut c_ulong);
    transmit = "IFDHTransmitToICC"(lun: c_ulong, pci: IoHeader, tx: *const u8, tx_length: c_ulong,
        rx: *mut u8, rx_length: *mut c_ulong, recv_pci: *mut IoHeader);
    control = "IFDHControl"(lun: c_ulong, code: c_ulong, tx: *const u8, tx_length: c_ulong,
        rx: *mut u8, rx_length: c_ulong, returned: *mut c_ulong);
    presence = "IFDHICCPresence"(lun: c_ulong);
}

pub type WaitFunction = extern "C" fn(c_ulong, c_int) -> c_long;
pub type StopFunction = extern "C" fn(c_ulong) -> c_long;

impl Driver {
    /// Dropping it unloads the library.
    pub fn load(path: &Path) -> Self {
        // SAFETY: it is this project's library, which runs nothing when loaded.
        Self(unsafe { libloading::Library::new(path) }.unwrap())
    }

    pub fn open(&self, lun: c_ulong, device: &str) -> c_long {
        self.create_by_name(lun, CString::new(device).unwrap().as_ptr())
    }

    pub fn attribute(&self, lun: c_ulong, tag: c_ulong) -> Result<Vec<u8>, c_long> {
        reply(|value, length| self.get(lun, tag, length, value))
    }

    pub fn power_up(&self, lun: c_ulong) -> Result<Vec<u8>, c_long> {
        reply(|atr, length| self.power(lun, POWER_UP, atr, length))
    }

    pub fn send(&self, lun: c_ulong, apdu: &[u8]) -> Result<Vec<u8>, c_long> {
        let (pci, size) = (IoHeader(1, 0), apdu.len().try_into().unwrap());
        reply(|rx, length| {
            self.transmit(
                lun,
                pci,
                apdu.as_ptr(),
                size,
                rx,
                length,
                &mut IoHeader::default(),
            )
        })
    }

    pub fn polling_functions(&self, lun: c_ulong) -> (WaitFunction, StopFunction) {
        let address =
            |tag| usize::from_ne_bytes(self.attribute(lun, tag).unwrap().try_into().unwrap());
        // SAFETY: these tags yield the addresses of such functions.
        unsafe {
            (
                std::mem::transmute::<usize, WaitFunction>(address(0x0FB3)),
                std::mem::transmute::<usize, StopFunction>(address(0x0FB2)),
            )
        }
    }
}

fn reply(call: impl FnOnce(*mut u8, *mut c_ulong) -> c_long) -> Result<Vec<u8>, c_long> {
    let (mut buffer, mut length) = ([0; 300], 300);
    match call(buffer.as_mut_ptr(), &mut length) {
        SUCCESS => Ok(buffer[..length.try_into().unwrap()].to_vec()),
        code => Err(code),
    }
}
