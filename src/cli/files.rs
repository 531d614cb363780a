//! The files that users give and get. `-` is standard input or output.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ccid_bridge::config::key_file;
use ccid_bridge::proto::Key;
use ccid_bridge::system::files::{ensure_replaceable, write_private};
use ccid_bridge::text::{MAX_FILE_LEN, read_limited};

pub use ccid_bridge::system::files::Existing;

pub fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// For messages.
pub fn name(path: &Path) -> String {
    match is_standard(path) {
        true => "standard input".into(),
        false => path.display().to_string(),
    }
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    let context = || format!("cannot read {}", name(path));
    if !is_standard(path) {
        return read_limited(path).with_context(context);
    }
    let mut bytes = Vec::new();
    let len = io::stdin().take(MAX_FILE_LEN + 1).read_to_end(&mut bytes);
    ensure!(
        len.with_context(context)? as u64 <= MAX_FILE_LEN,
        "standard input is longer than the limit of 1 MiB"
    );
    Ok(bytes)
}

/// A coupler's key. Someone may have typed the key itself in the file's place.
pub fn read_key(path: &Path) -> Result<Key> {
    ensure!(
        path.exists() || !key_file::may_be_a_key(&path.to_string_lossy()),
        "--key-file takes a file that holds the key, or `-` for standard input; other users can see a program's arguments"
    );
    let key = match is_standard(path) {
        true => key_file::read(io::stdin()),
        false => std::fs::File::open(path).and_then(key_file::read),
    };
    key.with_context(|| format!("cannot take a key from {}", name(path)))
}

/// A file that appears whole or not at all. Only its owner may read it, since
/// it may hold keys.
#[derive(Debug)]
pub enum Destination {
    Stdout,
    File(PathBuf),
}

impl Destination {
    /// Fails now if saving would, before the work is done.
    pub fn prepare(path: &Path, existing: Existing) -> Result<Self> {
        if is_standard(path) {
            return Ok(Self::Stdout);
        }
        // Through a symbolic link, not over it.
        let path = path.canonicalize().unwrap_or_else(|_| path.into());
        let shown = path.display();
        match path.symlink_metadata() {
            Ok(found) if !found.is_file() => bail!("{shown} is not a regular file"),
            Ok(_) if existing == Existing::Keep => bail!("{shown} exists; --force replaces it"),
            _ => {}
        }
        ensure_replaceable(&path)?;
        Ok(Self::File(path))
    }

    pub fn save(self, bytes: &[u8], existing: Existing) -> Result<()> {
        let Self::File(path) = self else {
            io::stdout().write_all(bytes)?;
            return Ok(io::stdout().flush()?);
        };
        write_private(&path, bytes, existing)
    }
}
