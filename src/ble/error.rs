//! Why a coupler cannot be reached over Bluetooth, and what to do about it.

use crate::cause::{Cause, Trouble};
use crate::proto::FrameError;
use crate::text::{printable, spaced_hex};
use crate::translate::BleAddress;

/// It leaves this folder as a `Trouble`, which adds the fix.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BleError {
    #[error("cannot use the system bus ({0})")]
    Bus(String),
    #[error("bluetoothd is not running")]
    NoBluez,
    #[error("a reply came in the clear on the sealed link")]
    ClearReply,
    #[error("bluetoothd has stopped")]
    BluezStopped,
    #[error("no answer to {0} from bluetoothd")]
    Hung(&'static str),
    #[error("the system bus keeps this user from bluetoothd")]
    Forbidden,
    #[error("there is no Bluetooth adapter")]
    NoAdapter,
    #[error("the Bluetooth adapter is off")]
    AdapterOff,
    #[error("{0} is not advertising")]
    NotFound(BleAddress),
    #[error("{0} is blocked")]
    Blocked(BleAddress),
    #[error("cannot connect to {0} ({1})")]
    Unreachable(BleAddress, String),
    #[error("another program is connecting to {0} or pairing with it")]
    Busy(BleAddress),
    #[error("{0} needs a bond")]
    NoBond(BleAddress),
    #[error("{0} no longer accepts this host's bond")]
    BondRefused(BleAddress),
    #[error("{0} hangs up as soon as it is connected")]
    HungUp(BleAddress),
    #[error("{0} did not pair ({1})")]
    PairingFailed(BleAddress, String),
    #[error("{0} does not list its services")]
    Unresolved(BleAddress),
    #[error("{0} has no CCID characteristics")]
    NotACoupler(BleAddress),
    #[error("the Bluetooth connection was lost")]
    Lost,
    #[error("the coupler's services have changed")]
    ServicesChanged,
    #[error("{method} failed: {reason} ({name})")]
    Refused {
        method: &'static str,
        name: String,
        reason: String,
    },
    #[error("the coupler's status makes no sense: [{}]", spaced_hex(.0))]
    Status(Vec<u8>),
    #[error("the coupler turns out to have {0} slots")]
    SlotCount(u8),
    #[error("a damaged reply arrived: {0}")]
    Frame(#[from] FrameError),
    #[error("a damaged reply arrived: it is not as long as its header says")]
    ReplyLength,
    #[error("the coupler answered a command before it had all of it")]
    EarlyReply,
}

impl From<BleError> for Trouble {
    fn from(error: BleError) -> Self {
        use {BleError::*, Cause::NoBluetooth};
        let pair = |address| format!("`ccid-bridge pair ble://{address}`");
        let (cause, fix): (Cause, &str) = match &error {
            Bus(_) => (NoBluetooth, "check that dbus.service is running"),
            NoBluez => (NoBluetooth, "start it with `systemctl start bluetooth`"),
            BluezStopped => (NoBluetooth, ""),
            Hung(_) => (
                NoBluetooth,
                "if this lasts, run `systemctl restart bluetooth`",
            ),
            NoAdapter => (NoBluetooth, "plug one in, and check `bluetoothctl list`"),
            AdapterOff => (
                NoBluetooth,
                "run `rfkill unblock bluetooth && bluetoothctl power on`",
            ),
            Forbidden => (Cause::PermissionDenied, "add it to the group `bluetooth`"),
            Blocked(at) => (Cause::Blocked, &format!("run `bluetoothctl unblock {at}`")),
            Busy(_) => (Cause::InUse, "let it finish, or stop it"),
            NotFound(_) => (
                Cause::Unreachable,
                "check the address, and that it is on and in range",
            ),
            Unreachable(..) => (
                Cause::Unreachable,
                "check that it is on, in range and free of other hosts, or restart it",
            ),
            NoBond(at) => (Cause::NoBond, &format!("make one with {}", pair(at))),
            BondRefused(at) => (Cause::NoBond, &format!("renew it with {}", pair(at))),
            PairingFailed(..) => (
                Cause::NoBond,
                "if it keeps one bond only, erase that first, and if it wants a passkey, pair in bluetoothctl",
            ),
            HungUp(at) => (
                Cause::LinkLost,
                &format!(
                    "if it has lost its bond, renew that with {}, and if not, bring it nearer",
                    pair(at)
                ),
            ),
            Lost | ServicesChanged | Refused { .. } => (Cause::LinkLost, ""),
            Unresolved(_) => (Cause::NoAnswer, "restart it"),
            NotACoupler(_) => (
                Cause::WrongCoupler,
                "check the address, and that it is in PC/SC mode",
            ),
            SlotCount(count) => (Cause::Configuration, &format!("set slots = {count}")),
            ClearReply => (Cause::BadSeal, ""),
            Status(_) | Frame(_) | ReplyLength | EarlyReply => (Cause::BadData, ""),
        };
        Self::new(cause, &error).with_fix(fix)
    }
}

impl BleError {
    /// From the error that a call returned.
    pub(super) fn returned(method: &'static str, name: &str, reason: &str) -> Self {
        match name.strip_prefix("org.freedesktop.DBus.Error.") {
            Some("NameHasNoOwner") => Self::NoBluez,
            Some("ServiceUnknown" | "NoReply") => Self::BluezStopped,
            Some("AccessDenied") => Self::Forbidden,
            _ if name == "org.bluez.Error.NotReady" => Self::AdapterOff,
            _ if reason.ends_with("-adapter-not-powered") => Self::AdapterOff,
            _ => Self::Refused {
                method,
                name: printable(name),
                reason: printable(reason),
            },
        }
    }

    pub(super) fn wants_keys(&self) -> bool {
        // The first is BlueZ's text for ATT's authentication and encryption errors.
        matches!(self, Self::Refused { reason, .. }
            if reason == "Not paired" || reason.ends_with("-key-missing"))
    }

    /// Whether a read failed because the characteristic is not for reading.
    pub(super) fn is_unreadable(&self) -> bool {
        matches!(self, Self::Refused { name, .. }
            if name.ends_with(".NotPermitted") || name.ends_with(".NotSupported"))
            && !self.wants_keys()
    }

    /// Says more, given which device the failed call was about.
    pub(super) fn about(self, address: BleAddress, bonded: bool) -> Self {
        let Self::Refused {
            method,
            name,
            reason,
        } = &self
        else {
            return self;
        };
        let wants_keys = self.wants_keys();
        match *method {
            _ if wants_keys && bonded => Self::BondRefused(address),
            _ if wants_keys => Self::NoBond(address),
            "Connect" if name == "org.bluez.Error.InProgress" => Self::Busy(address),
            // For a coupler that is not there, BlueZ says this only after we have given up.
            "Connect" if bonded && reason.ends_with("-abort-by-local") => Self::Lost,
            // The connection was made, and ended before BlueZ could answer.
            "Connect" if bonded && reason == "br-connection-canceled" => Self::Lost,
            "Connect" => Self::Unreachable(address, reason.clone()),
            _ if reason == "Not connected" => Self::Lost,
            _ => self,
        }
    }
}

impl From<zbus::Error> for BleError {
    fn from(error: zbus::Error) -> Self {
        Self::Bus(printable(&error.to_string()))
    }
}
