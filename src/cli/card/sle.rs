//! `card sle`.

use std::ops::Range;

use anyhow::{Result, ensure};
use ccid_bridge::card::Interpreter;
use ccid_bridge::card::layout::Layout;
use ccid_bridge::card::sle::{PROTECTABLE, Pin};
use serde_json::json;

use super::options::{self, SECRET, block_range, ranges, require_force};
use super::target::Target;
use crate::cli::terminal::Output;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Change the PIN
    Pin {
        /// The new PIN, of three bytes
        #[arg(value_name = SECRET)]
        new: String,
        #[command(flatten)]
        permission: Permission,
    },
    /// Show which of the first 32 bytes can no longer be written
    Protection,
    /// Protect some of those for good
    Protect {
        /// A byte's number, or a range such as 4-7
        #[arg(value_parser = block_range)]
        bytes: Range<usize>,
        #[command(flatten)]
        permission: Permission,
    },
}

#[derive(Debug, clap::Args)]
struct Permission {
    /// The present PIN; it is sent once, and the third wrong one ends all writing
    #[arg(long, value_name = SECRET)]
    pin: String,
    /// Accept that it may be final
    #[arg(long)]
    force: bool,
}

impl Permission {
    fn pin(&self, why: &str) -> Result<Pin> {
        require_force(self.force, why)?;
        options::pin(&self.pin)
    }
}

fn with_sle<T>(target: &Target, work: impl FnOnce(&mut Interpreter) -> Result<T>) -> Result<T> {
    target.with_card(|card, atr| {
        let is_sle = Layout::of_atr(atr).is_some_and(Layout::has_pin);
        ensure!(
            is_sle,
            "this {} is not an SLE 4442; nothing was sent",
            atr.card_name()
        );
        work(card)
    })
}

pub fn run(args: &Args, target: &Target, output: Output) -> Result<()> {
    let bits = match &args.command {
        Command::Pin { new, permission } => {
            let new = options::pin(new)?;
            let old = permission.pin("a PIN cannot be read back, and losing it is final")?;
            with_sle(target, |card| card.change_pin(old, new))?;
            return Ok(output.print(&json!({ "changed": true }), ["the PIN is changed"])?);
        }
        Command::Protection => with_sle(target, |card| card.protection())?,
        Command::Protect { bytes, permission } => {
            let pin = permission.pin(
                "protecting is final, and which bit stands for which byte is a guess that may protect others",
            )?;
            with_sle(target, |card| {
                card.protect_bytes(pin, bytes.clone())?;
                card.protection()
            })?
        }
    };
    let protected = Vec::from_iter((0..PROTECTABLE).filter(|byte| bits >> byte & 1 == 1));
    let line = format!("protected bytes: {}", ranges(&protected));
    Ok(output.print(&json!({ "protected": protected }), [line])?)
}
