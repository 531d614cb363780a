//! `ccid-bridge probe`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};

use super::keys::{self, Keys};
use super::scan;
use super::terminal::print_json;
use ccid_bridge::ble::SCAN_TIME;
use ccid_bridge::config::{Config, Device};
use ccid_bridge::diagnose::in_service;
use ccid_bridge::diagnose::probe::{find, with_wiring};
use ccid_bridge::diagnose::search::Found;
use ccid_bridge::proto::{Generation, Identity};
use ccid_bridge::text::printable;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Only the coupler's descriptors are read; it is neither started nor stopped."
)]
pub struct Args {
    /// A serial port's path, tcp://HOST[:PORT] or ble://AA:BB:CC:DD:EE:FF
    #[arg(required_unless_present = "scan")]
    device: Option<Device>,
    /// List the Bluetooth couplers nearby instead, after listening for this long [default: 5]
    #[arg(long, value_name = "SECONDS", num_args = 0..=1, require_equals = true)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=600))]
    #[arg(conflicts_with_all = ["device", "force", "Keys"])]
    scan: Option<Option<u64>>,
    #[command(flatten)]
    keys: Keys,
    /// Probe even if something else is using the coupler
    #[arg(long)]
    force: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let Some(device) = &args.device else {
        let time = args.scan.flatten().map_or(SCAN_TIME, Duration::from_secs);
        return scan::run(time, args.json);
    };
    let config = Config::load_or_empty(config);
    let table = args.keys.table_for_one_run(device);
    let reader = with_wiring(keys::reader("probe", &table)?, keys::fixed(&table), &config);
    if !args.force {
        in_service::ensure_free(&config, device)?;
    }
    let found = find(&reader, keys::fixed(&table))?;
    if args.json {
        return print_json(&json!({
            "device": device.to_string(),
            "framing": found.framing.map(|it| it.name()),
            "baud": found.baud,
            "identity": identity_json(&found.identity),
        }));
    }
    for (name, value) in rows(device, found) {
        writeln!(io::stdout(), "{name:<15}{}", printable(&value))?;
    }
    Ok(())
}

pub fn identity_json(identity: &Identity) -> Value {
    json!({
        "vendor": identity.vendor,
        "product": identity.product,
        "firmware": identity.device.firmware(),
        "serial_number": identity.serial_number,
        "vendor_id": identity.device.vendor_id,
        "product_id": identity.device.product_id,
        "slots": identity.capabilities.slots,
        "max_apdu": identity.capabilities.max_command,
        "capabilities_assumed": identity.capabilities_assumed,
        "generation": identity.device.generation().map(Generation::name),
    })
}

fn rows(device: &Device, found: Found) -> Vec<(&'static str, String)> {
    let Identity {
        vendor,
        product,
        serial_number,
        device: ids,
        capabilities,
        capabilities_assumed,
    } = found.identity;
    let with_id = |name, id| match found.framing {
        Some(protocol) if !protocol.is_ccid() => name,
        _ => format!("{name} ({id:04X})"),
    };
    let mut rows = vec![("device", device.to_string())];
    rows.extend(found.framing.map(|it| ("framing", it.name().into())));
    rows.extend(found.baud.map(|baud| ("baud", baud.to_string())));
    rows.extend([
        ("vendor", with_id(vendor, ids.vendor_id)),
        ("product", with_id(product, ids.product_id)),
        ("firmware", ids.firmware()),
        ("serial number", serial_number),
        (
            "slots",
            match capabilities_assumed {
                true => "not declared; the driver asks once it has started the coupler".into(),
                false => capabilities.slots.to_string(),
            },
        ),
        (
            "longest APDU",
            format!("{} bytes", capabilities.max_command),
        ),
    ]);
    rows.extend(ids.generation().map(|it| ("generation", it.name().into())));
    rows
}
