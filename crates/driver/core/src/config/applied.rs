//! The copy of the configuration that `apply` last put in force.
//!
//! A running owner refuses to reload a file with a mistake. One that starts has nothing to keep,
//! so it runs this copy instead, and a typing error costs no gate at the next boot.
//!
//! A reader that has a key in the copy and none in the file counts as a mistake too. `--force`
//! unseals a link by writing the copy before any owner reads the file.

use std::io::Read;
use std::path::Path;

use super::{Config, LoadError, ReaderConfig};
use crate::text::{open_regular, printable};

pub const PATH: &str = "/var/lib/ccid-bridge/applied.toml";

/// A file that is not a configuration at all must not flood the log.
pub const MAX_LOGGED: usize = 20;

/// The copy's first line. It names the original, so that an owner which reads another file is
/// never given these readers.
pub fn heading(original: &Path) -> String {
    let original = std::path::absolute(original).unwrap_or_else(|_| original.into());
    let original = printable(&original.to_string_lossy());
    format!("# `ccid-bridge apply` put this copy of {original} in force. Do not edit it.\n")
}

/// Reads the copy at `path`, if it is a flawless copy of `original`.
pub fn read(path: &Path, original: &Path) -> Option<Config> {
    // With its heading, the copy may be larger than the limit for the original.
    let mut bytes = Vec::new();
    open_regular(path).ok()?.read_to_end(&mut bytes).ok()?;
    let config = Config::parse(path, &bytes);
    let is_of_original = bytes.starts_with(heading(original).as_bytes());
    (is_of_original && config.problems.is_empty()).then_some(config)
}

/// A reader that was sealed when the configuration was last applied, and has no key now.
#[derive(Debug, thiserror::Error)]
#[error(
    "reader {reader} was sealed at the last `apply`, and now has no key_file; put that back, or \
     unseal the link with `ccid-bridge apply --force`"
)]
pub struct LostSeal {
    pub reader: String,
}

/// Lists the readers that have a key in `copy` and none in `config`.
pub fn lost_seals(copy: &Config, config: &Config) -> Vec<LostSeal> {
    let sealed = copy.readers.iter().filter(|old| old.key_file.is_some());
    sealed
        .filter_map(|old| successor(old, config))
        .filter(|new| new.key_file.is_none())
        .map(|new| LostSeal {
            reader: new.name.clone(),
        })
        .collect()
}

/// Finds `old` in the new configuration. A reader that has been renamed is known by its coupler.
fn successor<'a>(old: &ReaderConfig, config: &'a Config) -> Option<&'a ReaderConfig> {
    let has_its_coupler = |new: &&ReaderConfig| {
        new.device.canonical() == old.device.canonical()
            || (old.serial_number.is_some() && new.serial_number == old.serial_number)
    };
    let namesake = config.reader(&old.name);
    namesake.or_else(|| config.readers.iter().find(has_its_coupler))
}

/// What an owner runs if it starts now.
#[derive(Debug, Default)]
pub struct Startup {
    pub config: Config,
    /// Why the file was passed over for the copy, with a line for each mistake. It is empty if
    /// `config` is the file's own, which may then have problems.
    pub mistakes: Vec<String>,
}

impl Startup {
    /// Fails only if the file cannot be read and there is no copy of it.
    pub fn load(path: &Path) -> Result<Self, LoadError> {
        let loaded = Config::load(path);
        let mut mistakes: Vec<String> = match &loaded {
            Ok(config) => config.problems.iter().map(ToString::to_string).collect(),
            Err(error) => vec![error.to_string()],
        };
        if let Some(copy) = read(PATH.as_ref(), path) {
            if let Ok(config) = &loaded {
                mistakes.extend(lost_seals(&copy, config).iter().map(ToString::to_string));
            }
            if !mistakes.is_empty() {
                return Ok(Self {
                    config: copy,
                    mistakes,
                });
            }
        }
        Ok(Self {
            config: loaded?,
            mistakes: Vec::new(),
        })
    }

    pub fn is_copy(&self) -> bool {
        !self.mistakes.is_empty()
    }

    /// Logs what is wrong with the file, and what runs in its place.
    pub fn log(&self) {
        for line in self.mistakes.iter().take(MAX_LOGGED).chain(&self.notice()) {
            tracing::error!("{line}");
        }
    }

    /// The sentence that tells the administrator of the copy, if it stands in for the file.
    pub fn notice(&self) -> Option<String> {
        self.is_copy().then(|| {
            format!(
                "until that is corrected, the readers run on {PATH}, the copy that \
                 `ccid-bridge apply` last put in force"
            )
        })
    }
}
