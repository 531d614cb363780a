//! Keys, and which of them to try where. No message repeats a key.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use anyhow::{Result, anyhow};

use super::Sector;
use crate::text::parse_hex;

/// From the factory, of the application directory, and of NDEF sectors.
const PUBLIC: [[u8; 6]; 3] = [
    [0xFF; 6],
    [0xA0, 0xA1, 0xA2, 0xA3, 0xA4, 0xA5],
    [0xD3, 0xF7, 0xD3, 0xF7, 0xD3, 0xF7],
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum KeyType {
    A,
    B,
}

impl KeyType {
    pub const BOTH: [Self; 2] = [Self::A, Self::B];

    pub fn other(self) -> Self {
        match self {
            Self::A => Self::B,
            Self::B => Self::A,
        }
    }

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Credential {
    Given(Key),
    /// By its number in the reader.
    Stored(u8),
}

impl Credential {
    pub fn given(self) -> Option<Key> {
        match self {
            Self::Given(key) => Some(key),
            Self::Stored(_) => None,
        }
    }
}

impl From<Key> for Credential {
    fn from(key: Key) -> Self {
        Self::Given(key)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub sector: Option<Sector>,
    pub key_type: Option<KeyType>,
    pub key: Credential,
}

impl Entry {
    pub fn new(sector: Sector, key_type: KeyType, key: &[u8]) -> Option<Self> {
        Some(Self {
            sector: Some(sector),
            key_type: Some(key_type),
            key: Key(key.try_into().ok()?).into(),
        })
    }
}

/// The keys to try, each perhaps for one type or one sector only.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Keys(pub(crate) Vec<Entry>);

impl Keys {
    pub fn add(&mut self, key_type: Option<KeyType>, key: impl Into<Credential>) {
        self.0.push(Entry {
            sector: None,
            key_type,
            key: key.into(),
        });
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// They are then tried even though others were given.
    pub fn add_public(&mut self) {
        PUBLIC.into_iter().for_each(|key| self.add(None, Key(key)));
    }

    /// The first that was given as a key B alone.
    pub fn first_key_b(&self) -> Option<Key> {
        self.0
            .iter()
            .find_map(|entry| match (entry.sector, entry.key_type, entry.key) {
                (None, Some(KeyType::B), Credential::Given(key)) => Some(key),
                _ => None,
            })
    }

    /// Whether the key was given as the sector's key of this type. The application directory's
    /// public key and NDEF's are keys A by their specifications.
    pub fn names(&self, sector: Sector, key_type: KeyType, key: Key) -> bool {
        let is_given_so = self.0.iter().any(|entry| {
            entry.key == key.into()
                && entry.key_type == Some(key_type)
                && entry.sector.is_none_or(|only| only == sector)
        });
        is_given_so || (key_type == KeyType::A && PUBLIC[1..].contains(&key.0))
    }

    /// With no key given, these are the public ones.
    pub fn candidates(&self, sector: Sector, key_type: KeyType) -> Vec<Credential> {
        if self.0.is_empty() {
            return PUBLIC.map(|key| Key(key).into()).into();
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
