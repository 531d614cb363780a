//! Couplers' key files: only the user who owns a link may read its key.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use nix::unistd::geteuid;
use zeroize::Zeroizing;

use super::account::Account;
use super::{Host, files};
use crate::config::{self, Config, ReaderConfig, key_file};
use crate::proto::Key;

const OWNER_ONLY: u32 = 0o400;

/// As the running system knows it.
pub fn folder(host: &Host) -> PathBuf {
    let config = match host.has_usual_config || host.root.is_some() {
        true => config::DEFAULT_PATH.into(),
        false => files::real_path(&host.config),
    };
    config.with_file_name(key_file::FOLDER)
}

pub fn path_for(host: &Host, reader: &str) -> PathBuf {
    folder(host).join(format!("{reader}.key"))
}

/// Returns whether the file is new. Another key is never overwritten: it may be the only copy.
pub fn install(host: &Host, path: &Path, key: &Key) -> Result<bool> {
    let path = host.on_disk(path);
    if path.exists() {
        ensure!(
            key_file::load(&path).is_ok_and(|old| old.bytes() == key.bytes()),
            "{} exists and does not hold this key; move it away first",
            path.display()
        );
        return Ok(false);
    }
    let mut text = Zeroizing::new([b'\n'; 33]);
    hex::encode_to_slice(key.bytes(), &mut text[..32])?;
    files::write(&path, &*text, OWNER_ONLY).map(|()| true)
}

/// The keys that `apply` gives to their link's owner, each with that user: those in our folder that
/// only one owner uses. Without systemd, only the administrator knows who runs what.
pub fn managed<'a>(host: &Host, config: &'a Config) -> BTreeMap<&'a Path, u32> {
    let folder = folder(host);
    let keys_of = |daemon: bool| -> BTreeSet<&Path> {
        let readers = config
            .readers
            .iter()
            .filter(|reader| reader.daemon == daemon);
        let paths = readers.filter_map(|reader| reader.key_file.as_deref());
        paths
            .filter(|path| path.parent() == Some(&folder))
            .collect()
    };
    let mut managed = BTreeMap::new();
    for daemon in [false, true] {
        let Some(owner) = Account::uid_of_owner(host, daemon) else {
            continue;
        };
        for path in keys_of(daemon).difference(&keys_of(!daemon)) {
            if fs::symlink_metadata(path).is_ok_and(|file| file.is_file()) {
                managed.insert(*path, owner);
            }
        }
    }
    managed
}

/// Those of them that are not their owner's alone, if this process can mend that.
pub fn misowned<'a>(host: &Host, config: &'a Config) -> BTreeMap<&'a Path, u32> {
    let mut keys = managed(host, config);
    keys.retain(|path, owner| {
        let is_misowned = |file: fs::Metadata| file.uid() != *owner || file.mode() & 0o077 != 0;
        geteuid().is_root() && fs::metadata(path).is_ok_and(is_misowned)
    });
    keys
}

pub fn give(path: &Path, owner: u32) -> Result<()> {
    let given = fs::set_permissions(path, Permissions::from_mode(OWNER_ONLY))
        .and_then(|()| lchown(path, Some(owner), None));
    given.map_err(|error| files::failure("hand over", path, &error))
}

/// What is wrong with a key file.
#[derive(Debug)]
pub enum Flaw {
    Unusable(std::io::Error),
    Zero,
    Exposed,
}

pub fn flaws(host: &Host, reader: &ReaderConfig, path: &Path) -> Vec<Flaw> {
    let path = host.on_disk(path);
    let contents = match key_file::load(&path) {
        Ok(key) => key.is_zero().then_some(Flaw::Zero),
        // As it should be, for anyone but its owner.
        Err(error) if error.kind() == ErrorKind::PermissionDenied => None,
        Err(error) => Some(Flaw::Unusable(error)),
    };
    let is_exposed = fs::metadata(&path).is_ok_and(|file| {
        let owner = Account::of_owner(host, reader.daemon);
        let has_acl = matches!(xattr::get(&path, "system.posix_acl_access"), Ok(Some(_)));
        let group_is_safe = !has_acl && file.gid() == owner.map_or(0, |it| it.gid());
        let is_a_strangers = Account::uid_of_owner(host, reader.daemon)
            .is_some_and(|uid| ![0, uid].contains(&file.uid()));
        file.mode() & 0o004 != 0 || (file.mode() & 0o040 != 0 && !group_is_safe) || is_a_strangers
    });
    Vec::from_iter(
        contents
            .into_iter()
            .chain(is_exposed.then_some(Flaw::Exposed)),
    )
}
