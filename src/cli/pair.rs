//! `ccid-bridge pair`.

use std::path::PathBuf;

use anyhow::Result;

use super::terminal::done;
use ccid_bridge::config::{Config, Device};
use ccid_bridge::diagnose::bond::{self, Bond};
use ccid_bridge::translate::BleAddress;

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
    ensure_bond(&Config::load_or_empty(config), args.address)
}

pub fn ensure_bond(config: &Config, address: BleAddress) -> Result<()> {
    match bond::ensure(config, address)? {
        Bond::Kept => done(format_args!("{address} has a bond that works")),
        Bond::Made => done(format_args!("paired with {address}")),
    }
    Ok(())
}
