//! The IFDHandler 3.0 C ABI that pcscd loads. This file only checks pointers and stops panics.
//!
//! `registry` finds the `slot` that a call is for, and the slot decides it with `presence`. A slot
//! belongs to a `channel`, which is one reader. The channel's `link` runs on the `worker` thread.
//!
//! Every function needs what ifdhandler.h promises: each pointer is null or
//! valid for its length during the call, and a name ends in a zero byte.

#![allow(unsafe_code, non_snake_case)]

mod attributes;
mod buffer;
mod channel;
mod codes;
mod control;
mod link;
mod log;
mod observed;
mod premise;
mod presence;
mod registry;
mod reload;
mod slot;
mod slot_state;
mod startup;
mod target;
mod threads;
mod worker;

use ccid_bridge_core::{config, logging, reader, translate};
use ccid_bridge_proto::{proto, session};
use ccid_bridge_text as text;

use std::ffi::{CStr, c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use buffer::{Output, input};
use codes::{Code, Dword, IoHeader, ResponseCode};
use presence::PowerAction;
use registry::Lun;

/// Runs the body of an entry point, and turns a panic into an error code. A panic that unwound
/// into C would abort pcscd, and every reader with it.
fn guarded(call: impl FnOnce() -> Result<Code, Code>) -> ResponseCode {
    let code = match catch_unwind(AssertUnwindSafe(call)) {
        Ok(Ok(code) | Err(code)) => code,
        Err(_) => Code::CommunicationError,
    };
    code as ResponseCode
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHCreateChannelByName(lun: Dword, name: *const c_char) -> ResponseCode {
    guarded(|| {
        if name.is_null() {
            return Err(Code::CommunicationError);
        }
        // SAFETY: see the module's contract.
        let name = unsafe { CStr::from_ptr(name) };
        registry::open(Lun::new(lun)?, &name.to_string_lossy())
    })
}

/// ifdhandler.h maps a CHANNELID to a link in /dev/pcsc.
#[unsafe(no_mangle)]
extern "C" fn IFDHCreateChannel(lun: Dword, channel: Dword) -> ResponseCode {
    guarded(|| registry::open(Lun::new(lun)?, &format!("/dev/pcsc/{channel}")))
}

#[unsafe(no_mangle)]
extern "C" fn IFDHCloseChannel(lun: Dword) -> ResponseCode {
    guarded(|| registry::close(Lun::new(lun)?))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHGetCapabilities(
    lun: Dword,
    tag: Dword,
    length: *mut Dword,
    value: *mut u8,
) -> ResponseCode {
    guarded(|| {
        let bytes = match attributes::of_driver(tag) {
            // pcscd asks for these before and between opening readers.
            Some(bytes) => bytes,
            None => {
                let slot = registry::find(lun)?;
                if tag == codes::TAG_POLLING_THREAD_WITH_TIMEOUT {
                    slot.expect_event_thread();
                }
                // The length must stay: pcscd answers some unknown tags itself, into that buffer.
                attributes::of_slot(&slot, tag).ok_or(Code::ErrorTag)?
            }
        };
        // SAFETY: see the module's contract.
        unsafe { Output::new(value, None, length) }?.fill(&bytes)
    })
}

/// No attribute can be set. pcscd turns `IFD_ERROR_TAG`, and no other code, into
/// SCARD_E_UNSUPPORTED_FEATURE.
#[unsafe(no_mangle)]
extern "C" fn IFDHSetCapabilities(
    lun: Dword,
    _tag: Dword,
    _length: Dword,
    _value: *const u8,
) -> ResponseCode {
    guarded(|| {
        registry::find(lun)?;
        Err(Code::ErrorTag)
    })
}

/// The coupler picks the card's protocol itself, and takes whole APDUs in either.
#[unsafe(no_mangle)]
extern "C" fn IFDHSetProtocolParameters(
    lun: Dword,
    protocol: Dword,
    _flags: u8,
    _pts1: u8,
    _pts2: u8,
    _pts3: u8,
) -> ResponseCode {
    guarded(|| {
        let slot = registry::find(lun)?;
        match protocol {
            codes::PROTOCOL_T0 | codes::PROTOCOL_T1 => slot.select_protocol(),
            _ => Err(Code::ProtocolNotSupported),
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHPowerICC(
    lun: Dword,
    action: Dword,
    atr: *mut u8,
    atr_length: *mut Dword,
) -> ResponseCode {
    guarded(|| {
        // SAFETY: see the module's contract.
        let output = unsafe { Output::new(atr, None, atr_length) };
        let slot = registry::find(lun)?;
        match action {
            codes::POWER_UP => output?.fill(&slot.power_up(PowerAction::Up)?),
            codes::RESET => output?.fill(&slot.power_up(PowerAction::Reset)?),
            codes::POWER_DOWN => slot.power_down(),
            _ => Err(Code::NotSupported),
        }
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHTransmitToICC(
    lun: Dword,
    send_pci: IoHeader,
    tx: *const u8,
    tx_length: Dword,
    rx: *mut u8,
    rx_length: *mut Dword,
    recv_pci: *mut IoHeader,
) -> ResponseCode {
    guarded(|| {
        // SAFETY: see the module's contract.
        let output = unsafe { Output::new(rx, None, rx_length) }?;
        // SAFETY: see the module's contract. `apdu` is not used once `rx` is written.
        let apdu = unsafe { input(tx, tx_length) }?;
        let response = registry::find(lun)?.transmit(apdu)?;
        // SAFETY: see the module's contract.
        if let Some(recv_pci) = unsafe { recv_pci.as_mut() } {
            // pcscd hands this to the application, which expects SCARD_PROTOCOL_*.
            // T=0 and T=1 come as 0 and 1, and RAW as itself.
            recv_pci.protocol = match send_pci.protocol {
                0 => codes::PROTOCOL_T0,
                1 => codes::PROTOCOL_T1,
                other => other,
            };
        }
        output.fill(&response)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn IFDHControl(
    lun: Dword,
    code: Dword,
    tx: *const u8,
    tx_length: Dword,
    rx: *mut u8,
    rx_length: Dword,
    returned: *mut Dword,
) -> ResponseCode {
    guarded(|| {
        // SAFETY: see the module's contract.
        let output = unsafe { Output::new(rx, Some(rx_length), returned) }?;
        // SAFETY: see the module's contract. `data` is not used once `rx` is written.
        let data = unsafe { input(tx, tx_length) }?;
        let slot = registry::find(lun)?;
        let response = control::run(&slot, code, data)?;
        output.fill(&response)
    })
}

#[unsafe(no_mangle)]
extern "C" fn IFDHICCPresence(lun: Dword) -> ResponseCode {
    guarded(|| {
        let present = registry::find(lun)?.is_present();
        Ok(if present {
            Code::IccPresent
        } else {
            Code::IccNotPresent
        })
    })
}

/// Blocks until the slot changes. pcscd gets this function under `TAG_IFD_POLLING_THREAD_WITH_TIMEOUT`.
extern "C" fn wait_for_event(lun: Dword, timeout_ms: c_int) -> ResponseCode {
    guarded(|| {
        let timeout_ms = u32::try_from(timeout_ms).unwrap_or(u32::MAX);
        let timeout = Duration::from_millis(timeout_ms.into());
        registry::find(lun)?.wait(timeout);
        Ok(Code::Success)
    })
}

/// Makes `wait_for_event` return. pcscd gets this function under `TAG_IFD_STOP_POLLING_THREAD`.
extern "C" fn stop_waiting(lun: Dword) -> ResponseCode {
    guarded(|| {
        registry::find(lun)?.interrupt_wait();
        Ok(Code::Success)
    })
}

/// On SIGTERM pcscd exits without closing its readers, which would leave their
/// cards powered and authenticated.
fn close_all_at_exit() {
    extern "C" fn close_all() {
        guarded(|| {
            registry::close_all();
            Ok(Code::Success)
        });
    }
    // SAFETY: `close_all` cannot unwind, and the library is never unmapped.
    unsafe { nix::libc::atexit(close_all) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_an_error_code() {
        assert_eq!(guarded(|| panic!("on purpose")), 612);
    }
}
