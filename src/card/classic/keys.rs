//! Keys, and the files that hold them. No message repeats a key.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};

use super::{Access, BLOCK_LEN, Sector};
use crate::card::significant_lines;
use crate::text::decode;
use crate::text::parse_hex;

/// From the factory, of the application directory, and of NDEF sectors.
const PUBLIC: [[u8; 6]; 3] = [
    [0xFF; 6],
    [0xA0, 0xA1, 0xA2, 0xA3, 0xA4, 0xA5],
    [0xD3, 0xF7, 0xD3, 0xF7, 0xD3, 0xF7],
];
const IMAGE_LENS: [usize; 4] = [320, 1024, 2048, 4096];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum KeyType {
    A,
    B,
}

impl KeyType {
    pub const BOTH: [Self; 2] = [Self::A, Self::B];

    pub fn code(self) -> u8 {
        match self {
            Self::A => 0x60,
            Self::B => 0x61,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::A => "key A",
            Self::B => "key B",
        }
    }

    /// Where a trailer holds it.
    pub fn place(self) -> Range<usize> {
        match self {
            Self::A => 0..6,
            Self::B => 10..16,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key(pub [u8; 6]);

impl Key {
    pub fn in_trailer(trailer: &[u8], key_type: KeyType) -> Self {
        Self(std::array::from_fn(|i| trailer[key_type.place().start + i]))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

impl FromStr for Key {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let bytes = parse_hex(text).map_err(|_| anyhow!("a key is 12 hexadecimal digits"))?;
        let wrong = |bytes: Vec<u8>| anyhow!("a key has 6 bytes, and this has {}", bytes.len());
        bytes.try_into().map(Self).map_err(wrong)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Entry {
    sector: Option<Sector>,
    key_type: Option<KeyType>,
    key: Key,
}

/// The keys to try, each perhaps for one type or one sector only.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys(Vec<Entry>);

impl Keys {
    pub fn add(&mut self, key_type: Option<KeyType>, key: Key) {
        self.0.push(Entry {
            sector: None,
            key_type,
            key,
        });
    }

    /// Adds a list of keys, or those in a card's image.
    pub fn add_file(&mut self, bytes: &[u8]) -> Result<()> {
        let entries = from_list(&decode(bytes)).or_else(|error| from_image(bytes).ok_or(error))?;
        self.0.extend(entries);
        Ok(())
    }

    /// With no key given, these are the public ones.
    pub fn candidates(&self, sector: Sector, key_type: KeyType) -> Vec<Key> {
        if self.0.is_empty() {
            return PUBLIC.map(Key).into();
        }
        let mut entries: Vec<&Entry> = (self.0.iter())
            .filter(|entry| entry.sector.is_none_or(|only| only == sector))
            .filter(|entry| entry.key_type.is_none_or(|only| only == key_type))
            .collect();
        entries.sort_by_key(|entry| entry.sector.is_none());
        let mut seen = std::collections::HashSet::new();
        let keys = entries.into_iter().map(|entry| entry.key);
        keys.filter(|key| seen.insert(*key)).collect()
    }
}

fn from_list(text: &str) -> Result<Vec<Entry>> {
    let entries: Vec<Entry> = significant_lines(text)
        .map(|(number, line)| {
            from_line(line).with_context(|| {
                format!("line {number} is not KEY, \"A KEY\", \"B KEY\" or \"SECTOR A|B KEY\"")
            })
        })
        .collect::<Result<_>>()?;
    ensure!(!entries.is_empty(), "it holds no key");
    Ok(entries)
}

fn from_line(line: &str) -> Result<Entry> {
    let words = line.split(|c: char| c.is_whitespace() || ",;:=".contains(c));
    let words: Vec<&str> = words.filter(|word| !word.is_empty()).collect();
    // One letter is never a byte, so it cannot be part of the key.
    let type_at = |at: usize| match *words.get(at)? {
        "A" | "a" => Some(KeyType::A),
        "B" | "b" => Some(KeyType::B),
        _ => None,
    };
    let (sector, key_type, key) = match (type_at(0), type_at(1)) {
        (Some(key_type), _) => (None, Some(key_type), &words[1..]),
        (None, Some(key_type)) => {
            let sector = words[0].parse().ok().filter(|n| *n <= Sector::LAST.0);
            let sector = sector.context("a sector is a number from 0 to 39")?;
            (Some(Sector(sector)), Some(key_type), &words[2..])
        }
        (None, None) => (None, None, &words[..]),
    };
    Ok(Entry {
        sector,
        key_type,
        key: key.join(" ").parse()?,
    })
}

/// A partial image gives the keys of the sectors that it has.
fn from_image(image: &[u8]) -> Option<Vec<Entry>> {
    let blocks =
        (image.chunks(BLOCK_LEN).enumerate()).filter(|_| IMAGE_LENS.contains(&image.len()));
    let trailers = blocks.filter(|(number, data)| {
        Sector::of(*number).trailer() == *number && Access::of(data).is_some()
    });
    let entries: Vec<Entry> = trailers
        .flat_map(|(number, trailer)| {
            KeyType::BOTH.map(|key_type| Entry {
                sector: Some(Sector::of(number)),
                key_type: Some(key_type),
                key: Key::in_trailer(trailer, key_type),
            })
        })
        .collect();
    (!entries.is_empty()).then_some(entries)
}
