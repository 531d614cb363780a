//! The three files that are made from the configuration: whether each is up to date, and writing it.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use crate::config::{Config, Fingerprint, applied};
use crate::system::{Host, files, polkit, reader_conf};
use crate::text::{decode_text, read_limited};

const ACL_ATTRIBUTE: &str = "system.posix_acl_access";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    PolkitRule,
    ReaderConf,
    /// The copy that an owner runs when it starts on a file with a mistake.
    AppliedCopy,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Current,
    /// It should hold this text.
    Outdated(String),
    /// It is ours, and no longer needed.
    LeftOver,
    /// It cannot be brought up to date, for this reason.
    Blocked(String),
}

#[derive(Clone, Debug)]
pub struct DerivedFile {
    pub role: Role,
    pub path: PathBuf,
    pub state: State,
}

impl DerivedFile {
    pub fn examine(host: &Host, config: &Config, role: Role) -> Self {
        let path = match role {
            Role::PolkitRule => host.on_disk(polkit::RULE),
            Role::ReaderConf => reader_conf::our_path(host),
            Role::AppliedCopy => host.on_disk(applied::PATH),
        };
        let state = match role {
            Role::PolkitRule => polkit_rule(host, config, &path),
            Role::ReaderConf => reader_list(host, config, &path),
            Role::AppliedCopy => applied_copy(host, config, &path),
        };
        let state = state.unwrap_or_else(|error| State::Blocked(format!("{error:#}")));
        Self { role, path, state }
    }
}

/// Whether a mistake in the file would leave the readers with exactly this configuration.
pub fn is_copy_current(host: &Host, config: &Config) -> bool {
    DerivedFile::examine(host, config, Role::AppliedCopy).state == State::Current
}

pub fn write(host: &Host, role: Role, path: &Path, contents: &str) -> Result<()> {
    if role != Role::AppliedCopy {
        return files::write(path, contents.as_bytes(), files::READABLE);
    }
    let written = files::write(path, contents.as_bytes(), 0o600).and_then(|()| {
        Access::of(&host.config)
            .and_then(|access| access.give_to(path))
            .map_err(|error| files::failure("set the permissions of", path, &error))
    });
    if written.is_err() {
        // An older copy could bring back a reader that has since been disabled, or unseal one.
        let _ = files::remove(path);
    }
    written
}

fn polkit_rule(host: &Host, config: &Config, path: &Path) -> Result<State> {
    let wanted = polkit::render(host, config);
    // Only root can look into polkit's folder, and others need not if nobody is admitted.
    if wanted.is_none() && !path.exists() {
        return Ok(State::Current);
    }
    let found = files::read(path)?;
    if found.as_ref().is_some_and(|found| !polkit::is_ours(found)) {
        return leave_foreign(path, wanted.is_some());
    }
    if found.as_deref() == wanted.as_deref().map(str::as_bytes) {
        return Ok(State::Current);
    }
    Ok(wanted.map_or(State::LeftOver, State::Outdated))
}

fn reader_list(host: &Host, config: &Config, path: &Path) -> Result<State> {
    let found = files::read(path)?;
    let wanted = reader_conf::render(host, config)?;
    if path.is_symlink()
        || found
            .as_ref()
            .is_some_and(|text| !reader_conf::is_ours(text))
    {
        return leave_foreign(path, wanted.is_some());
    }
    ensure!(
        wanted.is_none() || host.has_library(),
        "{} is missing, and pcscd would not start without it: run `ccid-bridge install`",
        host.on_disk(host.library()).display()
    );
    if reader_conf::lists_the_same(found.as_deref(), wanted.as_deref()) {
        return Ok(State::Current);
    }
    Ok(wanted.map_or(State::LeftOver, State::Outdated))
}

/// Somebody else's file under our name is never touched, which matters only if we need the name.
fn leave_foreign(path: &Path, is_name_needed: bool) -> Result<State> {
    if is_name_needed {
        let path = path.display();
        bail!("{path} was not written by ccid-bridge: give it another name");
    }
    Ok(State::Current)
}

fn applied_copy(host: &Host, config: &Config, path: &Path) -> Result<State> {
    if config.readers.is_empty() {
        let state = if path.exists() {
            State::LeftOver
        } else {
            State::Current
        };
        return Ok(state);
    }
    let original = host.config_for_owners();
    let has_same_settings = applied::read(path, original).is_some_and(|old| is_same(&old, config));
    if has_same_settings && Access::of(path).ok() == Access::of(&host.config).ok() {
        return Ok(State::Current);
    }
    let source = host.candidate.as_ref().unwrap_or(&host.config);
    let bytes = read_limited(source).map_err(|error| files::failure("read", source, &error))?;
    let text = applied::heading(original) + &decode_text(&bytes)?;
    // An editor does not take our lock.
    let copy = Config::parse(source, text.as_bytes());
    ensure!(
        copy.problems.is_empty() && is_same(&copy, config),
        "{} has changed since it was checked: run `ccid-bridge apply` again",
        source.display()
    );
    Ok(State::Outdated(text))
}

/// Comments, the order of the tables and defaults that are written out make no difference.
fn is_same(a: &Config, b: &Config) -> bool {
    fn readers(config: &Config) -> BTreeMap<&String, Fingerprint> {
        let readers = config.readers.iter();
        readers
            .map(|reader| (&reader.name, Fingerprint::of(reader)))
            .collect()
    }
    a.runtime_dir == b.runtime_dir
        && Fingerprint::general(a) == Fingerprint::general(b)
        && readers(a) == readers(b)
}

/// Who may use a file. The copy gets that of the original, so both owners can read it, and
/// nobody can who was meant not to.
#[derive(PartialEq, Eq)]
struct Access {
    uid: u32,
    gid: u32,
    mode: u32,
    acl: Option<Vec<u8>>,
}

impl Access {
    fn of(path: &Path) -> io::Result<Self> {
        let file = fs::metadata(path)?;
        Ok(Self {
            uid: file.uid(),
            gid: file.gid(),
            mode: file.mode() & 0o777,
            // Not every file system has ACLs.
            acl: xattr::get_deref(path, ACL_ATTRIBUTE).unwrap_or_default(),
        })
    }

    fn give_to(&self, path: &Path) -> io::Result<()> {
        chown(path, Some(self.uid), Some(self.gid))?;
        if let Some(acl) = &self.acl {
            xattr::set(path, ACL_ATTRIBUTE, acl)?;
        } else if Self::of(path)?.acl.is_some() {
            xattr::remove(path, ACL_ATTRIBUTE)?;
        }
        fs::set_permissions(path, Permissions::from_mode(self.mode))
    }
}
