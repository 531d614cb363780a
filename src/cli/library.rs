//! Finds the driver library that belongs to this program.

use anyhow::{Context, Result};

pub const FILE_NAME: &str = "libccid_bridge.so";

pub fn contents() -> Result<Vec<u8>> {
    let path = std::env::current_exe()?
        .with_file_name("deps")
        .join(FILE_NAME);
    std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
}
