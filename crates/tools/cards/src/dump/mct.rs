//! MifareClassicTool's dumps: each sector's number, then its blocks.

use anyhow::{Context, Result, ensure};

use super::image::{Dump, Family, marked_hex, write_marked};
use crate::classic::{BLOCK_LEN, SIZES, Sector};
use crate::significant_lines;

const HEADER: &str = "+Sector:";

pub fn read(text: &str) -> Option<Result<Dump>> {
    significant_lines(text)
        .next()?
        .1
        .starts_with(HEADER)
        .then(|| parse(text))
}

/// Sectors that it could not read are left out, so the size is the least that holds the rest.
fn parse(text: &str) -> Result<Dump> {
    let (mut bytes, mut blocks, mut seen) = (Vec::new(), 0..0, Vec::new());
    let mut take = |line: &str| {
        if let Some(number) = line.strip_prefix(HEADER) {
            let number = number
                .trim()
                .parse()
                .ok()
                .filter(|it| *it <= Sector::LAST.0 && !seen.contains(it));
            blocks = Sector(
                *seen
                    .push_mut(number.context("a sector is a number from 0 to 39, and comes once")?),
            )
            .blocks();
            let size = SIZES
                .into_iter()
                .find(|size| *size >= blocks.end * BLOCK_LEN);
            bytes.resize(bytes.len().max(size.unwrap_or_default()), None);
        } else if !line.starts_with('*') {
            let (block, data) = (
                blocks.next().context("its sector has no more blocks")?,
                marked_hex(line, '-')?,
            );
            ensure!(data.len() == BLOCK_LEN, "a block has 32 digits");
            bytes[block * BLOCK_LEN..][..BLOCK_LEN].copy_from_slice(&data);
        }
        Ok(())
    };
    for (number, line) in significant_lines(text) {
        take(line).with_context(|| format!("line {number}"))?;
    }
    Ok(Dump {
        family: Some(Family::Classic),
        bytes,
        ..Dump::default()
    })
}

pub fn write(dump: &Dump) -> String {
    let blocks = Vec::from_iter(dump.bytes.chunks_exact(BLOCK_LEN));
    let sectors = (0..=Sector::LAST.0)
        .filter_map(|number| Some((number, blocks.get(Sector(number).blocks())?)));
    let mut text = String::new();
    for (number, blocks) in
        sectors.filter(|(_, blocks)| blocks.concat().iter().any(Option::is_some))
    {
        text += &format!("{HEADER} {number}\n");
        text.extend(
            blocks
                .iter()
                .map(|block| write_marked(block, "--", "") + "\n"),
        );
    }
    text
}
