//! The configuration file and device strings as validated types.
//!
//! Loading fails only if the file cannot be read. Everything wrong inside it becomes a
//! [`Problem`]. One inside a well-formed reader's table costs that reader. Any other costs all
//! readers, since a key that has strayed from its table may be the one that seals a link.

pub mod applied;
mod device;
mod document;
mod fingerprint;
pub mod key_file;
mod keys;
pub mod naming;
mod reader;
mod spelling;
mod value;

use std::collections::HashMap;
use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

pub use device::{DEFAULT_PORT, Device};
pub use fingerprint::Fingerprint;
pub use keys::{ReaderConfig, ReaderKey};
pub use reader::check_name;
pub use spelling::as_toml;
pub use value::normal_key;

use crate::logging::LogFilter;
use crate::text::{printable, read_limited};

pub const DEFAULT_PATH: &str = "/etc/ccid-bridge/config.toml";
pub const PATH_VARIABLE: &str = "CCID_BRIDGE_CONFIG";
pub const DEFAULT_RUNTIME_DIR: &str = "/run/ccid-bridge";
/// The most readers in one pcscd, which asks a driver for this number in one byte.
pub const MAX_READERS: u8 = u8::MAX;
/// The user in the service's unit.
pub const SERVICE_USER: &str = "ccid-bridge";
/// What a reader's name follows in reader.conf's DEVICENAME.
pub const DEVICENAME_PREFIX: &str = "ccid-bridge:";

/// The file that the environment names, or the system's.
pub fn default_path() -> PathBuf {
    let named = std::env::var_os(PATH_VARIABLE).filter(|path| !path.is_empty());
    named.map_or_else(|| DEFAULT_PATH.into(), PathBuf::from)
}

#[derive(Debug, thiserror::Error)]
#[error("cannot read {}: {cause}", printable(&path.to_string_lossy()))]
pub struct LoadError {
    pub path: PathBuf,
    pub cause: io::Error,
}

pub fn no_such_reader<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> io::Error {
    let known = known.collect::<Vec<_>>().join(", ");
    if known.is_empty() {
        return io::Error::other(format!("there is no reader {name}, nor any other"));
    }
    io::Error::other(format!("there is no reader {name}, only {known}"))
}

/// One mistake in the file, with its fix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub path: PathBuf,
    pub line: usize,
    /// The reader that it puts out of use. With `None`, it puts all of them out of use.
    pub reader: Option<String>,
    pub message: String,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = format!("{}:{}: ", self.path.display(), self.line);
        if let Some(name) = &self.reader {
            text += &format!("reader {name}: ");
        }
        text += &self.message;
        f.write_str(&printable(&text))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    pub runtime_dir: PathBuf,
    /// Who may use the daemon's sockets, besides root, its own user and `pcscd`.
    pub allow_users: Vec<String>,
    /// Whom the polkit rule admits to our readers. They may also see `status`.
    pub pcsc_users: Vec<String>,
    pub log: LogFilter,
    /// The usable readers, in the file's order.
    pub readers: Vec<ReaderConfig>,
    /// Every reader that the file mentions, usable or not, in the file's order.
    pub names: Vec<String>,
    pub problems: Vec<Problem>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            runtime_dir: DEFAULT_RUNTIME_DIR.into(),
            allow_users: Vec::new(),
            pcsc_users: Vec::new(),
            log: LogFilter::default(),
            readers: Vec::new(),
            names: Vec::new(),
            problems: Vec::new(),
        }
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, LoadError> {
        let bytes = read_limited(path).map_err(|cause| LoadError {
            path: path.into(),
            cause,
        })?;
        Ok(Self::parse(path, &bytes))
    }

    /// Loads the readers that would run, or none if that fails. It is for commands that can do
    /// without the file.
    pub fn load_or_empty(path: Option<PathBuf>) -> Self {
        let startup = applied::Startup::load(&path.unwrap_or_else(default_path));
        startup.unwrap_or_default().config
    }

    /// `path` only appears in messages.
    pub fn parse(path: &Path, bytes: &[u8]) -> Self {
        document::parse(path, bytes)
    }

    pub fn reader(&self, name: &str) -> Option<&ReaderConfig> {
        self.readers.iter().find(|reader| reader.name == name)
    }

    pub fn mentions(&self, name: &str) -> bool {
        self.names.iter().any(|mentioned| mentioned == name)
    }

    /// The mistakes that put this reader out of use: its own, and those that cost all readers.
    pub fn problems_costing(&self, name: &str) -> impl Iterator<Item = &Problem> {
        let costs = move |problem: &&Problem| problem.reader.as_ref().is_none_or(|own| own == name);
        self.problems.iter().filter(costs)
    }

    /// Whether an edit has left everything alone but what it was meant to change. That is the reader
    /// `name` or, if `name` is `None`, the setting `pcsc_users`.
    pub fn keeps_all_but(&self, name: Option<&str>, before: &Self) -> bool {
        let readers: HashMap<_, _> = self
            .readers
            .iter()
            .map(|reader| (&reader.name, reader))
            .collect();
        let mut others = before
            .readers
            .iter()
            .filter(|reader| Some(&*reader.name) != name);
        let general =
            |config| Fingerprint::general(config).only(|key| name.is_some() || key != "pcsc_users");
        others.all(|reader| readers.get(&reader.name) == Some(&reader))
            && self.runtime_dir == before.runtime_dir
            && general(self) == general(before)
    }

    /// Where the daemon offers a reader.
    pub fn socket_path(&self, name: &str) -> PathBuf {
        self.runtime_dir.join(format!("{name}.sock"))
    }
}

#[cfg(test)]
mod tests;
