//! Whether something on this machine is using a coupler.

use std::io;

use anyhow::{Result, bail};

use super::search;
use crate::config::{Config, Device};
use crate::control;
use crate::link::TcpOpener;
use crate::reader::Status;
use crate::reader::control_socket::Owner;
use crate::system::holders::{Holder, Holders};

pub fn owner_name(owner: Owner) -> &'static str {
    match owner {
        Owner::Driver => "pcscd",
        Owner::Daemon => "daemon",
    }
}

/// Which of our processes has the device, and what it says.
pub fn ask(config: &Config, device: &Device) -> Option<(Owner, io::Result<Status>)> {
    let mut readers = config.readers.iter();
    let owners = match readers.any(|reader| reader.daemon && reader.device == *device) {
        true => [Owner::Daemon, Owner::Driver],
        false => [Owner::Driver, Owner::Daemon],
    };
    // The second may still have it from an earlier configuration.
    owners.into_iter().find_map(|owner| {
        match control::query(owner, config, device).transpose()? {
            // The driver lists such a reader, but only the daemon ever opens its device.
            Ok(status) if status.via_daemon => None,
            Err(_) if owner != owners[0] => None,
            answer => Some((owner, answer)),
        }
    })
}

/// Any process at all, ours included, that has the port or a connection.
pub fn holders_among(all: &Holders, device: &Device) -> Vec<Holder> {
    match device {
        Device::Serial(port) => all.of_port(port),
        Device::Tcp { host, port } => {
            let addresses = search::block_on(TcpOpener::new(host.clone(), *port).resolve());
            all.of_connection_to(&addresses.ok().and_then(Result::ok).unwrap_or_default())
        }
        Device::Ble(_) => Vec::new(),
    }
}

/// The same, right now.
pub fn holders(device: &Device) -> Vec<Holder> {
    holders_among(&Holders::default(), device)
}

pub fn listed(holders: &[Holder]) -> String {
    if holders.is_empty() {
        return "a program that only root can see".into();
    }
    Vec::from_iter(holders.iter().map(Holder::to_string)).join(" and ")
}

/// Who uses the device, as a clause.
fn user(config: &Config, device: &Device) -> Option<String> {
    // An owner is found under the spelling that it was given, and holds nothing between attempts.
    let canonical = device.canonical();
    let configured = config.readers.iter().map(|reader| &reader.device);
    let aliases = configured.filter(|other| other.canonical() == canonical);
    let is_configured = aliases.clone().next().is_some();
    let mut spellings = aliases.chain([device, &canonical]);
    if let Some((owner, answer)) = spellings.find_map(|spelling| ask(config, spelling)) {
        // An owner that hangs, or runs another version, says nothing about a device that it
        // was never given.
        let is_mute = answer.is_err_and(|error| error.kind() != io::ErrorKind::PermissionDenied);
        if is_configured || !is_mute {
            let owner = owner.name();
            return Some(format!("{owner} has it, and `ccid-bridge status` shows it"));
        }
    }
    match &holders(device)[..] {
        [] => None,
        holders => Some(format!("it is held by {}", listed(holders))),
    }
}

/// For a command that would take the coupler away from its user.
pub fn ensure_unused(config: &Config, device: &Device) -> Result<()> {
    match user(config, device) {
        Some(user) => bail!("{device} is in service: {user}; stop that first"),
        None => Ok(()),
    }
}

/// For a command that has `--force`.
pub fn ensure_free(config: &Config, device: &Device) -> Result<()> {
    let Some(user) = user(config, device) else {
        return Ok(());
    };
    let way = match device {
        Device::Serial(_) => {
            "stop that first, or use --force unless it has locked the port, as pcscd and the daemon do"
        }
        _ => "to probe it all the same, use --force",
    };
    bail!("{device} is in service: {user}; {way}")
}
