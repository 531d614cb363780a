//! `ccid-bridge probe --scan`. It connects to nothing, so it disturbs no reader.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::terminal::{print_json, warn};
use ccid_bridge::ble::{self, Nearby};
use ccid_bridge::config::Device;
use ccid_bridge::diagnose::search;

pub fn run(time: Duration, as_json: bool) -> Result<()> {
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
    couplers
        .iter()
        .filter_map(Nearby::missing_bond)
        .for_each(warn);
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
