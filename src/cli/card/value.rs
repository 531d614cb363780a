//! `card value`.

use anyhow::Result;
use ccid_bridge::card::Force;
use ccid_bridge::card::classic::Step;
use serde_json::json;

use super::options::{Access, block_number};
use super::target::{Purpose, Target};
use crate::cli::terminal::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    access: Access,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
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
    /// Have the card copy the value to another block of its sector
    Backup(Pair),
    /// Have the card copy the value back from there
    Restore(Pair),
}

#[derive(Debug, clap::Args)]
struct Pair {
    #[command(flatten)]
    place: Place,
    /// The block for its backup
    #[arg(value_parser = block_number)]
    backup: usize,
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
    /// Put the result in this block of the sector, and leave the value as it is
    #[arg(long, value_name = "BLOCK", value_parser = block_number)]
    to: Option<usize>,
}

pub fn run(args: &Args, target: &Target, output: Output) -> Result<()> {
    let (block, value) = target.with_memory(&args.access, Purpose::Write(Force::No), |memory| {
        let of = |by: &Arithmetic, step| (by.place.block, by.to.unwrap_or(by.place.block), step);
        let (from, to, step) = match &args.command {
            Command::Get(place) => return Ok((place.block, memory.value(place.block)?)),
            Command::Set { place, value } => {
                return memory
                    .set_value(place.block, *value)
                    .map(|()| (place.block, *value));
            }
            Command::Increment(by) => of(by, Step::Increment(by.amount)),
            Command::Decrement(by) => of(by, Step::Decrement(by.amount)),
            Command::Backup(pair) => (pair.place.block, pair.backup, Step::Copy),
            Command::Restore(pair) => (pair.backup, pair.place.block, Step::Copy),
        };
        Ok((to, memory.step_value_into(from, to, step)?))
    })?;
    Ok(output.print(
        &json!({ "block": block, "value": value }),
        [value.to_string()],
    )?)
}
