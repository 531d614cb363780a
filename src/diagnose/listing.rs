//! Whether pcscd lists a reader, or will when an application starts it. Nothing here starts pcscd.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::Read;

use super::owners::Owners;
use crate::cause::{Cause, Trouble};
use crate::config::{Config, DEVICENAME_PREFIX, ReaderConfig};
use crate::reader::control_socket::Owner;
use crate::reader::{LinkState, Status};
use crate::system::account::{Account, READ};
use crate::system::reader_conf::{self, Others};
use crate::system::systemd::Systemd;
use crate::system::{Host, pcscd, room};
use crate::text::counted;

const APPLY: &str = "run `ccid-bridge apply`";

#[derive(Debug)]
pub enum Listing {
    /// pcscd lists so many of its slots, or will.
    Slots(u8),
    Missing(Trouble),
    Unknown(Trouble),
}

#[derive(Debug)]
enum Pcscd {
    Running,
    /// systemd will start it for the first application, and it will then try these readers.
    OnDemand(HashSet<String>),
    Unusable(Trouble),
    OutOfSight,
}

/// What holds for all readers, found out once.
#[derive(Debug)]
pub struct Listings {
    pcscd: Pcscd,
    left_out: HashSet<String>,
    more_room: &'static str,
    restart: &'static str,
}

/// The fix for a pcscd that does not run as it should.
pub fn how_to_restart_pcscd(host: &Host) -> &'static str {
    match Systemd::running(host) {
        Some(_) => "run `systemctl restart pcscd.socket pcscd`; `journalctl -u pcscd` has its log",
        None => "restart pcscd; `pcscd --foreground --info` shows its log",
    }
}

/// How many slots pcscd lists of the reader if it starts now.
fn slots_wanted(owners: &Owners, reader: &ReaderConfig) -> u8 {
    let status = owners.of_link(reader).and_then(|(_, answer)| answer.ok());
    let declared = status.and_then(|status| status.identity.as_ref());
    let declared = declared.map(|coupler| coupler.capabilities.slots);
    reader.slots.or(declared).unwrap_or(1)
}

impl Listings {
    pub fn find(host: &Host, config: &Config, owners: &Owners) -> Self {
        let others = Others::read(host);
        let slots_of = |reader: &ReaderConfig| {
            let status = owners.status(Owner::Driver, reader).ok().flatten();
            let listed = status.and_then(|status| status.listed_slots);
            listed.unwrap_or_else(|| slots_wanted(owners, reader))
        };
        let limit = host.pcscd.slot_limit;
        let left_out = room::left_out(limit, others.entries.len(), &config.readers, slots_of);
        Self {
            pcscd: Pcscd::find(host, owners, &others),
            left_out: left_out.into_iter().map(String::from).collect(),
            more_room: limit.map_or(
                "give it to another pcscd, since one takes 255 readers",
                |_| room::FIX,
            ),
            restart: how_to_restart_pcscd(host),
        }
    }

    /// Whether pcscd runs where its driver cannot be asked.
    pub fn is_pcscd_out_of_sight(&self) -> bool {
        matches!(self.pcscd, Pcscd::OutOfSight)
    }

    pub fn of(&self, owners: &Owners, reader: &ReaderConfig) -> Listing {
        let missing = |cause, finding: &str, fix| {
            Listing::Missing(Trouble::new(cause, finding).with_fix(fix))
        };
        match (&self.pcscd, owners.status(Owner::Driver, reader)) {
            (Pcscd::Unusable(trouble), _) => Listing::Missing(trouble.clone()),
            (Pcscd::OutOfSight, _) => Listing::Unknown(pcscd_out_of_sight()),
            (_, Err(error)) => {
                let trouble = Trouble::new(Cause::Other, format!("pcscd cannot be asked: {error}"));
                Listing::Unknown(trouble)
            }
            (_, Ok(Some(status))) => as_the_driver_tells(status),
            _ if self.left_out.contains(&reader.name) => missing(
                Cause::NoRoom,
                "pcscd has no room for all its slots, and so leaves it out",
                self.more_room,
            ),
            (Pcscd::OnDemand(names), _) if names.contains(&reader.name) => {
                Listing::Slots(slots_wanted(owners, reader))
            }
            (Pcscd::OnDemand(_), _) => {
                missing(Cause::NotListed, "reader.conf does not list it", APPLY)
            }
            (Pcscd::Running, _) => {
                missing(Cause::NotListed, "pcscd has not loaded it", self.restart)
            }
        }
    }
}

pub fn pcscd_out_of_sight() -> Trouble {
    Trouble::new(Cause::Other, "pcscd is in another network namespace")
        .with_fix("share all of /run/pcscd with it")
}

fn as_the_driver_tells(status: &Status) -> Listing {
    if status.via_daemon && status.link != LinkState::Up {
        let mut finding = String::from("pcscd does not get through to the daemon");
        if let Some(error) = &status.last_error {
            finding += &format!(": {error}");
        }
        return Listing::Missing(Trouble::new(Cause::NotAttached, finding).with_fix(
            "the daemon's log says whom it refused: add pcscd's user to allow_users, or stop the other pcscd",
        ));
    }
    match status.listed_slots {
        Some(slots) => Listing::Slots(slots),
        None => Listing::Unknown(Trouble::new(Cause::Other, "pcscd is still starting")),
    }
}

impl Pcscd {
    fn find(host: &Host, owners: &Owners, others: &Others) -> Self {
        let stopped = |finding: &str, fix: &str| {
            Self::Unusable(Trouble::new(Cause::PcscdStopped, finding).with_fix(fix))
        };
        let has_readers = |owner| owners.all_of(owner).map_or(true, |all| !all.is_empty());
        if pcscd::is_out_of_sight() {
            return Self::OutOfSight;
        }
        if !pcscd::is_listening() {
            let served = owners.all_of(Owner::Daemon).into_iter().flatten();
            let mut attached = served.map(|(_, status)| status.client_attached);
            // A daemon in a container need not be given pcscd's folder.
            if !has_readers(Owner::Driver) && attached.any(|is| is == Some(true)) {
                return Self::OutOfSight;
            }
            let finding = "nothing listens on pcscd's socket, so no application can reach a reader";
            return stopped(finding, how_to_restart_pcscd(host));
        }
        if has_readers(Owner::Driver) || host.pcscd.is_running() || Systemd::running(host).is_none()
        {
            return Self::Running;
        }
        if let Some(error) = others.errors.first() {
            let fix = "correct that file, or move it out of its folder";
            return stopped(&format!("pcscd will not start: {error}"), fix);
        }
        if pcscd::is_masked() {
            return stopped(
                "pcscd.service is masked",
                "run `systemctl unmask pcscd.service`",
            );
        }
        match obstacle_to_loading(host) {
            Some(trouble) => Self::Unusable(trouble),
            None => Self::OnDemand(names_in_reader_conf(host)),
        }
    }
}

/// What would keep a pcscd that starts now from loading any reader of ours.
fn obstacle_to_loading(host: &Host) -> Option<Trouble> {
    let library = host.library();
    let mut magic = [0; 4];
    let read = File::open(&library).and_then(|mut file| file.read_exact(&mut magic));
    if read.is_err() || magic != *b"\x7fELF" {
        let finding = format!("{} is missing or damaged", library.display());
        let fix = "run `ccid-bridge install`, or reinstall the package";
        return Some(Trouble::new(Cause::NotListed, finding).with_fix(fix));
    }
    let account = Account::of_owner(host, false)?;
    account.is_barred(&host.config, READ).then(|| {
        let finding = format!("pcscd may not read {}", host.config.display());
        Trouble::new(Cause::NotListed, finding)
            .with_fix("let everyone read it and enter its folder")
    })
}

fn names_in_reader_conf(host: &Host) -> HashSet<String> {
    let text = fs::read_to_string(reader_conf::our_path(host)).unwrap_or_default();
    let devices = text
        .lines()
        .filter_map(|line| line.trim().strip_prefix("DEVICENAME"));
    let names = devices.filter_map(|device| device.trim().strip_prefix(DEVICENAME_PREFIX));
    names.map(String::from).collect()
}

/// pcscd asks for the count only when it starts, and a coupler that is off then gets one slot.
pub fn missing_slots(reader: &ReaderConfig, listed: u8, declared: u8) -> Option<Trouble> {
    let is_needed = |slot: &u8| (listed..declared).contains(slot);
    let is_short = reader.slots.is_none() && listed < declared;
    (is_short || reader.required_slots.iter().any(is_needed)).then(|| {
        let declared_slots = counted(declared.into(), "slot");
        let finding = format!("pcscd lists {listed} of the coupler's {declared_slots}");
        let wanted = reader.slots.unwrap_or(declared);
        let fix =
            format!("pcscd counts them only when it starts: set slots = {wanted}, then {APPLY}");
        Trouble::new(Cause::SlotsMissing, finding).with_fix(&fix)
    })
}
