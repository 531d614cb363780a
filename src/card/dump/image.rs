//! A card's memory, of which any byte may be unknown.

use anyhow::{Result, ensure};

use crate::proto::xor;

/// Stands for an unknown byte in the formats that have no mark for one. Unlike
/// zeros, a block of `?` is not mistaken for an empty one.
pub const UNKNOWN_FILL: u8 = b'?';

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

    /// Any bytes after the last whole block are left out.
    pub fn blocks(&self, len: usize) -> Vec<Vec<Option<u8>>> {
        // A shorter block of `?` may well be text.
        let may_be_filled = !self.format.marks_unknown_bytes() && len >= 4;
        let block = |bytes: &[Option<u8>]| match may_be_filled
            && bytes.iter().all(|it| *it == Some(UNKNOWN_FILL))
        {
            true => vec![None; len],
            false => bytes.to_vec(),
        };
        self.bytes.chunks_exact(len).map(block).collect()
    }

    /// For the formats with no marks: `?` for a whole block, and zeros for a key.
    pub fn filled(&self) -> Vec<u8> {
        let len = self.family.map_or(1, Family::block_len);
        let block = |bytes: &[Option<u8>]| {
            let fill = if bytes.iter().all(Option::is_none) {
                UNKNOWN_FILL
            } else {
                0
            };
            Vec::from_iter(bytes.iter().map(|byte| byte.unwrap_or(fill)))
        };
        self.bytes.chunks(len).flat_map(block).collect()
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
