//! `card iso15693`.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::iso15693::Field;
use ccid_bridge::card::layout::{Layout, Scheme};
use ccid_bridge::card::{Interpreter, Memory, Options};
use ccid_bridge::text::parse_hex;
use serde_json::json;

use super::options::{block_range, ranges, require_force};
use super::target::Target;
use crate::cli::terminal::{Output, labelled};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Show the AFI, the DSFID and the blocks that are locked
    Status,
    /// Write the AFI or the DSFID
    Set {
        /// afi or dsfid
        #[arg(value_parser = field)]
        field: Field,
        /// One byte
        #[arg(value_name = "HEX", value_parser = byte)]
        value: u8,
    },
    /// Lock blocks, the AFI or the DSFID for good
    Lock {
        /// A block, a range such as 4-7, afi or dsfid
        #[arg(value_parser = lockable)]
        what: Lockable,
        /// Accept that it is final
        #[arg(long)]
        force: bool,
    },
}

#[derive(Clone, Debug)]
enum Lockable {
    Blocks(Range<usize>),
    Field(Field),
}

fn field(text: &str) -> Result<Field, &'static str> {
    match text.to_ascii_lowercase().as_str() {
        "afi" => Ok(Field::Afi),
        "dsfid" => Ok(Field::Dsfid),
        _ => Err("give afi or dsfid"),
    }
}

fn byte(text: &str) -> Result<u8, String> {
    match parse_hex(text)?[..] {
        [byte] => Ok(byte),
        _ => Err("give one byte, such as 07".into()),
    }
}

fn lockable(text: &str) -> Result<Lockable, String> {
    field(text)
        .map(Lockable::Field)
        .or_else(|_| block_range(text).map(Lockable::Blocks))
}

fn carry_out(command: &Command, card: &mut Interpreter, blocks: usize) -> Result<()> {
    match command {
        Command::Status => Ok(()),
        Command::Set { field, value } => card.write_field(*field, *value),
        Command::Lock {
            what: Lockable::Field(field),
            ..
        } => card.lock_field(*field),
        Command::Lock {
            what: Lockable::Blocks(range),
            ..
        } => {
            ensure!(
                range.end <= blocks,
                "this tag's last block is {}; nothing was locked",
                blocks - 1
            );
            card.lock_blocks(range.clone())
        }
    }
}

pub fn run(args: &Args, target: &Target, output: Output) -> Result<()> {
    if let Command::Lock { force, .. } = args.command {
        require_force(force, "locking is final")?;
    }
    let (information, statuses) = target.with_card(|card, atr| {
        let layout = Layout::of_atr(atr).filter(|layout| layout.scheme == Scheme::Iso15693);
        let layout = layout.with_context(|| {
            format!(
                "this {} is not an ISO 15693 tag of up to 256 blocks",
                atr.card_name()
            )
        })?;
        let blocks = Memory::open(card.lend(), layout, Options::default())?.blocks();
        carry_out(&args.command, card, blocks)?;
        Ok((card.system_information()?, card.security_status(0..blocks)?))
    })?;
    let locked = Vec::from_iter((0..statuses.len()).filter(|block| statuses[*block]));
    let [afi, dsfid] =
        [information.afi, information.dsfid].map(|it| it.map(|byte| format!("{byte:02X}")));
    let json = json!({ "afi": afi, "dsfid": dsfid, "blocks": statuses.len(), "locked": locked });
    let lines = labelled([
        ("AFI", afi),
        ("DSFID", dsfid),
        ("Blocks", Some(statuses.len().to_string())),
        ("Locked", Some(ranges(&locked))),
    ]);
    Ok(output.print(&json, lines)?)
}
