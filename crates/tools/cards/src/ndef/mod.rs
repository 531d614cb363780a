//! NDEF messages on Type 2, MIFARE Classic, Type 4 and Type 5 tags.

mod application;
mod area;
mod content;
mod mad;
mod record;
mod tags;
mod type4;

use anyhow::{Error, Result, anyhow, bail};

pub use content::Content;
pub use record::Record;

use super::interpreter::Interpreter;
use super::layout::Scheme;
use super::memory::Memory;
use super::write::Force;
use area::Area;

const NOT_FORMATTED: &str = "the tag is not formatted for NDEF; `card ndef format` does that";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Use {
    Read,
    Write(Force),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mapping {
    Type2,
    Classic,
    Type5,
}

#[derive(Debug)]
pub enum Tag<'m, 'a> {
    Storage(&'m mut Memory<'a>),
    SmartCard(&'m mut Interpreter<'a>),
}

/// The error of a write that had begun.
fn after_undoing(error: &Error, undone: &Result<()>) -> Error {
    match undone {
        Ok(()) => anyhow!("{error:#}; the old message was put back"),
        Err(_) => anyhow!("{error:#}; the tag may now have no message"),
    }
}

fn mapping(memory: &Memory) -> Result<Mapping> {
    Ok(match (memory.layout.scheme, memory.layout.name) {
        (Scheme::Type2, _) => Mapping::Type2,
        (Scheme::Classic, _) => Mapping::Classic,
        (Scheme::Iso15693, _) | (_, "iso15693-long") => Mapping::Type5,
        (_, name) => bail!(
            "NDEF works on Type 2, MIFARE Classic, Type 4 and Type 5 tags, and this is a {name} card"
        ),
    })
}

fn area<'m, 'a>(memory: &'m mut Memory<'a>, purpose: Use) -> Result<Area<'m, 'a>> {
    match mapping(memory)? {
        Mapping::Type2 => tags::type_2(memory, purpose),
        Mapping::Classic => mad::open(memory, purpose),
        Mapping::Type5 => tags::type_5(memory, purpose),
    }
}

impl Tag<'_, '_> {
    /// An empty tag gives no bytes.
    pub fn read(self) -> Result<Vec<u8>> {
        match self {
            Self::Storage(memory) => area(memory, Use::Read)?.read(),
            Self::SmartCard(card) => type4::File::open(card)?.read(card),
        }
    }

    /// If it is cut short, the tag has its old message or none. If the tag refuses a part, it gets its old message back.
    pub fn write(self, message: &[u8], force: Force) -> Result<()> {
        match self {
            Self::Storage(memory) => area(memory, Use::Write(force))?.write(message),
            Self::SmartCard(card) => type4::File::open(card)?.write(card, message),
        }
    }

    /// One that is formatted already is only emptied.
    pub fn format(self, force: Force) -> Result<()> {
        match self {
            Self::SmartCard(card) => application::format(card, force),
            Self::Storage(memory) => match mapping(memory)? {
                Mapping::Type2 => tags::format_type_2(memory, force),
                Mapping::Classic => mad::format(memory, force),
                Mapping::Type5 => tags::format_type_5(memory, force),
            },
        }
    }
}
