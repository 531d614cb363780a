//! The commands that find a coupler, show its state and find what is wrong.

pub mod doctor;
pub mod in_service;
pub mod probe;
pub mod search;
pub mod status;

use std::io::{self, Write};

use anyhow::{Result, anyhow};

pub fn no_such_reader<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> anyhow::Error {
    match Vec::from_iter(known).join(", ") {
        known if known.is_empty() => anyhow!("there is no reader {name}, nor any other"),
        known => anyhow!("there is no reader {name}, only {known}"),
    }
}

/// "1 slot", "2 slots".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    Ok(writeln!(
        io::stdout(),
        "{}",
        serde_json::to_string_pretty(value)?
    )?)
}
