//! Proxmark3's .bin, .eml and .json. MifareClassicTool also writes the last two, with dashes for unknown digits.

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Map, Value, json};

use super::image::{Dump, Family, has_check_bytes, marked_hex};
use crate::classic::{MAX_BLOCKS, SIZES};
use crate::significant_lines;
use crate::text::printable;

/// Before a Type 2 tag's pages: its version, the last page's number, its signature and its counters.
const HEADER_LEN: usize = 56;
const LAST_PAGE: usize = 11;
const OLD_HEADER_LEN: usize = 48;
/// The fewest lines that make an .eml file. Fewer digits are more likely a message.
const LEAST_LINES: usize = 4;
const ISO_15693_MAX_BLOCKS: usize = 160;

/// The header has no magic number, so it shows only in where the UID's check bytes are.
fn without_header(bytes: &[u8]) -> Option<Dump> {
    let counts_pages = bytes
        .get(LAST_PAGE)
        .is_some_and(|last| HEADER_LEN + 4 * (usize::from(*last) + 1) == bytes.len());
    // An NTAG I2C has its SAK and ATQA in their place.
    let is_i2c =
        counts_pages && bytes.get(HEADER_LEN + 7..HEADER_LEN + 10) == Some(&[0x00, 0x44, 0x00]);
    // A version begins with zero, as no UID does.
    let fits = |len: usize| bytes[0] == 0 && bytes.get(len..).is_some_and(has_check_bytes);
    let len = match bytes.len() % 4 {
        0 if !bytes.is_empty()
            && (is_i2c || fits(HEADER_LEN) || (counts_pages && bytes.starts_with(&[0, 4]))) =>
        {
            HEADER_LEN
        }
        0 if !bytes.is_empty() && fits(OLD_HEADER_LEN) => OLD_HEADER_LEN,
        _ => return None,
    };
    Some(Dump {
        version: bytes
            .first_chunk()
            .copied()
            .filter(|version| *version != [0; 8]),
        ..Dump::of_bytes(Some(Family::Type2), &bytes[len..])
    })
}

pub fn read_binary(file: &[u8]) -> Option<Result<Dump>> {
    without_header(file).map(Ok)
}

fn with_header(dump: &Dump, family: Family) -> Vec<u8> {
    let mut header = vec![
        0;
        if family == Family::Type2 {
            HEADER_LEN
        } else {
            0
        }
    ];
    if family == Family::Type2 {
        header[..8].copy_from_slice(&dump.version.unwrap_or_default());
        header[LAST_PAGE] = u8::try_from((dump.len() / 4).saturating_sub(1)).unwrap_or(u8::MAX);
    }
    [header, dump.filled()].concat()
}

/// Its .bin for ISO 15693 is a copy of one of its structures, which changes between versions.
pub fn write_binary(dump: &Dump, family: Family) -> Option<Vec<u8>> {
    (!matches!(family, Family::Iso15693(_))).then(|| with_header(dump, family))
}

pub fn read_eml(text: &str) -> Option<Result<Dump>> {
    let lines = Vec::from_iter(significant_lines(text));
    let is_block = |line: &str| {
        [8, 16, 32].contains(&line.len()) && line.chars().all(|c| c.is_ascii_hexdigit() || c == '-')
    };
    let width = lines
        .get(..LEAST_LINES)
        .filter(|first| first.iter().all(|(_, line)| is_block(line)))?[0]
        .1
        .len();
    let block = |(number, line): &(usize, &str)| {
        ensure!(
            is_block(line) && line.len() == width,
            "line {number} is not {width} hexadecimal digits"
        );
        marked_hex(line, '-')
    };
    Some(
        lines
            .iter()
            .map(block)
            .collect::<Result<Vec<_>>>()
            .map(|blocks| {
                let dump = Dump {
                    bytes: blocks.concat(),
                    ..Dump::default()
                };
                let family = match width {
                    32 if SIZES.contains(&dump.len()) => Some(Family::Classic),
                    8 if has_check_bytes(&dump.filled()) => Some(Family::Type2),
                    _ => None,
                };
                let headed = without_header(&dump.filled()).filter(|_| width == 8);
                headed.unwrap_or(Dump { family, ..dump })
            }),
    )
}

pub fn write_eml(dump: &Dump, family: Family) -> String {
    let bytes = with_header(dump, family);
    String::from_iter(
        bytes
            .chunks(family.block_len())
            .map(|block| hex::encode_upper(block) + "\n"),
    )
}

pub fn read_json(text: &str) -> Option<Result<Dump>> {
    (text.trim_start().starts_with('{') && text.contains("\"FileType\"")).then(|| parse_json(text))
}

fn parse_json(text: &str) -> Result<Dump> {
    let json: Value = serde_json::from_str(text)?;
    let card = |key: &str| hex::decode(json["Card"][key].as_str()?).ok();
    let family = match json["FileType"].as_str().unwrap_or_default() {
        "mfcard" | "mfc v2" | "mfc v3" => Some(Family::Classic),
        "mfu" => Some(Family::Type2),
        "15693" | "15693 v2" => Some(Family::Iso15693(4)),
        "15693 v3" => Some(Family::Iso15693(8)),
        "15693 v4" => match card("bytesperpage").as_deref() {
            Some(&[len @ 1..=32]) => Some(Family::Iso15693(len.into())),
            _ => bail!("it has no bytesperpage"),
        },
        "raw" => None,
        other => bail!(
            "its FileType, \"{}\", is none that this program knows",
            printable(other)
        ),
    };
    let mut bytes = marked_hex(json["raw"].as_str().unwrap_or_default(), '-').context("raw")?;
    let len = family.map_or(0, Family::block_len);
    for (name, data) in json["blocks"].as_object().into_iter().flatten() {
        let context = || format!("block {}", printable(name));
        let number = name
            .parse()
            .ok()
            .filter(|number: &usize| *number < 8 * MAX_BLOCKS)
            .with_context(context)?;
        let data = marked_hex(data.as_str().unwrap_or_default(), '-').with_context(context)?;
        ensure!(data.len() == len, "{} does not have {len} bytes", context());
        bytes.resize(bytes.len().max((number + 1) * len), None);
        bytes[number * len..][..len].copy_from_slice(&data);
    }
    if family == Some(Family::Classic) && !bytes.is_empty() {
        bytes.resize(
            SIZES
                .into_iter()
                .find(|size| *size >= bytes.len())
                .context("it has too many blocks")?,
            None,
        );
    }
    Ok(Dump {
        family,
        bytes,
        uid: card("UID").or_else(|| Some(card("uid")?.into_iter().rev().collect())),
        version: card("Version")
            .and_then(|it| it.try_into().ok())
            .filter(|it| *it != [0; 8]),
        ..Dump::default()
    })
}

pub fn write_json(dump: &Dump, family: Family) -> Option<String> {
    let (bytes, uid) = (dump.filled(), dump.uid.clone().unwrap_or_default());
    let blocks = bytes
        .chunks(family.block_len())
        .map(hex::encode_upper)
        .enumerate();
    let blocks = Map::from_iter(blocks.map(|(number, data)| (number.to_string(), data.into())));
    let (kind, card) = match family {
        Family::Classic => ("mfc v2", json!({ "UID": hex::encode_upper(uid) })),
        Family::Type2 => {
            let version = hex::encode_upper(dump.version.unwrap_or_default());
            (
                "mfu",
                json!({ "UID": hex::encode_upper(uid), "Version": version }),
            )
        }
        Family::Iso15693(_) if blocks.len() > ISO_15693_MAX_BLOCKS => return None,
        Family::Iso15693(len) => {
            let uid = hex::encode_upper(Vec::from_iter(uid.into_iter().rev()));
            let (len, count) = (format!("{len:02X}"), format!("{:02X}", blocks.len()));
            (
                "15693 v4",
                json!({ "uid": uid, "bytesperpage": len, "pagescount": count }),
            )
        }
    };
    Some(format!(
        "{:#}\n",
        json!({ "Created": "ccid-bridge", "FileType": kind, "Card": card, "blocks": blocks })
    ))
}
