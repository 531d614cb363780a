//! `ccid-bridge add`.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};

use super::keys::{self, Keys, fill_in};
use super::root::Root;
use super::terminal::{done, warn, wrong_usage};
use super::{pair, values};
use ccid_bridge::config::{Config, Device, ReaderConfig, check_name};
use ccid_bridge::diagnose::search::Found;
use ccid_bridge::diagnose::{in_service, probe, selftest};
use ccid_bridge::proto::{Duplex, KeyRole};
use ccid_bridge::system::document::Table;
use ccid_bridge::system::document::edit::{Edit, Subject};
use ccid_bridge::system::systemd::Systemd;
use ccid_bridge::system::{self, Host, apply, files, polkit};
use ccid_bridge::translate::Protocol;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A short name for the reader: letters, digits, "-", "_" and "."
    #[arg(value_parser = |name: &str| check_name(name).map(|()| name.to_owned()))]
    name: String,
    /// A serial port's path, tcp://HOST[:PORT] or ble://AA:BB:CC:DD:EE:FF
    device: Device,
    /// The name that applications see [default: NAME]
    #[arg(long)]
    label: Option<String>,
    #[command(flatten)]
    keys: Keys,
    /// half for RS-485, lpcd to let the coupler sleep between cards [default: full]
    #[arg(long, value_parser = values::duplex(), ignore_case = true)]
    duplex: Option<Duplex>,
    /// How many slots to list [default: as many as the coupler has]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..=16))]
    slots: Option<u8>,
    /// Seal the link with the key in this file (`-` for standard input), which is copied to a safe place
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Which of the coupler's keys that is [default: user]
    #[arg(long, value_parser = values::key_role(), requires = "key_file", ignore_case = true)]
    key_role: Option<KeyRole>,
    /// Let the daemon own the link [default under systemd, and for Bluetooth]
    #[arg(long)]
    daemon: bool,
    /// Let pcscd own the link
    #[arg(long, conflicts_with = "daemon")]
    no_daemon: bool,
    /// Do not probe: the coupler is off, or not connected yet
    #[arg(long)]
    offline: bool,
    /// Add it even if something else is using the coupler, it was sealed and now has no key, or it cannot work yet
    #[arg(long)]
    force: bool,
    /// Record a USB port's name as typed, not the one that stays when its number changes
    #[arg(long)]
    keep_name: bool,
    /// Make a bond with a Bluetooth coupler first, unless it has one that works
    #[arg(long, conflicts_with = "offline")]
    pair: bool,
    /// Only change the configuration; leave the rest to `apply`
    #[arg(long)]
    no_apply: bool,
    #[command(flatten)]
    root: Root,
}

impl Args {
    fn table(&self, host: &Host, device: &Device) -> Table {
        let mut table = self.keys.table(device);
        // Under systemd pcscd exits when idle, and from 2.4 on it may not open a port.
        let wants_daemon = Systemd::of(host).is_some() || matches!(device, Device::Ble(_));
        let daemon = self.daemon || (wants_daemon && !self.no_daemon);
        fill_in(&mut table, "label", self.label.as_deref());
        fill_in(&mut table, "duplex", self.duplex.map(Duplex::name));
        fill_in(&mut table, "slots", self.slots);
        let key_file = self
            .key_file
            .as_ref()
            .map(|_| system::keys::path_for(host, &self.name));
        fill_in(
            &mut table,
            "key_file",
            key_file.as_deref().and_then(Path::to_str),
        );
        fill_in(&mut table, "key_role", self.key_role.map(KeyRole::name));
        fill_in(&mut table, "daemon", daemon.then_some(true));
        table
    }
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let (host, name) = (args.root.host(config), &args.name);
    if args.pair && !matches!(args.device, Device::Ble(_)) {
        wrong_usage("--pair is only for a ble:// device");
    }
    let (device, remark) = keys::device_to_record(&host, &args.device, args.keep_name);
    let mut table = args.table(&host, &device);
    let reader = keys::reader(name, &table)?;
    let key = args
        .key_file
        .as_deref()
        .map(super::files::read_key)
        .transpose()?;
    let mut edit = Edit::begin(&host, Subject::NewReader(name))?;
    edit.force = args.force;
    // Before a search that may take seconds, and fail for the same lack of rights.
    files::ensure_replaceable(&host.config)?;
    ensure_new(&edit.before, &reader)?;

    let mut answering = None;
    if !args.offline {
        if !args.force {
            in_service::ensure_free(&edit.before, &reader.device)?;
        }
        if let (true, Device::Ble(address)) = (args.pair, &reader.device) {
            pair::ensure_bond(&edit.before, *address)?;
        }
        let found = probe::find(&reader, keys::fixed(&table)).map_err(|failure| {
            anyhow!("{failure}\nnothing was added; to add a coupler that is off, use --offline")
        })?;
        done(format_args!("found {found}"));
        // Trying the key would throw another host off.
        answering = Some(found.applied_to(reader.clone())).filter(|_| !args.force);
        record(&mut table, &reader.device, &found);
    }

    edit.document.add_reader(name, &table);
    let after = edit.verify()?;
    let mut new_key_file = None;
    if let (Some(key), Some(path)) = (&key, &reader.key_file) {
        let is_new = system::keys::install(&host, path, key)?;
        new_key_file = is_new.then(|| host.on_disk(path));
    }
    let saved = try_key(&host, answering.filter(|_| key.is_some()))
        .and_then(|()| edit.save(format_args!("added {name} to {}", host.config.display())));
    if let Err(error) = saved {
        // A key that the coupler refuses is not kept, lest the owner go on trying it.
        new_key_file.as_deref().map(files::remove).transpose()?;
        return Err(error);
    }
    remark.into_iter().for_each(done);
    if let (Some(_), Some(path)) = (&key, &reader.key_file) {
        hand_over_key(&host, &after, path)?;
    }
    if !keys::has(&table, "slots") && reader.framing.is_ccid() {
        warn(
            "if the coupler is off when pcscd starts, only one slot is listed; --slots or `slots` lists more",
        );
    }
    if host.root.is_none()
        && host.pcscd.asks_polkit()
        && let Some((what, fix)) = polkit::left_out(&after)
    {
        warn(format_args!("{what}; {fix}"));
    }
    let scope = (!args.no_apply).then_some(apply::Scope::Everything);
    edit.apply(after, scope).map(drop)
}

/// Records what the probe has found, unless the user has said otherwise.
fn record(table: &mut Table, device: &Device, found: &Found) {
    if found.was_left_fast() && !keys::has(table, "baud") {
        fill_in(table, "fast_baud", found.baud);
    } else {
        fill_in(table, "baud", found.baud);
    }
    fill_in(table, "framing", found.framing.map(Protocol::name));
    let identity = &found.identity;
    if !identity.capabilities_assumed {
        fill_in(table, "slots", Some(identity.capabilities.slots));
    }
    // Couplers can trade addresses, and would then trade gates.
    if matches!(device, Device::Tcp { .. }) && !identity.serial_number.is_empty() {
        fill_in(table, "serial_number", Some(&*identity.serial_number));
    }
}

/// Tries the installed key on a coupler that has answered.
fn try_key(host: &Host, answering: Option<ReaderConfig>) -> Result<()> {
    let Some(mut reader) = answering else {
        return Ok(());
    };
    reader.key_file = reader.key_file.map(|path| host.on_disk(path));
    if let Err(failure) = selftest::try_key(&reader) {
        bail!("{failure}\nnothing was added; a coupler may lock its key after a few failures");
    }
    done("the coupler has this key");
    Ok(())
}

fn hand_over_key(host: &Host, config: &Config, path: &Path) -> Result<()> {
    done(format_args!(
        "the key is in {}",
        host.on_disk(path).display()
    ));
    for (path, owner) in system::keys::misowned(host, config) {
        system::keys::give(path, owner)?;
        done(format_args!(
            "let only the link's owner read {}",
            path.display()
        ));
    }
    if host.root.is_some() {
        warn("only root can read the key until `ccid-bridge apply` has run on the booted system");
    }
    Ok(())
}

fn ensure_new(config: &Config, new: &ReaderConfig) -> Result<()> {
    for ReaderConfig { name, device, .. } in &config.readers {
        ensure!(
            *name != new.name,
            "there is a reader {name} already, on {device}: choose another name, or run `ccid-bridge remove {name}`"
        );
        ensure!(
            device.canonical() != new.device.canonical(),
            "reader {name} already uses {device}"
        );
    }
    Ok(())
}
