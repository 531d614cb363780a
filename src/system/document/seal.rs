//! Keeps an edit from taking the key off a sealed link by accident.
//!
//! A sealed reader that is removed leaves a comment in the file, so that `add` knows of it too.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::Document;
use crate::config::{Device, ReaderKey};
use crate::text::printable_json;

const NOTE: &str = "# Removed while sealed; without a key, adding it again takes --force: ";

/// The ways by which a reader is known again.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Known {
    name: String,
    device: Option<String>,
    serial_number: Option<String>,
}

impl Known {
    fn is_same_as(&self, other: &Self) -> bool {
        let device =
            |known: &Self| Some(known.device.as_ref()?.parse::<Device>().ok()?.canonical());
        self.name == other.name
            || (device(self).is_some() && device(self) == device(other))
            || (self.serial_number.is_some() && self.serial_number == other.serial_number)
    }
}

/// What a reader's table says of its seal, even if the table has a mistake.
#[derive(Debug)]
pub struct Standing {
    pub known: Known,
    pub is_sealed: bool,
}

impl Standing {
    /// `None` if the document has no such reader.
    pub fn of(document: &Document, name: &str) -> Result<Option<Self>> {
        let keys = document.keys_of(name)?;
        if keys.is_empty() {
            return Ok(None);
        }
        let text = |wanted: &str| keys.iter().find(|(key, _)| key == wanted)?.1.clone();
        // A misspelt `key_file` was meant to seal the link too.
        let seals = |key: &str| match ReaderKey::named(key) {
            Ok(key) => key.name == "key_file",
            Err(_) => ReaderKey::nearest(key).is_some_and(|near| near.starts_with("key_")),
        };
        Ok(Some(Self {
            known: Known {
                name: name.into(),
                device: text("device"),
                serial_number: text("serial_number"),
            },
            is_sealed: keys.iter().any(|(key, _)| seals(key)),
        }))
    }
}

fn noted_in(line: &str) -> Option<Known> {
    serde_json::from_str(line.strip_prefix(NOTE)?).ok()
}

pub fn leave_note(document: &mut Document, removed: &Known) -> Result<()> {
    let json = printable_json(&serde_json::to_string(removed)?);
    document.append(&format!("{NOTE}{json}\n"));
    Ok(())
}

/// The name of a sealed reader that was removed, and that `reader` brings back.
pub fn noted_name(document: &Document, reader: &Known) -> Option<String> {
    let mut notes = document.lines().filter_map(noted_in);
    Some(notes.find(|note| note.is_same_as(reader))?.name)
}

pub fn drop_notes(document: &mut Document, reader: &Known) {
    document.retain_lines(|line| !noted_in(line).is_some_and(|note| note.is_same_as(reader)));
}
