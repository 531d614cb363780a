//! The files that hold MIFARE Classic keys. No message repeats a key.

use anyhow::{Context, Result, anyhow, ensure};

use super::classic::{Access, BLOCK_LEN, Entry, Key, KeyType, Keys, SIZES, Sector};
use super::dump::{Dump, Family};
use super::significant_lines;
use crate::text::decode_any;

/// The sectors of each size, for each of which Proxmark3's key file has two keys.
const SECTOR_COUNTS: [usize; 5] = [5, 16, 18, 32, 40];

impl Keys {
    /// Those in a dump's trailers. Returns whether there were any.
    pub fn add_dump(&mut self, dump: &Dump) -> bool {
        let (before, is_classic) = (
            self.0.len(),
            dump.family.is_none_or(|it| it == Family::Classic),
        );
        let dump = dump.without_fill(BLOCK_LEN);
        let blocks = dump.blocks(BLOCK_LEN).into_iter().enumerate();
        for (number, block) in blocks.filter(|_| is_classic && SIZES.contains(&dump.len())) {
            let bits = Option::<Vec<u8>>::from_iter(block[Access::PLACE].iter().copied());
            let is_damaged =
                bits.is_some_and(|bits| Access::of(&[&[0; 6], &bits[..]].concat()).is_none());
            let sector = Sector::of(number);
            for key_type in KeyType::BOTH
                .into_iter()
                .filter(|_| sector.trailer() == number && !is_damaged)
            {
                let key = Option::<Vec<u8>>::from_iter(block[key_type.place()].iter().copied());
                self.0
                    .extend(key.and_then(|key| Entry::new(sector, key_type, &key)));
            }
        }
        self.0.len() > before
    }

    /// Adds a list of keys, Proxmark3's binary key file, or the keys in a dump.
    pub fn add_file(&mut self, bytes: &[u8]) -> Result<()> {
        ensure!(!bytes.is_empty(), "it holds no key");
        let text = decode_any(bytes)?;
        let dump = Dump::parse(bytes);
        let error = match (from_list(&text), dump) {
            (_, Ok(dump)) if self.add_dump(&dump) => return Ok(()),
            (Ok(entries), _) => {
                self.0.extend(entries);
                return Ok(());
            }
            (_, Ok(dump)) if dump.family.is_some() => {
                anyhow!("this dump holds no MIFARE Classic key")
            }
            (Err(error), Ok(_)) | (_, Err(error)) => error,
        };
        self.0.extend(from_key_file(bytes, &text).ok_or(error)?);
        Ok(())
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
        key: key.join(" ").parse::<Key>()?.into(),
    })
}

/// Every key A, then every key B. A list with a typing error is not taken for one.
fn from_key_file(bytes: &[u8], text: &str) -> Option<Vec<Entry>> {
    let count = SECTOR_COUNTS
        .into_iter()
        .find(|count| 12 * count == bytes.len())?;
    let is_text = text.contains('\n')
        && !text.contains(|c: char| {
            c == char::REPLACEMENT_CHARACTER || (c.is_control() && !c.is_whitespace())
        });
    let entry = |(at, key)| Entry::new(Sector(at % count), KeyType::BOTH[at / count], key);
    bytes
        .chunks(6)
        .enumerate()
        .map(entry)
        .collect::<Option<_>>()
        .filter(|_| !is_text)
}
