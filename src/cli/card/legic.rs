//! `card legic`.

use anyhow::{Result, ensure};
use ccid_bridge::card::Interpreter;
use ccid_bridge::card::legic::{Entry, Segment};
use ccid_bridge::text::{counted, parse_hex, spaced_hex};
use serde_json::json;

use super::options::block_number;
use super::target::Target;
use crate::cli::terminal::{Output, wrong_usage};

const ROW: usize = 16;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// List the segments that the reader may use
    List,
    /// Show a segment's data
    Read(Place),
    /// Write into a segment, and read it back
    Write {
        #[command(flatten)]
        place: Place,
        /// The first byte to write
        #[arg(value_parser = block_number)]
        offset: usize,
        /// The bytes
        #[arg(value_name = "HEX", required = true)]
        data: Vec<String>,
    },
}

#[derive(Debug, clap::Args)]
struct Place {
    /// The segment's number, or stamp=HEX
    #[arg(value_parser = segment)]
    segment: Segment,
}

fn segment(text: &str) -> Result<Segment, String> {
    match text.strip_prefix("stamp=").map(parse_hex).transpose()? {
        Some(stamp) if !stamp.is_empty() => Ok(Segment::Stamp(stamp)),
        _ => text
            .parse()
            .map(Segment::Number)
            .map_err(|_| "give a number, or stamp=HEX".into()),
    }
}

fn with_legic<T>(target: &Target, work: impl FnOnce(&mut Interpreter) -> Result<T>) -> Result<T> {
    target.with_card(|card, atr| {
        ensure!(
            atr.is_legic(),
            "this {} is not a LEGIC tag on a TWN4",
            atr.card_name()
        );
        work(card)
    })
}

fn list(target: &Target, output: Output) -> Result<()> {
    let (entries, directory) = with_legic(target, |card| card.legic_segments())?;
    let stamp = |entry: &Entry| entry.stamp.as_ref().map(hex::encode_upper);
    let mut lines = Vec::from_iter(entries.iter().map(|entry| {
        let number = entry.number.map_or("-".into(), |number| number.to_string());
        format!("{number:>3}  stamp={}", stamp(entry).unwrap_or("-".into()))
    }));
    if lines.is_empty() {
        lines.push(format!(
            "no segment is recognised in the directory: {}",
            spaced_hex(&directory)
        ));
    }
    let segments = entries
        .iter()
        .map(|entry| json!({ "number": entry.number, "stamp": stamp(entry) }));
    let json =
        json!({ "segments": Vec::from_iter(segments), "directory": hex::encode_upper(&directory) });
    Ok(output.print(&json, lines)?)
}

pub fn run(args: &Args, target: &Target, output: Output) -> Result<()> {
    match &args.command {
        Command::List => list(target, output),
        Command::Read(place) => {
            let data = with_legic(target, |card| card.legic_read(&place.segment))?;
            let rows = (0..).step_by(ROW).zip(data.chunks(ROW));
            let lines = rows.map(|(at, row): (usize, _)| format!("{at:4}  {}", spaced_hex(row)));
            Ok(output.print(&json!({ "data": hex::encode_upper(&data) }), lines)?)
        }
        Command::Write {
            place,
            offset,
            data,
        } => {
            let data = parse_hex(&data.join(" ")).unwrap_or_else(|error| wrong_usage(error));
            with_legic(target, |card| {
                card.legic_write(&place.segment, *offset, &data)
            })?;
            let line = format!(
                "wrote {} from byte {offset} on",
                counted(data.len(), "byte")
            );
            Ok(output.print(&json!({ "offset": offset, "bytes": data.len() }), [line])?)
        }
    }
}
