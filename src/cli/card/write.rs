//! `card write`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::dump::{Dump, Format};
use ccid_bridge::text::{decode_any, parse_hex};
use serde_json::json;

use super::options::{self, Access, block_number};
use super::target::{Purpose, Target};
use crate::cli::files;
use crate::cli::terminal::{Output, wrong_usage};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The first block to write
    #[arg(value_parser = block_number)]
    block: usize,
    /// One or more whole blocks, in hexadecimal
    #[arg(value_name = "HEX", required_unless_present = "file")]
    data: Vec<String>,
    /// Take the raw bytes from a file instead
    #[arg(short, long, conflicts_with = "data")]
    file: Option<PathBuf>,
    /// Write the file's bytes even if it looks like a dump or like hexadecimal digits
    #[arg(long, requires = "file")]
    raw: bool,
    /// Also write trailers, lock bytes and OTP bytes, which may be final
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    access: Access,
}

fn from_file(path: &Path, block: usize) -> Result<Vec<u8>> {
    let (bytes, name) = (files::read(path)?, files::name(path));
    let format = Dump::format_of(&bytes);
    ensure!(
        format == Format::Raw,
        "{name} is a {}, so nothing was written; `card restore` puts it back, and --raw writes the file's own bytes",
        format.description()
    );
    let text = decode_any(&bytes)
        .with_context(|| format!("nothing was written, and only --raw writes {name} as it is"))?;
    ensure!(
        !parse_hex(&text).is_ok_and(|digits| !digits.is_empty()),
        "{name} has only hexadecimal digits, so nothing was written; `card write {block} $(cat FILE)` \
         writes the bytes that they stand for, and --raw writes them as text"
    );
    Ok(bytes)
}

pub fn run(args: &Args, target: &Target, output: Output) -> Result<()> {
    let (first, force) = (args.block, options::force(args.force));
    let data = match &args.file {
        Some(path) if args.raw => files::read(path)?,
        Some(path) => from_file(path, first)?,
        None => parse_hex(&args.data.join(" ")).unwrap_or_else(|error| wrong_usage(error)),
    };
    let count = target.with_memory(&args.access, Purpose::Write(force), |memory| {
        memory.write(first, &data, force)
    })?;
    let line = match count {
        1 => format!("wrote block {first}"),
        _ => format!("wrote blocks {first}-{}", first + count - 1),
    };
    Ok(output.print(&json!({ "block": first, "blocks": count }), [line])?)
}
