//! Why a coupler cannot be reached over Bluetooth, and what to do about it.

use crate::proto::FrameError;
use crate::text::{printable, spaced_hex};
use crate::translate::BleAddress;

/// The text is the cause and then, after a semicolon, any fix: `doctor` parts them there.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BleError {
    #[error("cannot use the system bus ({0}); check that dbus.service is running")]
    Bus(String),
    #[error("bluetoothd is not running; start it with `systemctl start bluetooth`")]
    NoBluez,
    #[error("a reply came in the clear on the sealed link")]
    ClearReply,
    #[error("bluetoothd has stopped")]
    BluezStopped,
    #[error("no answer to {0} from bluetoothd; if this lasts, run `systemctl restart bluetooth`")]
    Hung(&'static str),
    #[error("the system bus keeps this user from bluetoothd; add it to the group `bluetooth`")]
    Forbidden,
    #[error("there is no Bluetooth adapter; plug one in, and check `bluetoothctl list`")]
    NoAdapter,
    #[error(
        "the Bluetooth adapter is off; run `rfkill unblock bluetooth && bluetoothctl power on`"
    )]
    AdapterOff,
    #[error("{0} is not advertising; check the address, and that it is on and in range")]
    NotFound(BleAddress),
    #[error("{0} is blocked; run `bluetoothctl unblock {0}`")]
    Blocked(BleAddress),
    #[error(
        "cannot connect to {0} ({1}); check that it is on, in range and free of other hosts, or \
         restart it"
    )]
    Unreachable(BleAddress, String),
    #[error("another program is connecting to {0} or pairing with it; let it finish, or stop it")]
    Busy(BleAddress),
    #[error("{0} needs a bond; make one with `ccid-bridge pair ble://{0}`")]
    NoBond(BleAddress),
    #[error("{0} no longer accepts this host's bond; renew it with `ccid-bridge pair ble://{0}`")]
    BondRefused(BleAddress),
    #[error(
        "{0} hangs up as soon as it is connected; if it has lost its bond, renew that with \
         `ccid-bridge pair ble://{0}`, and if not, bring it nearer"
    )]
    HungUp(BleAddress),
    #[error(
        "{0} did not pair ({1}); if it keeps one bond only, erase that first, and if it wants a \
         passkey, pair in bluetoothctl"
    )]
    PairingFailed(BleAddress, String),
    #[error("{0} does not list its services; restart it")]
    Unresolved(BleAddress),
    #[error("{0} has no CCID characteristics; check the address, and that it is in PC/SC mode")]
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
    #[error("the coupler turns out to have {0} slots; set slots = {0}")]
    SlotCount(u8),
    #[error("a damaged reply arrived: {0}")]
    Frame(#[from] FrameError),
    #[error("a damaged reply arrived: it is not as long as its header says")]
    ReplyLength,
    #[error("the coupler answered a command before it had all of it")]
    EarlyReply,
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
