//! `card read` and `card dump`.

use std::io::{self, IsTerminal};
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use ccid_bridge::card::classic::{Sector, Value};
use ccid_bridge::card::{Block, Contents, Memory, UNREADABLE_FILL};
use serde_json::json;

use super::{Access, Purpose, Target, block_number};
use crate::cli::files::{self, Destination, Existing};
use crate::cli::terminal::{Output, note, progress, wrong_usage};

#[derive(Debug, clap::Args)]
pub struct ReadArgs {
    /// A block, or a range such as 4-7 [default: all]
    #[arg(value_name = "BLOCK", value_parser = block_range)]
    range: Option<Range<usize>>,
    /// All the blocks of this MIFARE Classic sector
    #[arg(long, conflicts_with = "range", value_parser = clap::value_parser!(u8).range(..=39))]
    sector: Option<u8>,
    #[command(flatten)]
    source: Source,
}

#[derive(Debug, clap::Args)]
pub struct DumpArgs {
    /// Where the image goes; `-` for standard output
    file: PathBuf,
    /// Save the image even if blocks are unreadable, with `?` for each of their bytes
    #[arg(long)]
    partial: bool,
    /// Let a complete image replace the file
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    source: Source,
}

#[derive(Debug, clap::Args)]
struct Source {
    /// How many blocks the card has [default: found by asking it]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u16).range(1..))]
    blocks: Option<u16>,
    #[command(flatten)]
    access: Access,
}

fn block_range(text: &str) -> Result<Range<usize>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let (first, last) = (block_number(first)?, block_number(last)?);
    match first <= last {
        true => Ok(first..last + 1),
        false => Err("the first block must not come after the last".into()),
    }
}

impl Source {
    /// Returns the blocks and their length.
    fn read(
        &self,
        target: &Target,
        range: impl FnOnce(&Memory) -> Result<Range<usize>>,
    ) -> Result<(Vec<Block>, usize)> {
        target.with_memory(&self.access, Purpose::Read(self.blocks), |memory| {
            let range = range(memory)?;
            let bar = progress(range.len(), "blocks");
            let blocks = memory.read(range, |done| bar.set_position(done as u64))?;
            Ok((blocks, memory.block_len()))
        })
    }
}

/// Neighbouring blocks of one sector that are unreadable for one reason.
fn gaps(blocks: &[Block]) -> Vec<(&[Block], &str)> {
    let runs = blocks.chunk_by(|a, b| (a.sector, &a.contents) == (b.sector, &b.contents));
    runs.filter_map(|run| match &run[0].contents {
        Contents::Unreadable { why } => Some((run, why.as_str())),
        Contents::Read { .. } => None,
    })
    .collect()
}

/// Says what is missing, and returns the failure that this amounts to, if any.
fn report_gaps(blocks: &[Block]) -> Option<String> {
    let mut count = 0;
    for (run, why) in gaps(blocks) {
        let (first, last) = (run[0].number, run[run.len() - 1].number);
        let sector = run[0]
            .sector
            .map(|sector| format!("{sector}, "))
            .unwrap_or_default();
        match run.len() {
            1 => note(format_args!("{sector}block {first}: {why}")),
            _ => note(format_args!("{sector}blocks {first}-{last}: {why}")),
        }
        count += run.len();
    }
    (count > 0).then(|| format!("{count} of {} blocks are unreadable", blocks.len()))
}

fn value_in(block: &Block, data: &[u8]) -> Option<i32> {
    block
        .sector
        .and(Value::decode(data))
        .map(|value| value.amount)
}

fn line(block: &Block) -> String {
    let (data, hidden) = match &block.contents {
        Contents::Read { data, hidden } => (data, hidden),
        Contents::Unreadable { .. } => return format!("{:4}  unreadable", block.number),
    };
    let byte = |(at, byte)| match hidden.iter().any(|hidden| hidden.bytes.contains(&at)) {
        true => "??".into(),
        false => format!("{byte:02X}"),
    };
    let bytes: Vec<String> = data.iter().enumerate().map(byte).collect();
    let as_text = |byte: &u8| {
        if matches!(byte, b' '..=b'~') {
            char::from(*byte)
        } else {
            '.'
        }
    };
    let remark = match (block.sector, value_in(block, data)) {
        (Some(sector), _) if sector.trailer() == block.number => format!("trailer of {sector}"),
        (_, Some(value)) => format!("value {value}"),
        _ => format!("|{}|", data.iter().map(as_text).collect::<String>()),
    };
    format!("{:4}  {}  {remark}", block.number, bytes.join(" "))
}

fn as_json(block: &Block) -> serde_json::Value {
    let mut json = match &block.contents {
        Contents::Unreadable { why } => json!({ "data": null, "error": why }),
        Contents::Read { data, hidden } => json!({
            "data": hex::encode_upper(data),
            "hidden": hidden.iter().map(|hidden| hidden.what).collect::<Vec<_>>(),
            "value": value_in(block, data),
        }),
    };
    json["block"] = block.number.into();
    json["sector"] = block.sector.map(|sector| sector.0).into();
    json
}

pub fn read(args: &ReadArgs, target: &Target, output: Output) -> Result<()> {
    let (blocks, _) = args.source.read(target, |memory| {
        let sector = args.sector.map(|sector| Sector(sector.into()).blocks());
        ensure!(
            sector.is_none() || memory.sector_of(0).is_some(),
            "only MIFARE Classic cards have sectors"
        );
        Ok(sector.or(args.range.clone()).unwrap_or(0..memory.blocks()))
    })?;
    let json = blocks.iter().map(as_json).collect();
    let printed = output.print(&json, blocks.iter().map(line));
    match report_gaps(&blocks) {
        Some(failure) => bail!(failure),
        None => Ok(printed?),
    }
}

pub fn dump(args: &DumpArgs, target: &Target, output: Output) -> Result<()> {
    let to_stdout = files::is_standard(&args.file);
    if to_stdout && (output.json || io::stdout().is_terminal()) {
        wrong_usage("an image is binary: send it to a file, or to a pipe without --json");
    }
    let existing = Existing::forced(args.force);
    let destination = Destination::prepare(&args.file, existing)?;
    let (blocks, len) = args.source.read(target, |memory| Ok(0..memory.blocks()))?;

    let (mut image, mut hidden_parts) = (Vec::new(), Vec::new());
    for block in &blocks {
        match &block.contents {
            Contents::Read { data, hidden } => {
                image.extend(data);
                hidden_parts.extend(hidden.iter().map(|hidden| (block, hidden.what)));
            }
            Contents::Unreadable { .. } => image.resize(image.len() + len, UNREADABLE_FILL),
        }
    }
    let failure = report_gaps(&blocks);
    let saved = match &failure {
        None => destination.save(&image, existing),
        Some(_) if args.partial => destination
            .save(&image, Existing::Keep)
            .context("a partial image never replaces a file"),
        Some(_) => Err(anyhow::anyhow!(
            "nothing was saved; --partial saves what there is"
        )),
    };
    if saved.is_ok() {
        report_hidden(&hidden_parts);
    }

    let unreadable = gaps(&blocks).into_iter().flat_map(|(run, _)| run);
    let hidden = hidden_parts
        .iter()
        .map(|(block, what)| json!({ "block": block.number, "what": what }));
    let json = json!({
        "file": saved.is_ok().then(|| args.file.to_string_lossy()),
        "bytes": image.len(),
        "blocks": blocks.len(),
        "complete": failure.is_none(),
        "unreadable": unreadable.map(as_json).collect::<Vec<_>>(),
        "hidden": hidden.collect::<Vec<_>>(),
    });
    let summary = (saved.is_ok() && !to_stdout)
        .then(|| format!("saved {} bytes to {}", image.len(), args.file.display()));
    let printed = output.print(&json, summary);
    match failure {
        Some(failure) => {
            bail!(saved.map_or_else(|why| format!("{failure}: {why:#}"), |()| failure.clone()))
        }
        None => saved.and(printed.map_err(Into::into)),
    }
}

/// One message for each kind of secret that the card kept to itself.
fn report_hidden(parts: &[(&Block, &str)]) {
    let mut places = std::collections::BTreeMap::<&str, Vec<String>>::new();
    for (block, what) in parts {
        places
            .entry(what)
            .or_default()
            .push(block.number.to_string());
    }
    for (what, blocks) in places {
        let noun = if blocks.len() == 1 { "block" } else { "blocks" };
        note(format_args!(
            "{what} is unknown, and the image has zeros in its place, in {noun} {}",
            blocks.join(", ")
        ));
    }
}
