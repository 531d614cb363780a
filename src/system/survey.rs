//! Finds how the running daemon and pcscd differ from a configuration. It changes nothing.
//!
//! Each owner is asked on its socket which settings it has in force. What pcscd reads only when it
//! starts (reader.conf and the library) is judged by comparing file times with its start time.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::PathBuf;

use super::change::{Change, Interrupts, Kind};
use super::{Host, files, pcscd, reader_conf};
use crate::config::{Config, Fingerprint, ReaderConfig};
use crate::control;
use crate::reader::control_socket::{self, Head, InForce, Listing, Order, Outcome, Owner};
use crate::reader::managed::{DesiredConfig, disabled_settings};

/// What an owner said when it was asked what it has in force.
#[derive(Debug, Default)]
pub enum Answer {
    /// It is not running, has no reader of ours, or is out of reach.
    #[default]
    Absent,
    /// It runs another version, and must be restarted.
    NotUnderstood,
    /// It reads this other configuration.
    Elsewhere(PathBuf),
    /// It hangs or refuses this user, as the text says.
    Failed(String),
    InForce(InForce),
}

impl Answer {
    pub fn of(host: &Host, config: &Config, owner: Owner) -> Self {
        // Nothing runs in a staged root.
        if host.root.is_some() {
            return Self::Absent;
        }
        match control::order(owner, config, Order::Tell) {
            Ok(Outcome::InForce(in_force)) => {
                if files::real_path(&in_force.path) == files::real_path(&host.config) {
                    Self::InForce(in_force)
                } else {
                    Self::Elsewhere(in_force.path)
                }
            }
            Ok(Outcome::Done(_)) => Self::NotUnderstood,
            Err(error) => match error.kind() {
                ErrorKind::NotFound => Self::Absent,
                ErrorKind::Unsupported => Self::NotUnderstood,
                _ => Self::Failed(error.to_string()),
            },
        }
    }

    /// Whether only a start or a restart can give this owner the configuration.
    pub fn needs_start(&self) -> bool {
        matches!(self, Self::Absent | Self::NotUnderstood)
    }
}

/// One of the two owners: the driver or the daemon.
#[derive(Debug, Default)]
pub struct Side {
    pub answer: Answer,
    /// What a reload would change.
    pub changes: Vec<Change>,
}

impl Side {
    pub fn ask(host: &Host, config: &Config, owner: Owner) -> Self {
        let answer = Answer::of(host, config, owner);
        let changes = match &answer {
            Answer::InForce(in_force) => changes_by_reload(owner, config, in_force),
            _ => Vec::new(),
        };
        Self { answer, changes }
    }

    /// Whether a reload would open or close a link.
    pub fn has_links_to_change(&self) -> bool {
        self.changes
            .iter()
            .any(|change| change.interrupts == Interrupts::Reader || change.kind == Kind::OpenLink)
    }
}

#[derive(Debug, Default)]
pub struct Survey {
    pub daemon: Side,
    pub driver: Side,
    /// What only a restart of pcscd would change.
    pub by_restart: Vec<Change>,
    /// Readers that pcscd has tried to list and could not, such as those past its limit.
    pub left_out: Vec<Change>,
}

impl Survey {
    pub fn take(host: &Host, config: &Config) -> Self {
        let mut survey = Self {
            daemon: Side::ask(host, config, Owner::Daemon),
            driver: Side::ask(host, config, Owner::Driver),
            ..Self::default()
        };
        if host.root.is_none() {
            survey.compare_list(host, config);
            survey.compare_library(host, config);
        }
        survey
    }

    pub fn sides(&self) -> [(Owner, &Side); 2] {
        [(Owner::Daemon, &self.daemon), (Owner::Driver, &self.driver)]
    }

    /// What a reload of both owners would change.
    pub fn by_reload(&self) -> Vec<Change> {
        let mut all = self.driver.changes.clone();
        for change in &self.daemon.changes {
            if !all.iter_mut().any(|known| known.absorb(change)) {
                all.push(change.clone());
            }
        }
        all
    }

    /// All that an `apply` would change in the owners.
    pub fn changes(&self) -> Vec<Change> {
        [self.by_reload(), self.by_restart.clone()].concat()
    }

    fn needs_restart(&mut self, change: Change) {
        self.by_restart.push(change.interrupting(Interrupts::Pcscd));
    }

    /// Compares pcscd's list of readers with the configuration.
    fn compare_list(&mut self, host: &Host, config: &Config) {
        let has_old_list = host.has_usual_config && reader_conf::is_newer_than_pcscd(host, config);
        // An edit since pcscd's start may have corrected a mistake that kept readers out.
        let is_edited = host.has_usual_config
            && (host.pcscd.started_before(&host.config)
                || (host.candidate.is_some() && host.pcscd.is_running()));
        let list = |name: &str| Change::new(Kind::List).about(name);

        let mut is_list_right = false;
        match &self.driver.answer {
            Answer::InForce(in_force) => {
                let in_force = in_force.clone();
                for reader in &config.readers {
                    let name = &reader.name;
                    if let Some(running) = in_force.readers.get(name) {
                        if let Some(listing) = &running.listing {
                            self.compare_listing(reader, listing);
                        }
                    } else if has_old_list || (is_edited && in_force.unusable.contains(name)) {
                        self.needs_restart(list(name));
                    } else {
                        let change = list(name).interrupting(Interrupts::Pcscd);
                        self.left_out.push(change);
                    }
                }
                for name in in_force.readers.keys() {
                    if config.reader(name).is_none() {
                        self.needs_restart(Change::new(Kind::Unlist).about(name));
                    }
                }
                is_list_right = has_old_list && self.by_restart.is_empty() && lists_just(config);
            }
            Answer::Absent if has_old_list || is_edited => {
                for reader in &config.readers {
                    self.needs_restart(list(&reader.name));
                }
            }
            _ => {}
        }
        if has_old_list && self.by_restart.is_empty() && !is_list_right {
            self.needs_restart(Change::new(Kind::LoadReaderConf));
        }
    }

    fn compare_listing(&mut self, reader: &ReaderConfig, listing: &Listing) {
        let mut keys = Vec::new();
        if listing.label != reader.pcsc_name() {
            keys.push("label");
        }
        if listing.slots != reader.slots.unwrap_or(listing.usual_slots) {
            keys.push("slots");
        }
        if !keys.is_empty() {
            self.needs_restart(Change::of_keys(Some(&reader.name), &keys));
        }
    }

    /// Compares the library that pcscd has loaded with the one on disk.
    fn compare_library(&mut self, host: &Host, config: &Config) {
        let is_replaced = host.pcscd.started_before(&host.library());
        let is_outdated = match &self.driver.answer {
            Answer::InForce(in_force) => is_replaced && !is_on_disk(host, in_force.build),
            Answer::NotUnderstood => true,
            _ => is_replaced && !reader_conf::all_readers(host, config).is_empty(),
        };
        if is_outdated {
            self.needs_restart(Change::new(Kind::LoadLibrary));
        }
    }
}

/// Whether the running pcscd lists these labels, in this order. It may have started between an
/// edit and its `apply`. The driver then knows the new labels, and only pcscd's own list tells.
fn lists_just(config: &Config) -> bool {
    let mut desired: Vec<String> = config.readers.iter().map(ReaderConfig::pcsc_name).collect();
    let mut listed = pcscd::listed_labels().unwrap_or_default();
    listed.retain(|label| desired.contains(label));
    listed.dedup();
    desired.dedup();
    listed == desired
}

/// Whether the installed library is this build.
fn is_on_disk(host: &Host, build: u64) -> bool {
    let mut head: Head = [0; _];
    let read = File::open(host.library()).and_then(|mut file| file.read_exact(&mut head));
    read.is_ok() && control_socket::build_of(&head) == build
}

fn changes_by_reload(owner: Owner, config: &Config, in_force: &InForce) -> Vec<Change> {
    let mut changes = Vec::new();
    if in_force.runs_copy {
        changes.push(Change::new(Kind::LeaveCopy(owner)));
    }
    let global_keys = in_force.general.differences(&Fingerprint::general(config));
    if !global_keys.is_empty() {
        changes.push(Change::of_keys(None, &global_keys));
    }
    let desired = DesiredConfig::new(owner, config.clone());
    for (name, running) in &in_force.readers {
        let keys = running.settings.differences(&desired.settings(name));
        if keys.is_empty() {
            continue;
        }
        // The driver keeps a disabled reader listed, while the daemon drops it.
        let is_dropped = match owner {
            Owner::Driver => {
                config.reader(name).is_none() && running.settings != disabled_settings()
            }
            Owner::Daemon => desired.reader(name).is_none(),
        };
        let mut change = if is_dropped {
            Change::new(Kind::CloseLink(owner)).about(name)
        } else {
            Change::of_keys(Some(name), &keys)
        };
        if desired.needs_new_link(name, &running.settings) {
            change.interrupts = Interrupts::Reader;
        }
        changes.push(change);
    }
    if owner == Owner::Daemon {
        changes.extend(unserved(config, in_force));
    }
    changes
}

/// The links that a daemon with this in force has yet to open.
pub fn unserved(config: &Config, in_force: &InForce) -> Vec<Change> {
    config
        .readers
        .iter()
        .filter(|reader| Owner::Daemon.has_link_of(reader))
        .filter(|reader| !in_force.readers.contains_key(&reader.name))
        .map(|reader| Change::new(Kind::OpenLink).about(&reader.name))
        .collect()
}
