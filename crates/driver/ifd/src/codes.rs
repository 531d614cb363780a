//! The types and numbers of pcsc-lite's ifdhandler.h and reader.h.

use std::ffi::{c_long, c_ulong};

use crate::session::{Fault, RequestError};

/// pcsc-lite's `DWORD` has 32 bits on 32-bit hosts, and 64 on 64-bit ones.
pub type Dword = c_ulong;
pub type ResponseCode = c_long;

/// An `SCARD_IO_HEADER`.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct IoHeader {
    pub protocol: Dword,
    pub length: Dword,
}

/// A `RESPONSECODE`. `IFD_NO_SUCH_DEVICE` is left out on purpose: it makes
/// pcscd drop the reader, and any link may come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Success = 0,
    ErrorTag = 600,
    ErrorNotSupported = 606,
    ProtocolNotSupported = 607,
    PowerAction = 608,
    CommunicationError = 612,
    ResponseTimeout = 613,
    NotSupported = 614,
    IccPresent = 615,
    IccNotPresent = 616,
    InsufficientBuffer = 618,
}

impl From<RequestError> for Code {
    fn from(error: RequestError) -> Self {
        match error {
            RequestError::CardGone => Self::IccNotPresent,
            RequestError::Forbidden => Self::NotSupported,
            RequestError::LinkLost(Fault::NoAnswer | Fault::CommandLimit(_)) => {
                Self::ResponseTimeout
            }
            _ => Self::CommunicationError,
        }
    }
}

pub const POWER_UP: Dword = 500;
pub const POWER_DOWN: Dword = 501;
pub const RESET: Dword = 502;

/// The protocols as `IFDHSetProtocolParameters` takes them. A transmit header has 0 and 1 instead.
pub const PROTOCOL_T0: Dword = 1;
pub const PROTOCOL_T1: Dword = 2;

pub const TAG_ATR: Dword = 0x0303;
pub const TAG_SLOT_THREAD_SAFE: Dword = 0x0FAC;
pub const TAG_THREAD_SAFE: Dword = 0x0FAD;
pub const TAG_SLOTS_NUMBER: Dword = 0x0FAE;
pub const TAG_SIMULTANEOUS_ACCESS: Dword = 0x0FAF;
pub const TAG_STOP_POLLING_THREAD: Dword = 0x0FB2;
pub const TAG_POLLING_THREAD_WITH_TIMEOUT: Dword = 0x0FB3;

pub const ATTR_VENDOR_NAME: Dword = 0x1_0100;
pub const ATTR_VENDOR_IFD_TYPE: Dword = 0x1_0101;
pub const ATTR_VENDOR_IFD_VERSION: Dword = 0x1_0102;
pub const ATTR_VENDOR_IFD_SERIAL_NO: Dword = 0x1_0103;
pub const ATTR_CHANNEL_ID: Dword = 0x2_0110;
pub const ATTR_MAXINPUT: Dword = 0x7_A007;
pub const ATTR_ICC_PRESENCE: Dword = 0x9_0300;
pub const ATTR_ICC_INTERFACE_STATUS: Dword = 0x9_0301;
pub const ATTR_ATR_STRING: Dword = 0x9_0303;
