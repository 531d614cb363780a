//! What `probe`, `add` and `doctor` do for a Bluetooth coupler.

use std::io;

use ccid_bridge::config::{BleAddress, ReaderConfig};
use ccid_bridge::proto::Identity;

use super::diagnose::doctor::Report;
use super::diagnose::search::Failure;

/// Reads the descriptors without starting the coupler, as `search::identify` does
/// for any connector.
pub async fn identify(address: BleAddress, _reader: &ReaderConfig) -> Result<Identity, Failure> {
    let cause = format!("cannot reach {address}: this build has no Bluetooth link");
    Err(Failure::Link(io::Error::new(
        io::ErrorKind::Unsupported,
        cause,
    )))
}

/// Adds findings for a reader whose link is not up.
pub fn examine(address: BleAddress, reader: &ReaderConfig, report: &mut Report) {
    report.fail(
        &reader.name,
        format!("there is no link to {address}"),
        "switch the coupler on, bring it near, and bond it with bluetoothctl",
    );
}
