//! The values in the three control commands (chapter 6): GET STATUS, GET DESCRIPTOR and
//! SET CONFIGURATION. A host uses these to identify, start and stop a coupler.

use std::fmt;

/// The status byte of a GET STATUS response (§6.2.c).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkStatus(pub u8);

impl LinkStatus {
    pub const OK: Self = Self(0x00);
    pub const UNSUPPORTED: Self = Self(0x01);
    pub const OVERRUN: Self = Self(0xFC);
    pub const DENIED: Self = Self(0xFD);
    pub const OVERFLOW: Self = Self(0xFE);
    pub const PROTOCOL_ERROR: Self = Self(0xFF);
}

impl fmt::Display for LinkStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match *self {
            Self::OK => "OK",
            Self::UNSUPPORTED => "unsupported command",
            Self::OVERRUN => "overrun: a command was still pending",
            Self::DENIED => "denied: it has restarted, or serves another host",
            Self::OVERFLOW => "overflow: the command was too long",
            Self::PROTOCOL_ERROR => "protocol error",
            _ => "undocumented",
        };
        write!(f, "status {:02X} ({meaning})", self.0)
    }
}

/// Which descriptor GET DESCRIPTOR asks for (§6.3.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DescriptorId {
    pub kind: u8,
    pub index: u8,
}

impl DescriptorId {
    pub const DEVICE: Self = Self { kind: 1, index: 0 };
    pub const CONFIGURATION: Self = Self { kind: 2, index: 0 };
    /// Where a SpringCore coupler may keep the CCID part instead.
    pub const INTERFACE: Self = Self { kind: 4, index: 0 };
    pub const VENDOR_NAME: Self = Self { kind: 3, index: 1 };
    pub const PRODUCT_NAME: Self = Self { kind: 3, index: 2 };
    pub const SERIAL_NUMBER: Self = Self { kind: 3, index: 3 };
}

/// The operation mode (§2.5.2), with its value in SET CONFIGURATION's option byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Duplex {
    /// The coupler only ever answers; the host polls for cards.
    Half = 0x00,
    /// The coupler announces cards.
    Full = 0x01,
    /// Full duplex with low-power card detection.
    Lpcd = 0x03,
}

impl Duplex {
    pub const ALL: [Self; 3] = [Self::Full, Self::Half, Self::Lpcd];

    pub fn name(self) -> &'static str {
        match self {
            Self::Half => "half",
            Self::Full => "full",
            Self::Lpcd => "lpcd",
        }
    }
}

/// Which byte of SET CONFIGURATION carries the start flag. The specification and the vendor's
/// programs disagree, so the session tries both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StartFlag {
    /// Where every host program of the vendor puts it.
    ValueL,
    /// Where §6.4 prints it.
    ValueH,
}

impl StartFlag {
    pub fn other(self) -> Self {
        match self {
            Self::ValueL => Self::ValueH,
            Self::ValueH => Self::ValueL,
        }
    }

    fn value(self) -> [u8; 2] {
        match self {
            Self::ValueL => [1, 0],
            Self::ValueH => [0, 1],
        }
    }
}

/// The SET CONFIGURATION command (§6.4.a).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SetConfiguration {
    /// Value_L and Value_H, which the response repeats.
    pub value: [u8; 2],
    pub option: u8,
}

impl SetConfiguration {
    pub const STOP: Self = Self {
        value: [0, 0],
        option: 0,
    };

    pub fn start(flag: StartFlag, option: u8) -> Self {
        Self {
            value: flag.value(),
            option,
        }
    }

    pub fn stops(self) -> bool {
        self.value == Self::STOP.value
    }

    /// Whether a coupler that looks for the flag at `flag` is told to start.
    pub fn starts(self, flag: StartFlag) -> bool {
        self.value == flag.value()
    }
}

/// The status byte of a SET CONFIGURATION response (§6.4.b).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum RunState {
    Stopped = 0x00,
    Running = 0x01,
    Error = 0xFF,
}

impl From<u8> for RunState {
    fn from(byte: u8) -> Self {
        match byte {
            0x00 => Self::Stopped,
            0x01 => Self::Running,
            _ => Self::Error,
        }
    }
}
