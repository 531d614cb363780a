//! Where a valid configuration conflicts with this particular machine.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::unistd::User;

use super::account::{Account, READ, READ_WRITE};
use super::keys::{self, Flaw};
use super::reader_conf::Others;
use super::systemd::{SERVICE, Systemd};
use super::{Host, files, port_names, room};
use crate::config::{Config, DEFAULT_RUNTIME_DIR, Device, MAX_READERS, ReaderConfig};

/// Looking up a user who does not exist asks every directory that the machine has.
const MAX_UNKNOWN_USERS: usize = 20;

#[derive(Debug)]
pub struct Conflict {
    /// Whether some reader cannot work because of it.
    pub is_fatal: bool,
    pub what: String,
    pub fix: String,
}

impl fmt::Display for Conflict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.what, self.fix)
    }
}

fn fatal(what: String, fix: impl Into<String>) -> Conflict {
    Conflict {
        is_fatal: true,
        what,
        fix: fix.into(),
    }
}

fn minor(what: String, fix: impl Into<String>) -> Conflict {
    Conflict {
        is_fatal: false,
        ..fatal(what, fix)
    }
}

pub fn find(host: &Host, config: &Config) -> Vec<Conflict> {
    let others = Others::read(host);
    let mut conflicts = slot_limit(host, config, &others);
    conflicts.extend(reader_limit(config));
    conflicts.extend(other_files(config, &others));
    conflicts.extend(labels(config));
    conflicts.extend(equal_labels(config));
    conflicts.extend(users(host, config));
    conflicts.extend(shared_names(host, config));
    conflicts.extend(sandboxes(host, config));
    let managed = keys::managed(host, config);
    for reader in config.readers.iter().filter(|reader| reader.enabled) {
        if let Some(path) = &reader.key_file {
            conflicts.extend(key(host, reader, path, managed.contains_key(&**path)));
        }
    }
    conflicts
}

fn slot_limit(host: &Host, config: &Config, others: &Others) -> Vec<Conflict> {
    let Some(limit) = host.pcscd.slot_limit else {
        return Vec::new();
    };
    let slots_of = |reader: &ReaderConfig| reader.slots.unwrap_or(1);
    let names = room::left_out(Some(limit), others.entries.len(), &config.readers, slots_of);
    let conflict = |name| Conflict {
        // Without a pcscd to ask, the limit is only the usual one.
        is_fatal: host.pcscd.is_installed(),
        what: format!(
            "this pcscd holds {limit} slots in all, and leaves out reader {name}, whose slots do not all fit"
        ),
        fix: room::FIX.into(),
    };
    names.into_iter().map(conflict).collect()
}

fn reader_limit(config: &Config) -> Option<Conflict> {
    let first_left_out = &config.readers.get(usize::from(MAX_READERS))?.name;
    Some(fatal(
        format!(
            "pcscd takes {MAX_READERS} readers of one driver, and leaves out those from {first_left_out} on"
        ),
        "give the rest to another pcscd",
    ))
}

fn other_files(config: &Config, others: &Others) -> Vec<Conflict> {
    let broken = others.errors.iter().map(|error| {
        let fix = "correct that file, or move it out of its folder";
        fatal(format!("pcscd will not start: {error}"), fix)
    });
    let doubled = others.entries.iter().filter_map(|entry| {
        let device = entry.device()?.canonical();
        let reader = config
            .readers
            .iter()
            .find(|it| it.enabled && it.device.canonical() == device)?;
        let (file, name) = (entry.file.display(), &reader.name);
        Some(fatal(
            format!(
                "{file} also lists {}, the coupler of reader {name}",
                reader.device
            ),
            "take it out of that file, since a coupler serves one driver",
        ))
    });
    broken.chain(doubled).collect()
}

fn labels(config: &Config) -> impl Iterator<Item = Conflict> {
    config.readers.iter().filter_map(|reader| {
        let (name, shown) = (&reader.name, reader.pcsc_name());
        (*reader.label.as_ref()? != shown).then(|| {
            minor(
                format!("applications will see reader {name} as \"{shown}\""),
                "keep a label to one line of 1 to 121 bytes with no double quote",
            )
        })
    })
}

fn equal_labels(config: &Config) -> Vec<Conflict> {
    let mut first_with = HashMap::new();
    let mut conflicts = Vec::new();
    for reader in &config.readers {
        let name = &reader.name;
        let label = reader.pcsc_name();
        let first = *first_with.entry(label.clone()).or_insert(name);
        if first != name {
            conflicts.push(minor(
                format!("readers {first} and {name} are both called \"{label}\", so applications can tell them apart only by a number that may change"),
                "give each its own label",
            ));
        }
    }
    conflicts
}

fn users(host: &Host, config: &Config) -> Vec<Conflict> {
    // A staged root has users of its own.
    if host.root.is_some() {
        return Vec::new();
    }
    // Each lookup would read this whole file again, so only the names that it lacks are looked up.
    let passwd = std::fs::read_to_string("/etc/passwd").unwrap_or_default();
    let mut seen: HashSet<&str> = passwd
        .lines()
        .filter_map(|line| line.split(':').next())
        .collect();
    let lists = [
        ("allow_users", &config.allow_users),
        ("pcsc_users", &config.pcsc_users),
    ];
    lists
        .into_iter()
        .flat_map(|(key, names)| names.iter().map(move |name| (key, name)))
        .filter(|(_, name)| name.parse::<u32>().is_err() && seen.insert(name))
        .filter(|(_, name)| matches!(User::from_name(name), Ok(None)))
        .take(MAX_UNKNOWN_USERS)
        .map(|(key, name)| minor(format!("there is no user {name}"), format!("correct {key}")))
        .collect()
}

fn shared_names(host: &Host, config: &Config) -> impl Iterator<Item = Conflict> {
    let readers = config.readers.iter().filter(|_| host.root.is_none());
    readers.filter_map(|reader| {
        let by_path = port_names::instead_of_shared(&reader.serial_port()?.path)?;
        Some(minor(
            format!(
                "{} may lead to the wrong coupler, since another adapter has the same serial number",
                reader.device
            ),
            format!(
                "give reader {} its adapter's link in /dev/serial/by-path; just now it leads to {}",
                reader.name,
                by_path.display()
            ),
        ))
    })
}

/// A key that `is_managed` is given to its owner by the next `apply`, whoever has it now.
fn key(host: &Host, reader: &ReaderConfig, path: &Path, is_managed: bool) -> Vec<Conflict> {
    let (shown, folder) = (path.display(), keys::folder(host));
    let in_place = format!(
        "keep it in {}, and run `ccid-bridge apply` as root",
        folder.display()
    );
    let mut conflicts =
        Vec::from_iter(
            keys::flaws(host, reader, path)
                .into_iter()
                .map(|flaw| match flaw {
                    Flaw::Unusable(error) => fatal(
                        format!("cannot use the key file {shown}: {error}"),
                        "correct the file or key_file",
                    ),
                    Flaw::Zero => minor(
                        format!("the key in {shown} is all zeros, which anyone would try first"),
                        "give the coupler a random key with SpringCard's tool",
                    ),
                    Flaw::Exposed => minor(
                        format!("other users can read the key file {shown}"),
                        format!("give it to the link's owner with mode 0400, or {in_place}"),
                    ),
                }),
        );
    // Access 0 asks only whether the folders on the way can be entered.
    if let Some(account) = Account::of_owner(host, reader.daemon)
        && (is_hidden(&files::real_path(path))
            || account.is_barred(path, if is_managed { 0 } else { READ }))
    {
        let what = format!(
            "the user {} cannot read the key file {shown}",
            account.name()
        );
        conflicts.push(fatal(
            what,
            format!("give each owner its own copy, {in_place}"),
        ));
    }
    conflicts
}

/// By the units' ProtectHome and PrivateTmp.
fn is_hidden(path: &Path) -> bool {
    let folders = ["/home", "/root", "/tmp", "/var/tmp", "/run/user"];
    folders.iter().any(|folder| path.starts_with(folder))
}

/// What systemd's units keep pcscd and the daemon from doing.
fn sandboxes(host: &Host, config: &Config) -> Vec<Conflict> {
    let mut conflicts = Vec::new();
    if config.readers.is_empty() {
        return conflicts;
    }
    let uses_daemon = config.readers.iter().any(|reader| reader.daemon);
    let daemon = Account::of_owner(host, true).filter(|_| uses_daemon);
    let pcscd = Account::of_owner(host, false);
    for account in daemon.iter().chain(&pcscd) {
        if host.has_usual_config && account.is_barred(&host.config, READ) {
            conflicts.push(fatal(
                format!(
                    "the user {} cannot read {}",
                    account.name(),
                    host.config.display()
                ),
                "let everyone read it and enter its folder; it holds no secret",
            ));
        }
    }
    if uses_daemon {
        conflicts.extend(runtime_dir(host, &config.runtime_dir));
    }
    for reader in config.readers.iter().filter(|reader| reader.enabled) {
        let owner = if reader.daemon { &daemon } else { &pcscd };
        if let (Device::Serial(path), Some(owner)) = (&reader.device, owner) {
            conflicts.extend(port(reader, path, owner));
        }
    }
    conflicts
}

fn runtime_dir(host: &Host, folder: &Path) -> Option<Conflict> {
    if folder.starts_with(DEFAULT_RUNTIME_DIR) || Systemd::of(host).is_none() {
        return None;
    }
    let writable = Systemd::running(host).and_then(|_| writable_for_service());
    if writable
        .iter()
        .flatten()
        .any(|allowed| folder.starts_with(allowed))
    {
        return None;
    }
    Some(Conflict {
        is_fatal: writable.is_some(),
        what: format!(
            "the service's unit does not let it write in {}",
            folder.display()
        ),
        fix:
            "remove runtime_dir, or name it as RuntimeDirectory= with `systemctl edit ccid-bridge`"
                .into(),
    })
}

/// Where the unit and its drop-ins let the daemon write. `None` if systemd does not know the unit.
fn writable_for_service() -> Option<Vec<PathBuf>> {
    let arguments = [
        "show",
        "--value",
        "--property=RuntimeDirectory,ReadWritePaths",
        SERVICE,
    ];
    let output = Command::new("systemctl").args(arguments).output().ok()?;
    let text = String::from_utf8_lossy(&output.stdout);
    // The first are relative to /run, and the second may begin with a sign.
    let path = |word: &str| Path::new("/run").join(word.trim_start_matches(['-', '+']));
    let folders: Vec<PathBuf> = text.split_whitespace().map(path).collect();
    (!folders.is_empty()).then_some(folders)
}

fn port(reader: &ReaderConfig, path: &Path, owner: &Account) -> Option<Conflict> {
    let ReaderConfig { name, device, .. } = reader;
    let user = owner.name();
    let use_daemon = format!("set daemon = true for reader {name}");
    if reader.daemon && is_hidden(path) {
        let what = format!("the service's unit hides {device} from the daemon");
        Some(fatal(what, format!("give reader {name} a path in /dev")))
    } else if owner.is_barred(path, READ_WRITE) {
        let fix = if reader.daemon {
            format!(
                "add {user} to the port's group, or give the port the group dialout and mode 0660"
            )
        } else {
            use_daemon
        };
        Some(fatal(format!("the user {user} may not open {device}"), fix))
    } else if !reader.daemon {
        let what = format!("this pcscd is unprivileged, and may not be able to open {device}");
        Some(minor(what, use_daemon))
    } else {
        None
    }
}
