//! Which Bluetooth coupler is meant, and the way to it. This stands apart from `ble`, which the driver library lacks.

use std::fmt;
use std::pin::Pin;
use std::str::FromStr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cause::Trouble;
use crate::link::Link;

pub type Later<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// What `Connector` needs of Bluetooth. It is a trait because the program implements it: the
/// driver library must not link D-Bus.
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
    /// Whether chapter 5's profile is used only with a bond, as §5.1 has it.
    pub require_bond: bool,
    /// For a coupler that does not tell until a card comes or goes.
    pub slots: Option<u8>,
}

/// What a connected coupler tells that CCID has no place for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PowerState {
    /// In percent.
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
