//! The Flipper Zero's .nfc files, of versions 2 to 4. It looks for keys in the order written here.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};

use super::image::{Dump, Family, marked_hex, write_marked};
use crate::classic::{BLOCK_LEN, KeyType, Sector};
use crate::significant_lines;
use crate::text::{parse_hex, printable, spaced_hex};

const FILETYPE: &str = "Filetype: Flipper NFC device";
/// With their blocks, ATQAs and SAKs.
const CLASSICS: [(&str, usize, u8, u8); 3] = [
    ("MINI", 20, 0x04, 0x09),
    ("1K", 64, 0x04, 0x08),
    ("4K", 256, 0x02, 0x18),
];
/// With the pages that can be read, and those that it counts.
const TYPE_2_TAGS: [(&str, usize, usize); 8] = [
    ("Mifare Ultralight", 16, 16),
    ("Mifare Ultralight 11", 20, 20),
    ("Mifare Ultralight 21", 41, 41),
    ("NTAG203", 42, 42),
    ("Mifare Ultralight C", 44, 48),
    ("NTAG213", 45, 45),
    ("NTAG215", 135, 135),
    ("NTAG216", 231, 231),
];
/// From here on, it numbers an NTAG I2C's pages in its own way.
const I2C_PAGES: usize = 226;
const MAX_PAGES: usize = 1024;

struct Fields<'a>(HashMap<&'a str, &'a str>);

impl Fields<'_> {
    fn text(&self, key: &str) -> Result<&str> {
        self.0
            .get(key)
            .copied()
            .with_context(|| format!("it has no \"{key}\""))
    }

    fn number(&self, key: &str) -> Result<usize> {
        self.text(key)?
            .parse()
            .with_context(|| format!("\"{key}\" is no number"))
    }

    fn bytes(&self, key: &str) -> Option<Vec<u8>> {
        parse_hex(self.text(key).ok()?).ok()
    }

    fn marked(&self, key: &str, len: usize) -> Result<Vec<Option<u8>>> {
        let bytes = marked_hex(self.text(key)?, '?').with_context(|| key.to_owned())?;
        ensure!(bytes.len() == len, "{key} does not have {len} bytes");
        Ok(bytes)
    }

    fn numbered(&self, name: &str, count: usize, len: usize) -> Result<Vec<Option<u8>>> {
        let blocks = (0..count).map(|number| self.marked(&format!("{name} {number}"), len));
        Ok(blocks.collect::<Result<Vec<_>>>()?.concat())
    }
}

pub fn read(text: &str) -> Option<Result<Dump>> {
    let pairs = significant_lines(text).filter_map(|(_, line)| line.split_once(':'));
    let fields = Fields(
        pairs
            .map(|(key, value)| (key.trim(), value.trim()))
            .collect(),
    );
    (significant_lines(text).next()?.1 == FILETYPE).then(|| parse(&fields))
}

fn parse(fields: &Fields) -> Result<Dump> {
    let (family, bytes) = match fields.text("Device type")? {
        "Mifare Classic" => (Family::Classic, classic(fields)?),
        device if device.starts_with("NTAG") || device.starts_with("Mifare Ultralight") => {
            (Family::Type2, type_2(fields, device)?)
        }
        "ISO15693" | "ISO15693-3" | "SLIX" => {
            let (count, Some(&[len @ 1..=32])) = (
                fields.number("Block Count")?,
                fields.bytes("Block Size").as_deref(),
            ) else {
                bail!("it has no \"Block Size\"")
            };
            (
                Family::Iso15693(len.into()),
                fields.marked("Data Content", count.saturating_mul(len.into()))?,
            )
        }
        other => bail!(
            "it is of a {}, whose memory this program does not read",
            printable(other)
        ),
    };
    let version = fields
        .bytes("Mifare version")
        .and_then(|it| it.try_into().ok());
    Ok(Dump {
        family: Some(family),
        bytes,
        uid: fields.bytes("UID"),
        version: version.filter(|it| *it != [0; 8]),
        ..Dump::default()
    })
}

fn classic(fields: &Fields) -> Result<Vec<Option<u8>>> {
    let kind = fields.text("Mifare Classic type")?;
    let (_, blocks, ..) = CLASSICS
        .into_iter()
        .find(|it| it.0.eq_ignore_ascii_case(kind))
        .context("its size is unknown")?;
    let mut bytes = fields.numbered("Block", blocks, BLOCK_LEN)?;
    // The first format has no `??`, but a bit for each key that was found.
    let maps =
        ["Key A map", "Key B map"].map(|key| u64::from_str_radix(fields.text(key).ok()?, 16).ok());
    if let [Some(a), Some(b)] = maps {
        for sector in (0..=Sector::of(blocks - 1).0).map(Sector) {
            for (map, key_type) in [a, b].into_iter().zip(KeyType::BOTH) {
                if map >> sector.0 & 1 == 0 {
                    bytes[sector.trailer() * BLOCK_LEN..][key_type.place()].fill(None);
                }
            }
            if (a | b) >> sector.0 & 1 == 0 {
                bytes[sector.blocks().start * BLOCK_LEN..sector.blocks().end * BLOCK_LEN]
                    .fill(None);
            }
        }
    }
    Ok(bytes)
}

fn type_2(fields: &Fields, device: &str) -> Result<Vec<Option<u8>>> {
    let total = fields.number("Pages total")?.min(MAX_PAGES);
    let mut known = fields.number("Pages read").unwrap_or(total).min(total);
    if fields
        .text("NTAG/Ultralight type")
        .unwrap_or(device)
        .contains("I2C")
    {
        known = known.min(I2C_PAGES);
    }
    let mut bytes = fields.numbered("Page", known, 4)?;
    bytes.resize(4 * total, None);
    Ok(bytes)
}

pub fn write(dump: &Dump, family: Family) -> Option<String> {
    let (uid, blocks) = (dump.uid.as_deref()?, dump.len() / family.block_len());
    let numbered = |name: &str, bytes: &[Option<u8>]| {
        let lines = bytes
            .chunks(family.block_len())
            .map(|it| write_marked(it, "??", " "))
            .enumerate();
        String::from_iter(lines.map(|(number, data)| format!("{name} {number}: {data}\n")))
    };
    let zeros = |count: usize| spaced_hex(&vec![0; count]);
    let (device, rest) = match family {
        Family::Classic => {
            let (kind, _, atqa, sak) = CLASSICS.into_iter().find(|it| it.1 == blocks)?;
            let atqa = atqa | if uid.len() == 7 { 0x40 } else { 0 };
            let head = format!(
                "ATQA: 00 {atqa:02X}\nSAK: {sak:02X}\nMifare Classic type: {kind}\nData format version: 2\n"
            );
            ("Mifare Classic", head + &numbered("Block", &dump.bytes))
        }
        Family::Type2 => {
            let (kind, _, total) = TYPE_2_TAGS.into_iter().find(|it| it.1 == blocks)?;
            let read = dump
                .bytes
                .chunks(4)
                .take_while(|page| page.iter().any(Option::is_some))
                .count();
            let mut pages = Vec::from_iter(dump.bytes.iter().map(|byte| byte.or(Some(0))));
            pages.resize(4 * total, Some(0));
            let version = spaced_hex(&dump.version.unwrap_or_default());
            let mut text = format!(
                "ATQA: 00 44\nSAK: 00\nData format version: 2\nNTAG/Ultralight type: {kind}\n"
            );
            text += &format!("Signature: {}\nMifare version: {version}\n", zeros(32));
            text.extend((0..3).map(|n| format!("Counter {n}: 0\nTearing {n}: 00\n")));
            text += &format!(
                "Pages total: {total}\nPages read: {read}\n{}",
                numbered("Page", &pages)
            );
            (
                "NTAG/Ultralight",
                text + "Failed authentication attempts: 0\n",
            )
        }
        // It has no mark for these tags' unknown blocks.
        Family::Iso15693(_) if dump.bytes.contains(&None) => return None,
        Family::Iso15693(len) => {
            let (data, statuses) = (spaced_hex(&dump.filled()), zeros(blocks));
            let text = format!(
                "Lock DSFID: false\nLock AFI: false\nBlock Count: {blocks}\nBlock Size: {len:02X}\n\
                 Data Content: {data}\nSecurity Status: {statuses}\n"
            );
            ("ISO15693-3", text)
        }
    };
    Some(format!(
        "{FILETYPE}\nVersion: 4\nDevice type: {device}\nUID: {}\n{rest}",
        spaced_hex(uid)
    ))
}
