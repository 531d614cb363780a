//! The text of a configuration file, as `check` reads it, between opening and saving.

pub mod edit;
mod entries;
mod layout;
mod seal;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::files;
use crate::config::{self, Config};
use crate::text;

pub const STARTING_CONFIG: &str = include_str!("../../config/config.toml");

/// A table's keys, in order.
pub type Table = Vec<(String, toml::Value)>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Document {
    path: PathBuf,
    text: String,
    /// Whether U+FFFD in the text may stand for a character of a legacy code page.
    is_lossy: bool,
}

impl Document {
    /// A missing file reads as the starting configuration.
    pub fn open(path: &Path) -> Result<Self> {
        let bytes = files::unless_missing(text::read_limited(path))
            .map_err(|error| files::failure("read", path, &error))?
            .unwrap_or(STARTING_CONFIG.into());
        let text =
            text::decode_text(&bytes).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self {
            path: path.into(),
            text: config::as_toml(&text),
            is_lossy: str::from_utf8(&bytes).is_err(),
        })
    }

    pub fn empty() -> Self {
        Self {
            path: PathBuf::new(),
            text: String::new(),
            is_lossy: false,
        }
    }

    pub fn config(&self) -> Config {
        Config::parse(&self.path, self.text.as_bytes())
    }

    /// Saves the text as UTF-8.
    pub fn save(&self) -> Result<()> {
        let path = self.path.display();
        let is_lost = |line: &str| self.is_lossy && line.contains(char::REPLACEMENT_CHARACTER);
        if let Some(line) = self.text.lines().find(|line| is_lost(line)) {
            bail!(
                "{path} is in a legacy code page, and saving it would lose a character of \"{}\": save it as UTF-8 first",
                line.trim()
            );
        }
        ensure!(
            self.text.len() as u64 <= text::MAX_FILE_LEN,
            "nothing was changed: {path} would be larger than the limit of 1 MiB"
        );
        files::write(&self.path, self.text.as_bytes(), files::READABLE)
    }

    pub fn lines(&self) -> impl Iterator<Item = &str> {
        self.text.lines()
    }

    pub fn retain_lines(&mut self, is_kept: impl Fn(&str) -> bool) {
        self.text = self
            .text
            .split_inclusive('\n')
            .filter(|line| is_kept(line))
            .collect();
    }

    /// Puts whole lines at the end, after a blank one.
    pub fn append(&mut self, lines: &str) {
        if !self.text.is_empty() {
            self.text += if self.text.ends_with('\n') {
                "\n"
            } else {
                "\n\n"
            };
        }
        self.text += lines;
    }
}
