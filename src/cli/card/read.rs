//! `card read` and `card dump`.

use std::io::{self, IsTerminal};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ccid_bridge::card::classic::{Sector, Value};
use ccid_bridge::card::dump::Format;
use ccid_bridge::card::{Block, Contents, Memory, Mirror};
use serde_json::json;

use super::options::{Access, block_range};
use super::target::{Purpose, Target};
use crate::cli::files::{self, Destination, Existing};
use crate::cli::terminal::{Output, note, progress, wrong_usage};
use crate::cli::values;

#[derive(Debug, clap::Args)]
pub struct ReadArgs {
    /// A block, or a range such as 4-7 [default: all]
    #[arg(value_name = "BLOCK", value_parser = block_range)]
    range: Option<Range<usize>>,
    /// All the blocks of this MIFARE Classic sector
    #[arg(long, conflicts_with = "range", value_parser = clap::value_parser!(u8).range(..=39))]
    sector: Option<u8>,
    #[command(flatten)]
    access: Access,
}

#[derive(Debug, clap::Args)]
pub struct DumpArgs {
    /// Where the image goes; `-` for standard output
    file: PathBuf,
    /// [default: by the file's extension .eml, .json, .nfc or .mct; otherwise raw]
    #[arg(long, ignore_case = true, value_parser = values::dump_format())]
    format: Option<Format>,
    /// Save the image even if blocks are unreadable, with `?` for each of their bytes
    #[arg(long)]
    partial: bool,
    /// Let a complete image replace the file
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    access: Access,
}

fn read_blocks(memory: &mut Memory, range: Range<usize>) -> Result<Vec<Block>> {
    let bar = progress(range.len(), "blocks");
    memory.read(range, |done| bar.set_position(done as u64))
}

fn report_doubt(doubt: Option<&str>) {
    if let Some(why) = doubt {
        note(format_args!(
            "the card may have more blocks: {why}; --blocks gives its size"
        ));
    }
}

fn report_mirror(mirror: Option<&Mirror>, blocks: &[Block]) {
    let is_read = |it: &&Mirror| {
        blocks
            .iter()
            .any(|block| it.blocks().contains(&block.number))
    };
    if let Some(mirror) = mirror.filter(is_read) {
        note(format_args!(
            "the tag {mirror}, so {} bytes there are not what it stores",
            mirror.bytes.len()
        ));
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
    let (blocks, doubt, mirror) = target.with_memory(&args.access, Purpose::Read, |memory| {
        let sector = args.sector.map(|sector| Sector(sector.into()).blocks());
        ensure!(
            sector.is_none() || memory.sector_of(0).is_some(),
            "only MIFARE Classic cards have sectors"
        );
        let range = sector.or(args.range.clone());
        let doubt = memory.doubt().filter(|_| range.is_none());
        Ok((
            read_blocks(memory, range.unwrap_or(0..memory.blocks()))?,
            doubt,
            memory.mirror().cloned(),
        ))
    })?;
    report_doubt(doubt);
    report_mirror(mirror.as_ref(), &blocks);
    let json = blocks.iter().map(as_json).collect();
    let printed = output.print(&json, blocks.iter().map(line));
    match report_gaps(&blocks) {
        Some(failure) => bail!(failure),
        None => Ok(printed?),
    }
}

pub fn dump(args: &DumpArgs, target: &Target, output: Output) -> Result<()> {
    let to_stdout = files::is_standard(&args.file);
    let format = args
        .format
        .or(format_by_name(&args.file))
        .unwrap_or_default();
    let is_binary = matches!(format, Format::Raw | Format::Proxmark);
    if to_stdout && (output.json || (is_binary && io::stdout().is_terminal())) {
        wrong_usage("an image is binary: send it to a file, or to a pipe without --json");
    }
    let existing = Existing::forced(args.force);
    let destination = Destination::prepare(&args.file, existing)?;
    let (blocks, image, doubt, mirror) =
        target.with_memory(&args.access, Purpose::Read, |memory| {
            let blocks = read_blocks(memory, 0..memory.blocks())?;
            let image = memory.to_dump(&blocks)?.write(format)?;
            Ok((blocks, image, memory.doubt(), memory.mirror().cloned()))
        })?;

    let mut hidden_parts = Vec::new();
    for block in &blocks {
        if let Contents::Read { hidden, .. } = &block.contents {
            hidden_parts.extend(hidden.iter().map(|hidden| (block, hidden.what)));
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
        report_hidden(&hidden_parts, format);
        report_doubt(doubt);
        report_mirror(mirror.as_ref(), &blocks);
    }

    let unreadable = gaps(&blocks).into_iter().flat_map(|(run, _)| run);
    let hidden = hidden_parts
        .iter()
        .map(|(block, what)| json!({ "block": block.number, "what": what }));
    let json = json!({
        "file": saved.is_ok().then(|| args.file.to_string_lossy()),
        "bytes": image.len(),
        "blocks": blocks.len(),
        "format": format.name(),
        "complete": failure.is_none(),
        "may_be_incomplete": doubt,
        "unreadable": unreadable.map(as_json).collect::<Vec<_>>(),
        "hidden": hidden.collect::<Vec<_>>(),
        "mirrored": mirror.map(|it| json!({ "what": it.what, "offset": it.bytes.start, "bytes": it.bytes.len() })),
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

fn format_by_name(path: &Path) -> Option<Format> {
    Some(match path.extension()?.to_ascii_lowercase().to_str()? {
        "eml" => Format::Eml,
        "json" => Format::Json,
        "nfc" => Format::Flipper,
        "mct" => Format::Mct,
        _ => return None,
    })
}

/// One message for each kind of secret that the card kept to itself.
fn report_hidden(parts: &[(&Block, &str)], format: Format) {
    let mut places = std::collections::BTreeMap::<&str, Vec<String>>::new();
    for (block, what) in parts {
        places
            .entry(what)
            .or_default()
            .push(block.number.to_string());
    }
    for (what, blocks) in places {
        let noun = if blocks.len() == 1 { "block" } else { "blocks" };
        let is_marked = format.marks_unknown_bytes() && parts[0].0.sector.is_some();
        let stand_in = if is_marked { "a mark" } else { "zeros" };
        note(format_args!(
            "{what} is unknown, and the image has {stand_in} in its place, in {noun} {}",
            blocks.join(", ")
        ));
    }
    if parts.iter().any(|(block, _)| block.sector.is_some()) {
        note(
            "a key that you have is saved if you give it with its type, as with --key-a or --key-b",
        );
    }
}
