//! A card's memory, of which any byte may be unknown.

use anyhow::{Result, ensure};

use crate::classic::{Access, BLOCK_LEN, SIZES, Sector};
use crate::proto::xor;

/// Stands for an unknown byte in the formats that have no mark for one. Unlike
/// zeros, a block of `?` is not mistaken for an empty one.
pub const UNKNOWN_FILL: u8 = b'?';
/// Stands for an unread trailer. Other tools write a raw image as it is, and access bits of `?`
/// would destroy the sector, so it has the factory's.
const UNKNOWN_TRAILER: &[u8; BLOCK_LEN] = b"??????\xFF\x07\x80???????";
/// Fewer in a row may well be data.
const LEAST_FILL: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Raw,
    /// Proxmark3's .bin, which has a header for a Type 2 tag.
    Proxmark,
    Eml,
    Json,
    Flipper,
    Mct,
}

impl Format {
    pub const ALL: [Self; 6] = [
        Self::Raw,
        Self::Proxmark,
        Self::Eml,
        Self::Json,
        Self::Flipper,
        Self::Mct,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Proxmark => "proxmark",
            Self::Eml => "eml",
            Self::Json => "json",
            Self::Flipper => "flipper",
            Self::Mct => "mct",
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Raw => "raw dump",
            Self::Proxmark => "Proxmark3 .bin dump",
            Self::Eml => "Proxmark3 .eml dump",
            Self::Json => "Proxmark3 .json dump",
            Self::Flipper => "Flipper .nfc dump",
            Self::Mct => "MifareClassicTool dump",
        }
    }

    pub fn marks_unknown_bytes(self) -> bool {
        matches!(self, Self::Flipper | Self::Mct)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Classic,
    Type2,
    /// With its block length.
    Iso15693(usize),
}

impl Family {
    pub fn block_len(self) -> usize {
        match self {
            Self::Classic => 16,
            Self::Type2 => 4,
            Self::Iso15693(len) => len,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Classic => "MIFARE Classic card",
            Self::Type2 => "Type 2 tag",
            Self::Iso15693(_) => "ISO 15693 tag",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dump {
    pub format: Format,
    /// `None` if the file does not say.
    pub family: Option<Family>,
    pub bytes: Vec<Option<u8>>,
    /// An ISO 15693 tag's begins with E0.
    pub uid: Option<Vec<u8>>,
    /// A Type 2 tag's answer to GET_VERSION.
    pub version: Option<[u8; 8]>,
}

impl Dump {
    pub(super) fn of_bytes(family: Option<Family>, bytes: &[u8]) -> Self {
        Self {
            family,
            bytes: bytes.iter().copied().map(Some).collect(),
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Whether it was made of the card with this UID. Most cards have their UID in their first bytes.
    pub fn has_uid(&self, uid: &[u8]) -> bool {
        if let Some(named) = &self.uid {
            return named == uid;
        }
        let mut start: Vec<u8> = self.bytes.iter().map_while(|byte| *byte).collect();
        // A Type 2 tag has a check byte after the first three.
        if has_check_bytes(&start) && !start.starts_with(uid) {
            start.remove(3);
        }
        let reversed: Vec<u8> = uid.iter().rev().copied().collect();
        start.starts_with(uid) || start.starts_with(&reversed)
    }

    /// What the file says, or else what a raw image's trailers or check bytes show.
    pub fn likely_family(&self) -> Option<Family> {
        self.family.or_else(|| self.family_by_looks())
    }

    fn family_by_looks(&self) -> Option<Family> {
        let bytes = self.filled();
        let trailers =
            (0..=Sector::LAST.0).filter_map(|n| bytes.chunks(BLOCK_LEN).nth(Sector(n).trailer()));
        let is_read = |trailer: &&[u8]| trailer.iter().any(|byte| *byte != trailer[0]);
        // One sector in 4,096 has valid bits by chance.
        let (sound, other): (Vec<_>, Vec<_>) = trailers
            .filter(is_read)
            .partition(|it| Access::of(it).is_some());
        let is_classic = SIZES.contains(&bytes.len()) && sound.len() > other.len();
        (is_classic.then_some(Family::Classic)).or(has_check_bytes(&bytes).then_some(Family::Type2))
    }

    /// Any bytes after the last whole block are left out.
    pub fn blocks(&self, len: usize) -> Vec<Vec<Option<u8>>> {
        self.bytes.chunks_exact(len).map(Vec::from).collect()
    }

    /// Takes what stands in for unread blocks of `len` bytes as unknown.
    pub fn without_fill(&self, len: usize) -> Self {
        let mut dump = self.clone();
        if self.format.marks_unknown_bytes() {
            return dump;
        }
        let is_all = |block: &[Option<u8>], fill| block.iter().all(|byte| *byte == Some(fill));
        let mut blocks = Vec::from_iter(dump.bytes.chunks_exact_mut(len));
        for run in blocks.chunk_by_mut(|a, b| a == b) {
            if run.len() * len >= LEAST_FILL && is_all(run[0], UNKNOWN_FILL) {
                run.iter_mut().for_each(|block| block.fill(None));
            }
        }
        // Proxmark3 leaves zeros, which no card has for a trailer.
        let is_classic = self.likely_family() == Some(Family::Classic);
        for number in (0..blocks.len()).filter(|_| is_classic) {
            if *blocks[number] == UNKNOWN_TRAILER.map(Some) {
                blocks[number].fill(None);
            }
            let trailer = blocks.get(Sector::of(number).trailer());
            if trailer.is_some_and(|it| is_all(it, 0)) && is_all(blocks[number], 0) {
                blocks[number].fill(None);
            }
        }
        dump
    }

    /// For the formats with no marks: `?` for a whole block, and zeros for a key.
    pub fn filled(&self) -> Vec<u8> {
        let len = self.family.map_or(1, Family::block_len);
        let is_classic = self.family == Some(Family::Classic);
        let block = |(number, bytes): (usize, &[Option<u8>])| {
            let is_unread = bytes.iter().all(Option::is_none);
            if is_unread && is_classic && Sector::of(number).trailer() == number {
                return UNKNOWN_TRAILER.to_vec();
            }
            let fill = if is_unread { UNKNOWN_FILL } else { 0 };
            Vec::from_iter(bytes.iter().map(|byte| byte.unwrap_or(fill)))
        };
        self.bytes.chunks(len).enumerate().flat_map(block).collect()
    }

    /// Some tools save a 1K card in 4,096 bytes. A real 4K card has trailers all the way.
    pub fn is_padded_1k(&self) -> bool {
        let is_all = |fill| self.bytes[1024..].iter().all(|byte| *byte == Some(fill));
        self.len() == 4096
            && self.family.is_none_or(|it| it == Family::Classic)
            && (is_all(0x00) || is_all(0xFF))
    }
}

/// Whether these begin with a Type 2 tag's UID and its two check bytes.
pub(super) fn has_check_bytes(pages: &[u8]) -> bool {
    pages.len() >= 16 && xor(&pages[..4]) == 0x88 && xor(&pages[4..9]) == 0
}

/// Pairs of digits, where one that has `unknown` in it is an unknown byte.
pub(super) fn marked_hex(text: &str, unknown: char) -> Result<Vec<Option<u8>>> {
    let digits = Vec::from_iter(text.chars().filter(|c| !c.is_whitespace()));
    let is_sound = digits.len() % 2 == 0
        && digits
            .iter()
            .all(|c| c.is_ascii_hexdigit() || *c == unknown);
    ensure!(is_sound, "it is not hexadecimal with two digits a byte");
    let byte = |pair: &[char]| {
        u8::from_str_radix(&String::from_iter(pair), 16)
            .ok()
            .filter(|_| !pair.contains(&unknown))
    };
    Ok(digits.chunks(2).map(byte).collect())
}

pub(super) fn write_marked(bytes: &[Option<u8>], unknown: &str, separator: &str) -> String {
    let pairs = bytes
        .iter()
        .map(|byte| byte.map_or(unknown.into(), |byte| format!("{byte:02X}")));
    Vec::from_iter(pairs).join(separator)
}
