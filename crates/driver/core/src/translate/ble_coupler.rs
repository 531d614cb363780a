//! The address and settings of a Bluetooth coupler, and the trait through which one is reached.
//!
//! The configuration and the reader need these types inside pcscd too. The Bluetooth code itself
//! is in the program's `ble`, because the driver library must not link D-Bus.

use std::fmt;
use std::pin::Pin;
use std::str::FromStr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cause::Trouble;
use crate::link::Link;

/// A boxed future, which lets `Radio` be a trait object.
pub type Later<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// What `Connector` needs of Bluetooth. The program implements it.
pub trait Radio: fmt::Debug + Send + Sync {
    fn connect(&mut self) -> Later<'_, Result<Link, Trouble>>;

    fn last_failure(&mut self) -> Option<Trouble>;

    fn power(&self) -> Arc<Mutex<PowerState>>;

    /// Await this after the link is closed and before the process ends: BlueZ
    /// would keep the connection, and no other host could find the coupler.
    fn disconnected(&self) -> Later<'_, ()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BleCoupler {
    pub address: BleAddress,
    /// Whether the profile of chapter 5 may be used only with a bond, as §5.1 requires.
    pub require_bond: bool,
    /// The number of slots, for a coupler that does not tell it until a card comes or goes.
    pub slots: Option<u8>,
}

/// What a connected coupler tells that CCID has no place for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PowerState {
    /// The battery's level, in percent.
    pub battery: Option<u8>,
    pub asleep: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BleAddress(pub [u8; 6]);

impl FromStr for BleAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut address = [0; 6];
        hex::decode_to_slice(text.replace([':', '-'], ""), &mut address)
            .map_err(|_| "a Bluetooth address is six bytes, as in ble://AA:BB:CC:DD:EE:FF")?;
        Ok(Self(address))
    }
}

impl fmt::Display for BleAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::text::spaced_hex(&self.0).replace(' ', ":"))
    }
}
