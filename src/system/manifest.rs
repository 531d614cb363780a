//! The record of what `install` wrote. A file that differs from it is the
//! user's or a package's, and is neither replaced nor removed.

use std::collections::BTreeSet;
use std::hash::Hasher;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Host, files};

pub const PATH: &str = "/var/lib/ccid-bridge/installed";

/// Paths as the running system knows them, each with every checksum that it was given.
#[derive(Debug)]
pub struct Manifest(BTreeSet<(PathBuf, String)>);

/// It tells edits apart, not forgeries: only root can write these files.
fn checksum(contents: &[u8]) -> String {
    let mut hash = fnv::FnvHasher::default();
    hash.write(contents);
    format!("{:016x}", hash.finish())
}

impl Manifest {
    pub fn load(host: &Host) -> Result<Self> {
        let bytes = files::read(&host.on_disk(PATH))?.unwrap_or_default();
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.lines().filter_map(|line| line.split_once(' '));
        Ok(Self(
            lines.map(|(sum, path)| (path.into(), sum.into())).collect(),
        ))
    }

    pub fn save(&self, host: &Host) -> Result<()> {
        let lines = self
            .0
            .iter()
            .map(|(path, sum)| format!("{sum} {}\n", path.display()));
        files::write(
            &host.on_disk(PATH),
            String::from_iter(lines).as_bytes(),
            files::READABLE,
        )
    }

    pub fn record(&mut self, path: &Path, contents: &[u8]) {
        self.0.insert((path.into(), checksum(contents)));
    }

    pub fn knows(&self, path: &Path, contents: &[u8]) -> bool {
        self.0.contains(&(path.into(), checksum(contents)))
    }

    pub fn paths(&self) -> BTreeSet<&Path> {
        self.0.iter().map(|(path, _)| path.as_path()).collect()
    }
}
