//! A reader's keys as `add`, `probe` and `selftest` take them from the command line.

use anyhow::{Result, anyhow};
use toml::Value;
use toml::de::DeValue;

use super::values;
use ccid_bridge::config::{Device, ReaderConfig, ReaderKey, normal_key};
use ccid_bridge::diagnose::search::Fixed;
use ccid_bridge::system::document::{Document, Table};
use ccid_bridge::system::{Host, port_names};
use ccid_bridge::translate::Protocol;

#[derive(Debug, clap::Args)]
pub struct Keys {
    /// Use this baud rate instead of searching for one
    #[arg(long, value_parser = clap::value_parser!(u32).range(1200..=4_000_000))]
    baud: Option<u32>,
    /// Use this framing instead of searching for one; a uFR reader is looked for only with ufr
    #[arg(long, value_parser = values::framing(), ignore_case = true)]
    framing: Option<Protocol>,
    /// Any other key of a reader, such as reset_line=dtr or rs485=true; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE", value_parser = setting)]
    settings: Vec<(String, Value)>,
}

/// A value is text unless the key takes it as a number, a switch or a list. So `label=123` is text.
pub fn setting(text: &str) -> Result<(String, Value), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE")?;
    let key = normal_key(key);
    let value = value.trim();
    let is_typed = DeValue::parse(value).is_ok_and(|parsed| {
        let parsed = parsed.get_ref();
        !parsed.is_str() && ReaderKey::find(&key).is_some_and(|key| key.accepts(parsed))
    });
    let typed = value.parse().ok().filter(|_| is_typed);
    Ok((key, typed.unwrap_or_else(|| value.into())))
}

/// The device to record for one that the user has typed, and what to say if it is another name.
pub fn device_to_record(host: &Host, typed: &Device, keep_name: bool) -> (Device, Option<String>) {
    // A staged root has adapters of its own.
    if let Device::Serial(port) = typed
        && !keep_name
        && host.root.is_none()
        && let Some(stable) = port_names::stable(port)
    {
        let device = Device::Serial(stable.path);
        let remark = format!("recorded {typed} as {device}; {}", stable.remark);
        return (device, Some(remark));
    }
    (typed.clone(), None)
}

pub fn has(table: &Table, key: &str) -> bool {
    table.iter().any(|(present, _)| present == key)
}

/// Sets a key that the user has not.
pub fn fill_in(table: &mut Table, key: &str, value: Option<impl Into<Value>>) {
    if let Some(value) = value.filter(|_| !has(table, key)) {
        table.push((key.into(), value.into()));
    }
}

pub fn fixed(table: &Table) -> Fixed {
    Fixed {
        baud: has(table, "baud"),
        framing: has(table, "framing"),
    }
}

impl Keys {
    pub fn table(&self, device: &Device) -> Table {
        let mut table = vec![("device".into(), device.to_string().into())];
        fill_in(&mut table, "baud", self.baud);
        fill_in(&mut table, "framing", self.framing.map(Protocol::name));
        table.extend(self.settings.iter().cloned());
        table
    }

    /// For a command that runs the link itself, as the daemon would for Bluetooth.
    pub fn table_for_one_run(&self, device: &Device) -> Table {
        let mut table = self.table(device);
        fill_in(
            &mut table,
            "daemon",
            matches!(device, Device::Ble(_)).then_some(true),
        );
        table
    }
}

/// Judges a table by the same rules as one in a file.
pub fn reader(name: &str, table: &Table) -> Result<ReaderConfig> {
    let mut alone = Document::empty();
    alone.add_reader(name, table);
    let mut config = alone.config();
    let problems = Vec::from_iter(config.problems.into_iter().map(|problem| problem.message));
    config
        .readers
        .pop()
        .ok_or_else(|| anyhow!(problems.join("\n")))
}
