//! The control socket, through which the program talks to the process that owns a link.
//! Unlike a PC/SC call, a request here neither starts pcscd nor waits for an application.
//!
//! Each owner has one socket. A client connects, sends one [`Request`] as a line of JSON, and gets
//! one [`Reply`] in the same form. The owner learns from the kernel which user is asking.
//!
//! The format is private, and changes freely. A reply that is not understood means that the owner
//! runs another version, and must be restarted.

mod address;
mod build;
mod orders;
mod server;

use std::collections::HashMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use address::{
    Address, DRIVER_SOCKET_VARIABLE, GET_ADDRESS, SOCKET_VARIABLE, driver_socket, pcscd_socket,
};
pub use build::{Head, build_of, own_build};
pub use orders::{InForce, Listing, Order, Outcome, ReaderInForce};
pub use server::{ControlServer, Orders, Publication, ShownCards};

use super::Status;
use super::trace::Shown;
use crate::config::{Config, ReaderConfig};

/// How long either side waits for the other, unless a request has a limit of its own.
pub const TIMEOUT: Duration = Duration::from_secs(2);

/// The process that holds the link to the coupler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Driver,
    Daemon,
}

impl Owner {
    pub fn of(reader: &ReaderConfig) -> Self {
        if reader.daemon {
            Self::Daemon
        } else {
            Self::Driver
        }
    }

    /// Returns the owner's name, as a message uses it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Driver => "pcscd",
            Self::Daemon => "the daemon",
        }
    }

    /// Whether it opens the reader's device. For the daemon's readers, the driver only opens the
    /// daemon's socket.
    pub fn has_link_of(self, reader: &ReaderConfig) -> bool {
        reader.enabled && Self::of(reader) == self
    }

    /// Returns the path of the owner's control socket.
    pub fn socket_path(self, config: &Config) -> std::path::PathBuf {
        match self {
            Self::Driver => driver_socket(),
            // This is no longer than any reader's NAME.sock, whose length is checked.
            Self::Daemon => config.runtime_dir.join("status"),
        }
    }
}

/// What a client asks of an owner. A reader is named by its device, since a reader.conf may give
/// it no other name.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status {
        device: String,
    },
    Trace {
        device: String,
        shown: Shown,
    },
    /// Asks for every reader's status, so that an owner that hangs is waited for once.
    Statuses,
    /// Says that `doctor` may hold the device for so many seconds more.
    Probing {
        device: String,
        seconds: u8,
    },
    /// Sends a command to the coupler itself, whatever `escapes` says.
    Commission {
        device: String,
        command: Command,
    },
    /// Asks for the UID of the card that pcscd is shown in a slot. Only the driver knows which card
    /// that is, so this goes to the driver even if the daemon has the link.
    Uid {
        label: String,
        slot: u8,
    },
    Order(Order),
}

/// What an administrator sends to a coupler in service.
#[derive(Debug, Serialize, Deserialize)]
pub struct Command {
    pub slot: u8,
    /// Whether it travels as an APDU, which needs a powered card, or as an escape.
    pub is_apdu: bool,
    #[serde(with = "hex")]
    pub data: Vec<u8>,
}

/// What the asking user may do, by the socket's peer credentials. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Privilege {
    /// Anyone may learn whether a device is in service, so that `probe` leaves it alone.
    Stranger,
    /// The user `pcscd`, and the users of `allow_users` and `pcsc_users`.
    Admitted,
    /// Root, and the user that the owner itself runs as.
    InCharge,
}

impl Request {
    fn device(&self) -> Option<&str> {
        match self {
            Self::Status { device }
            | Self::Trace { device, .. }
            | Self::Probing { device, .. }
            | Self::Commission { device, .. } => Some(device),
            Self::Statuses | Self::Uid { .. } | Self::Order(_) => None,
        }
    }

    fn privilege_needed(&self) -> Privilege {
        match self {
            Self::Status { .. } | Self::Order(Order::Tell) => Privilege::Admitted,
            Self::Statuses | Self::Probing { .. } | Self::Uid { .. } => Privilege::Admitted,
            // The data of APDUs and escapes may hold PINs and keys.
            Self::Trace { shown, .. } if *shown == Shown::default() => Privilege::Admitted,
            Self::Trace { .. } | Self::Commission { .. } | Self::Order(_) => Privilege::InCharge,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Status(Box<Status>),
    /// The key is the reader's device.
    Statuses(HashMap<String, Status>),
    /// The owner has taken note of `Request::Probing`.
    Noted,
    /// A line for each `Record` follows, until either side hangs up.
    Trace {
        framing: String,
    },
    /// The coupler's answer to a command.
    Answer(#[serde(with = "hex")] Vec<u8>),
    Obeyed(Outcome),
    UnknownDevice,
    /// The request needs this privilege.
    Needs(Privilege),
    /// The owner could not do it, for this reason.
    Failed(String),
    NotUnderstood,
}
