//! The options and values that several `card` commands take.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use ccid_bridge::card::Force;
use ccid_bridge::card::classic::{Credential, Key, KeyType, Keys};
use ccid_bridge::card::layout::{LAYOUTS, Layout};
use ccid_bridge::card::sle::Pin;
use ccid_bridge::text::{decode_text, parse_hex};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::cli::files;

pub const SECRET: &str = "HEX|@FILE";

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Card")]
pub struct ClassicKeys {
    /// A MIFARE Classic key to try as A and as B; may be repeated [default: the public keys]
    #[arg(short, long, global = true, value_name = "HEX")]
    key: Vec<Key>,
    /// A key to try as A only
    #[arg(long, global = true, value_name = "HEX")]
    key_a: Vec<Key>,
    /// A key to try as B only
    #[arg(long, global = true, value_name = "HEX")]
    key_b: Vec<Key>,
    /// A list of keys, or a dump that holds them
    #[arg(long, global = true, visible_alias = "keys", value_name = "FILE")]
    key_file: Vec<PathBuf>,
    /// The keys that the reader has stored under this number
    #[arg(long, global = true, value_name = "NUMBER")]
    stored_key: Vec<u8>,
}

impl ClassicKeys {
    pub fn load(&self) -> Result<Keys> {
        let mut keys = Keys::default();
        for (given, key_type) in [
            (&self.key_a, Some(KeyType::A)),
            (&self.key_b, Some(KeyType::B)),
            (&self.key, None),
        ] {
            given.iter().for_each(|key| keys.add(key_type, *key));
        }
        for number in &self.stored_key {
            keys.add(None, Credential::Stored(*number));
        }
        for path in &self.key_file {
            keys.add_file(&files::read(path)?)
                .with_context(|| files::name(path))?;
        }
        Ok(keys)
    }
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Card")]
pub struct Access {
    #[command(flatten)]
    pub keys: ClassicKeys,
    /// An NTAG's or Ultralight EV1's password, or an Ultralight C's 3DES key; it is sent once
    #[arg(long, global = true, value_name = SECRET)]
    pub password: Option<String>,
    /// An SLE 4442's PIN, for writing; it is sent once
    #[arg(long, global = true, value_name = SECRET)]
    pub pin: Option<String>,
    /// Use the MIFARE Classic card that a smart card emulates
    #[arg(long, global = true)]
    pub as_classic: bool,
    /// The card's type [default: from its ATR]
    #[arg(long = "type", global = true, value_name = "TYPE", value_parser = layout())]
    pub layout: Option<&'static Layout>,
    /// How many blocks the card has [default: found by asking it]
    #[arg(long, global = true, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..))]
    pub blocks: Option<u16>,
}

fn layout() -> impl TypedValueParser<Value = &'static Layout> {
    PossibleValuesParser::new(LAYOUTS.iter().map(|layout| layout.name))
        .try_map(|name| Layout::named(&name).ok_or("unknown type"))
}

/// Not a parser of clap's, since its errors would repeat the secret.
pub fn secret(given: &str, what: &str) -> Result<Vec<u8>> {
    let text = match given.strip_prefix('@') {
        Some(path) => decode_text(&files::read(Path::new(path))?)
            .map_err(|error| anyhow!("{path}: {error}"))?,
        None => given.into(),
    };
    parse_hex(&text).map_err(|_| anyhow!("the {what} is not hexadecimal with two digits a byte"))
}

pub fn sized_secret<const N: usize>(given: &str, what: &str) -> Result<[u8; N]> {
    let wrong = |bytes: Vec<u8>| anyhow!("a {what} has {N} bytes, and this has {}", bytes.len());
    secret(given, what)?.try_into().map_err(wrong)
}

pub fn pin(given: &str) -> Result<Pin> {
    sized_secret(given, "PIN")
}

pub fn force(is_given: bool) -> Force {
    if is_given { Force::Yes } else { Force::No }
}

pub fn require_force(is_given: bool, why: &str) -> Result<()> {
    ensure!(is_given, "{why}; --force does it");
    Ok(())
}

/// A block's number, in decimal or after `0x`.
pub fn block_number(text: &str) -> Result<usize, String> {
    let number = match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16),
        None => text.parse(),
    };
    number
        .map(usize::from)
        .map_err(|_| "give a number from 0 to 65535, such as 12 or 0x0C".into())
}

pub fn block_range(text: &str) -> Result<Range<usize>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let (first, last) = (block_number(first)?, block_number(last)?);
    match first <= last {
        true => Ok(first..last + 1),
        false => Err("the first block must not come after the last".into()),
    }
}

/// As `block_range` takes them: "4-6, 9".
pub fn ranges(numbers: &[usize]) -> String {
    let run = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    match numbers {
        [] => "none".into(),
        _ => Vec::from_iter(numbers.chunk_by(|a, b| a + 1 == *b).map(run)).join(", "),
    }
}
