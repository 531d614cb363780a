//! What `probe`, `add` and `doctor` do for a Bluetooth coupler.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use ccid_bridge::config::{Device, ReaderConfig};
use ccid_bridge::link::BleCoupler;
use ccid_bridge::link::ble::{self, BleConnector, Nearby};
use ccid_bridge::proto::Identity;
use ccid_bridge::reader::Status;
use ccid_bridge::session::Fault;
use serde_json::{Value, json};

use super::diagnose::doctor::Report;
use super::diagnose::print_json;
use super::diagnose::search::{self, Failure, Fixed};

/// In percent: at this level, an unattended coupler needs a visit soon.
const LOW_BATTERY: u8 = 15;
const USUAL_FIX: &str =
    "switch the coupler on and bring it near; if that does not help, restart it";

/// Connects, reads the Device Information service and the status, and disconnects.
pub async fn identify(coupler: BleCoupler, reader: &ReaderConfig) -> Result<Identity, Failure> {
    let mut connector = BleConnector::new(coupler);
    let identity = search::identify(reader, &mut connector).await;
    connector.disconnected().await;
    identity
}

/// `probe --scan`. It connects to nothing, so it disturbs no reader.
pub fn scan(time: Duration, as_json: bool) -> Result<()> {
    let couplers = search::block_on(ble::scan(time))??;
    if as_json {
        print_json(&json!({ "couplers": Vec::from_iter(couplers.iter().map(to_json)) }))?;
    } else if !couplers.is_empty() {
        print_table(&couplers)?;
    }
    ensure!(
        !couplers.is_empty(),
        "no coupler is advertising; switch it on, bring it near, and free it of other hosts"
    );
    for coupler in couplers.iter().filter(|it| it.needs_bond && !it.bonded) {
        super::setup::warn(ble::BleError::NoBond(coupler.address));
    }
    Ok(())
}

fn to_json(coupler: &Nearby) -> Value {
    json!({
        "device": Device::Ble(coupler.address).to_string(),
        "name": coupler.name,
        "rssi": coupler.rssi,
        "connected": coupler.connected,
        "bonded": coupler.bonded,
        "needs_bond": coupler.needs_bond,
    })
}

fn print_table(couplers: &[Nearby]) -> io::Result<()> {
    let line = |device: &str, signal: &str, bond: &str, name: &str| {
        writeln!(io::stdout(), "{device:<25}{signal:<11}{bond:<12}{name}")
    };
    line("DEVICE", "SIGNAL", "BOND", "NAME")?;
    for coupler in couplers {
        let signal = match coupler.rssi {
            Some(rssi) if !coupler.connected => format!("{rssi} dBm"),
            _ => "connected".into(),
        };
        let bond = match (coupler.bonded, coupler.needs_bond) {
            (true, _) => "bonded",
            (false, true) => "missing",
            (false, false) => "not needed",
        };
        let device = Device::Ble(coupler.address).to_string();
        line(
            &device,
            &signal,
            bond,
            coupler.name.as_deref().unwrap_or("-"),
        )?;
    }
    Ok(())
}

/// Adds findings for a reader whose link is not up. `status` is the daemon's, if it runs.
pub fn examine(
    coupler: BleCoupler,
    reader: &ReaderConfig,
    status: Option<&Status>,
    report: &mut Report,
) {
    let trouble = match status.map(|status| &status.last_error) {
        // It tries as its own user, and a probe would fight it for the connection.
        Some(Some(error)) => error.clone(),
        Some(None) => match search::block_on(ble::check(coupler)) {
            Ok(Err(error)) => error.to_string(),
            _ => format!("the daemon is still connecting to {}", coupler.address),
        },
        None => match search::find(reader, Fixed::default()) {
            Ok(found) => match (reader.serial_number.clone(), &found.identity.serial_number) {
                (Some(wanted), found) if !wanted.eq_ignore_ascii_case(found) => {
                    let found = found.clone();
                    Fault::WrongCoupler { found, wanted }.to_string()
                }
                _ => return report.ok(&reader.name, format!("the coupler answers: {found}")),
            },
            Err(failure) => failure.to_string(),
        },
    };
    // A Bluetooth error ends with its fix, if it has one.
    let (finding, fix) = match trouble.rsplit_once("; ") {
        _ if trouble.starts_with("the coupler's serial number") => (
            &*trouble,
            "if you trust this coupler, correct serial_number, then run `ccid-bridge apply`",
        ),
        Some(parts) => parts,
        None => (&*trouble, USUAL_FIX),
    };
    report.fail(&reader.name, finding, fix);
}

/// Adds findings for a reader whose link is up.
pub fn remark(reader: &ReaderConfig, status: &Status, report: &mut Report) {
    if status.asleep {
        let finding = "the coupler is asleep, and sees no card";
        report.warn(
            &reader.name,
            finding,
            "wake it, or turn off its power saving",
        );
    }
    if let Some(level) = status.battery.filter(|level| *level <= LOW_BATTERY) {
        report.warn(
            &reader.name,
            format!("its battery is at {level} %"),
            "charge it",
        );
    }
}
