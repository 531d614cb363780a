//! `ccid-bridge pair`.

use std::path::PathBuf;

use anyhow::Result;
use ccid_bridge::config::{self, Config, Device, ReaderConfig};
use ccid_bridge::link::{BleAddress, ble};
use ccid_bridge::reader::LinkState;

use super::diagnose::in_service;
use super::diagnose::search::{self, Fixed};
use super::setup::done;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "A bond that works is kept, and one that does not is replaced. Nothing proves \
    who is at the other end, so pair where no stranger is in range."
)]
pub struct Args {
    /// The coupler's address, as ble://AA:BB:CC:DD:EE:FF
    #[arg(value_name = "DEVICE", value_parser = address)]
    address: BleAddress,
}

fn address(text: &str) -> Result<BleAddress, String> {
    match text.parse() {
        Ok(Device::Ble(address)) => Ok(address),
        _ => text.trim().parse(),
    }
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    // The file only helps here, so one that cannot be read is no reason to stop.
    let config = Config::load(&config.unwrap_or_else(config::default_path));
    ensure_bond(&config.unwrap_or_default(), args.address)
}

pub fn ensure_bond(config: &Config, address: BleAddress) -> Result<()> {
    if search::block_on(ble::has_bond(address))?? && bond_works(config, address)? {
        done(format_args!("{address} has a bond that works"));
    } else {
        search::block_on(ble::pair(address))??;
        done(format_args!("paired with {address}"));
    }
    Ok(())
}

fn bond_works(config: &Config, address: BleAddress) -> Result<bool> {
    let device = Device::Ble(address);
    Ok(match in_service::ask(config, &device) {
        // Trying it would fight the daemon for the connection.
        Some((_, status)) => status?.link == LinkState::Up,
        None => search::find(&ReaderConfig::new("pair", device), Fixed::default()).is_ok(),
    })
}
