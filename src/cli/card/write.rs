//! `card write` and `card value`.

use std::path::PathBuf;

use anyhow::Result;
use ccid_bridge::card::Force;
use ccid_bridge::card::classic::Step;
use ccid_bridge::text::parse_hex;
use serde_json::json;

use super::{Access, Purpose, Target, block_number};
use crate::cli::files;
use crate::cli::terminal::{Output, wrong_usage};

#[derive(Debug, clap::Args)]
pub struct WriteArgs {
    /// The first block to write
    #[arg(value_parser = block_number)]
    block: usize,
    /// One or more whole blocks, in hexadecimal
    #[arg(value_name = "HEX", required_unless_present = "file")]
    data: Vec<String>,
    /// Take the raw bytes from a file instead
    #[arg(short, long, conflicts_with = "data")]
    file: Option<PathBuf>,
    /// Also write trailers, lock bytes and OTP bytes, which may be final
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    access: Access,
}

pub fn write(args: &WriteArgs, target: &Target, output: Output) -> Result<()> {
    let data = match &args.file {
        Some(path) => files::read(path)?,
        None => parse_hex(&args.data.join(" ")).unwrap_or_else(|error| wrong_usage(error)),
    };
    let force = if args.force { Force::Yes } else { Force::No };
    let first = args.block;
    let count = target.with_memory(&args.access, Purpose::Write(force), |memory| {
        memory.write(first, &data, force)
    })?;
    let line = match count {
        1 => format!("wrote block {first}"),
        _ => format!("wrote blocks {first}-{}", first + count - 1),
    };
    Ok(output.print(&json!({ "block": first, "blocks": count }), [line])?)
}

#[derive(Debug, clap::Args)]
pub struct ValueArgs {
    #[command(subcommand)]
    command: ValueCommand,
    #[command(flatten)]
    access: Access,
}

#[derive(Debug, clap::Subcommand)]
enum ValueCommand {
    /// Print the value
    Get(Place),
    /// Make the block a value block that holds this value
    Set {
        #[command(flatten)]
        place: Place,
        /// A signed number of 32 bits
        #[arg(allow_negative_numbers = true)]
        value: i32,
    },
    /// Have the card add to the value, and print the result
    Increment(Arithmetic),
    /// Have the card subtract from the value, and print the result
    Decrement(Arithmetic),
}

#[derive(Debug, clap::Args)]
struct Place {
    /// The value block
    #[arg(value_parser = block_number)]
    block: usize,
}

#[derive(Debug, clap::Args)]
struct Arithmetic {
    #[command(flatten)]
    place: Place,
    /// By how much
    #[arg(default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=i64::from(i32::MAX)))]
    amount: u32,
}

pub fn value(args: &ValueArgs, target: &Target, output: Output) -> Result<()> {
    use ValueCommand::*;
    let (Get(place)
    | Set { place, .. }
    | Increment(Arithmetic { place, .. })
    | Decrement(Arithmetic { place, .. })) = &args.command;
    let block = place.block;
    let value = target.with_memory(
        &args.access,
        Purpose::Write(Force::No),
        |memory| match &args.command {
            Get(_) => memory.value(block),
            Set { value, .. } => memory.set_value(block, *value).map(|()| *value),
            Increment(by) => memory.step_value(block, Step::Increment(by.amount)),
            Decrement(by) => memory.step_value(block, Step::Decrement(by.amount)),
        },
    )?;
    Ok(output.print(
        &json!({ "block": block, "value": value }),
        [value.to_string()],
    )?)
}
