//! Decides which reader a user means by a name, a label or a few words of one. Every command that
//! takes a reader asks [`Roster::find`], so that all of them follow the same rule.

use super::{Config, ReaderConfig};
use crate::text::printable;

/// A reader that a user may mean.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Known {
    /// Its name in the configuration or, if it has none, its label.
    pub name: String,
    /// What pcscd calls it, without the two numbers. A table with a mistake gives none.
    pub label: Option<String>,
}

/// How much of a name or label the user must give.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Precision {
    /// The user must give all of it. Otherwise a `remove` that is run twice could take a second reader.
    Whole,
    /// One or more whole words of it are enough.
    Words,
}

/// Why the user's text names no single reader.
#[derive(Debug, thiserror::Error)]
pub enum Unclear {
    #[error("there is no reader {}, {}", printable(typed), only(known))]
    Unknown { typed: String, known: Vec<String> },
    #[error("\"{}\" fits several readers; name one of {}", printable(typed), printable(&names.join(", ")))]
    Several { typed: String, names: Vec<String> },
}

fn only(known: &[String]) -> String {
    if known.is_empty() {
        return "nor any other".into();
    }
    format!("only {}", printable(&known.join(", ")))
}

/// The readers to choose from. It includes those that are absent or unusable, so that what is
/// meant for one of them never falls to another.
#[derive(Clone, Debug, Default)]
pub struct Roster(Vec<Known>);

impl Roster {
    pub fn of(config: &Config) -> Self {
        let mut roster = Self::default().with(&config.readers);
        for name in &config.names {
            roster.add(name, None);
        }
        roster
    }

    /// Adds readers from outside the configuration, such as those of a hand-written reader.conf.
    pub fn with(mut self, readers: &[ReaderConfig]) -> Self {
        for reader in readers {
            self.add(&reader.name, Some(reader.pcsc_name()));
        }
        self
    }

    /// Adds a reader that pcscd lists, unless it is one of those known already.
    pub fn add_listed(&mut self, label: &str) {
        if self.with_label(label).next().is_none() {
            self.0.push(Known {
                name: label.into(),
                label: Some(label.into()),
            });
        }
    }

    fn add(&mut self, name: &str, label: Option<String>) {
        if self.0.iter().all(|known| known.name != name) {
            let name = name.into();
            self.0.push(Known { name, label });
        }
    }

    pub fn with_label(&self, label: &str) -> impl Iterator<Item = &Known> {
        self.0
            .iter()
            .filter(move |known| known.label.as_deref() == Some(label))
    }

    /// A name comes first, then a whole name or label in any case, and then words of one.
    pub fn find(&self, typed: &str, precision: Precision) -> Result<&Known, Unclear> {
        if let Some(named) = self.0.iter().find(|known| known.name == typed) {
            return Ok(named);
        }
        let lower = typed.trim().to_lowercase();
        let mut found = self.matching(|text| text == lower);
        // A label that cannot be read may be just what was typed.
        let knows_every_label = self.0.iter().all(|known| known.label.is_some());
        if found.is_empty() && precision == Precision::Words && knows_every_label {
            found = self.matching(|text| has_words(text, &lower));
        }
        let typed = typed.into();
        match found[..] {
            [only] => Ok(only),
            [] => Err(Unclear::Unknown {
                typed,
                known: self.0.iter().map(|known| known.name.clone()).collect(),
            }),
            _ => Err(Unclear::Several {
                typed,
                names: found.iter().map(|known| known.name.clone()).collect(),
            }),
        }
    }

    /// Returns the readers whose name or label, in lower case, satisfies `fits`.
    fn matching(&self, fits: impl Fn(&str) -> bool) -> Vec<&Known> {
        let is_match = |known: &&Known| {
            let mut texts = known.label.iter().chain([&known.name]);
            texts.any(|text| fits(&text.to_lowercase()))
        };
        self.0.iter().filter(is_match).collect()
    }
}

/// Splits text into words. A dash or an underscore joins, so that `gate` is no word of `gate-2`.
fn words(text: &str) -> Vec<&str> {
    let is_separator = |c: char| !c.is_alphanumeric() && c != '-' && c != '_';
    text.split(is_separator)
        .filter(|word| !word.is_empty())
        .collect()
}

fn has_words(text: &str, wanted: &str) -> bool {
    let wanted = words(wanted);
    !wanted.is_empty() && words(text).windows(wanted.len()).any(|run| run == wanted)
}
