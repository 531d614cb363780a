//! A small JSON file in which a link's owner keeps something across its own restarts.
//!
//! The daemon has a folder on disk, so its files outlast a reboot too. The driver may write only
//! beside its control socket, which is in memory. So may a daemon that was given no such folder.
//!
//! A file is replaced by renaming a temporary one. The tempfile crate would give that a random name,
//! and an owner that keeps crashing would then pile such files up.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::control_socket::Owner;
use crate::config::Config;
use crate::link::BlockingCall;
use crate::link::unix::abstract_name;
use crate::text::read_limited;

/// systemd sets this from the unit's `StateDirectory=`.
const FOLDER_VARIABLE: &str = "STATE_DIRECTORY";
pub const USUAL_FOLDER: &str = "/var/lib/ccid-bridge/daemon";
/// A file system can hang.
const LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug)]
pub struct StateFile {
    /// The file is at the first of these that the owner may write. A simulation has none.
    pub paths: Vec<PathBuf>,
}

impl StateFile {
    pub fn new(owner: Owner, config: &Config, name: &str) -> Self {
        let mut paths = Vec::new();
        if owner == Owner::Daemon {
            let folder = std::env::var_os(FOLDER_VARIABLE).unwrap_or(USUAL_FOLDER.into());
            paths.push(Path::new(&folder).join(name));
        }
        let socket = owner.socket_path(config);
        if abstract_name(&socket).is_none() {
            paths.push(socket.with_file_name(name));
        }
        Self { paths }
    }

    /// Fails with `NotFound` if nothing is kept.
    pub async fn read<T: DeserializeOwned + Send + 'static>(&self) -> io::Result<T> {
        self.off_thread(read_first).await
    }

    /// Reads as `read` does, for a thread that may block.
    pub fn read_blocking<T: DeserializeOwned>(&self) -> io::Result<T> {
        read_first(&self.paths)
    }

    pub async fn write(&self, value: &impl Serialize) -> io::Result<()> {
        let json = serde_json::to_vec(value)?;
        self.off_thread(move |paths| write_first(paths, &json))
            .await
    }

    pub async fn remove(&self) -> io::Result<()> {
        self.off_thread(|paths| {
            for path in paths.iter().filter(|path| path.exists()) {
                fs::remove_file(path).map_err(|error| failure("remove", path, &error))?;
            }
            Ok(())
        })
        .await
    }

    /// Does `work` on a helper thread, since nothing may block the thread that the readers share.
    async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&[PathBuf]) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let paths = self.paths.clone();
        let overdue = "the file system that keeps this reader's state hangs";
        let mut call = BlockingCall::default();
        call.run(LIMIT, overdue, move || work(&paths)).await
    }
}

/// Writes at the first path that takes it. If none does, the error is that of the last.
fn write_first(paths: &[PathBuf], contents: &[u8]) -> io::Result<()> {
    let mut written = Ok(());
    for path in paths {
        written = replace(path, contents).map_err(|error| failure("write", path, &error));
        if written.is_ok() {
            break;
        }
        // An outdated file here would hide the one at the next path.
        let _ = fs::remove_file(path);
    }
    written
}

/// Reads the first of the files that exists.
fn read_first<T: DeserializeOwned>(paths: &[PathBuf]) -> io::Result<T> {
    let path = paths.iter().find(|path| path.exists());
    let path = path.ok_or(ErrorKind::NotFound)?;
    let value = read_limited(path).and_then(|json| Ok(serde_json::from_slice(&json)?));
    value.map_err(|error| failure("read", path, &error))
}

/// Replaces a file atomically, so that a power cut leaves the old contents or the new.
fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let folder = path.parent().ok_or(ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder)?;
    let temporary = path.with_extension("new");
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    let mut file = options.open(&temporary)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(&temporary, path)?;
    File::open(folder)?.sync_all()
}

fn failure(verb: &str, path: &Path, error: &io::Error) -> io::Error {
    io::Error::other(format!("cannot {verb} {}: {error}", path.display()))
}
