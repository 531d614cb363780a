//! The copy of the configuration that `apply` last put in force.
//!
//! A running owner refuses to reload a file with a mistake. One that starts has nothing to keep,
//! so it runs this copy instead, and a typing error costs no gate at the next boot.

use std::path::Path;

use super::{Config, LoadError};
use crate::text::{printable, read_limited};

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
    let bytes = read_limited(path).ok()?;
    let config = Config::parse(path, &bytes);
    let is_of_original = bytes.starts_with(heading(original).as_bytes());
    (is_of_original && config.problems.is_empty()).then_some(config)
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
        let mistakes: Vec<String> = match &loaded {
            Ok(config) => config.problems.iter().map(ToString::to_string).collect(),
            Err(error) => vec![error.to_string()],
        };
        if !mistakes.is_empty()
            && let Some(config) = read(PATH.as_ref(), path)
        {
            return Ok(Self { config, mistakes });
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
