//! Whether a Bluetooth coupler's bond works, and a new one if not.

use anyhow::Result;

use super::in_service;
use super::search::{self, Fixed};
use crate::ble;
use crate::config::{Config, Device, ReaderConfig};
use crate::reader::LinkState;
use crate::translate::BleAddress;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bond {
    Kept,
    Made,
}

pub fn ensure(config: &Config, address: BleAddress) -> Result<Bond> {
    if search::block_on(ble::has_bond(address))?? && bond_works(config, address)? {
        return Ok(Bond::Kept);
    }
    search::block_on(ble::pair(address))??;
    Ok(Bond::Made)
}

fn bond_works(config: &Config, address: BleAddress) -> Result<bool> {
    let device = Device::Ble(address);
    Ok(match in_service::ask(config, &device) {
        // Trying it would fight the daemon for the connection.
        Some((_, status)) => status?.link == LinkState::Up,
        None => search::find(&ReaderConfig::new("pair", device), Fixed::default()).is_ok(),
    })
}
