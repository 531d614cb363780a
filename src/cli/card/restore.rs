//! `card restore`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use ccid_bridge::card::Scope;
use ccid_bridge::card::dump::Dump;
use ccid_bridge::card::restore::Plan;
use ccid_bridge::text::counted;
use serde_json::json;

use super::options::{self, Access, ranges};
use super::target::{Opener, Purpose, Target};
use crate::cli::files;
use crate::cli::terminal::{Output, note, progress};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A dump: raw, or of Proxmark3, Flipper Zero or MifareClassicTool; `-` for standard input
    file: PathBuf,
    /// Only say what would be written
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Also restore MIFARE Classic's keys and access bits
    #[arg(long)]
    trailers: bool,
    /// Take a file literally if it cannot mark bytes as unknown: write blocks of `?` and empty sectors, whatever card it looks to be of
    #[arg(long)]
    as_is: bool,
    /// Also overwrite another card's own data, and write access bits that are final
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    access: Access,
}

/// The reasons why the plan needs `--force`.
fn harms(plan: &Plan) -> Vec<String> {
    let blocks = |numbers: &[usize]| match numbers {
        [number] => format!("block {number}"),
        _ => format!("blocks {}", ranges(numbers)),
    };
    let mut harms = Vec::new();
    if !plan.foreign_data.is_empty() {
        harms.push(format!(
            "the dump does not have this card's UID, and the card has data of its own in {}",
            blocks(&plan.foreign_data)
        ));
    }
    if !plan.final_trailers.is_empty() {
        harms.push(format!(
            "the access bits for {} can never be changed again",
            blocks(&plan.final_trailers)
        ));
    }
    if let Some(mirror) = &plan.frozen_mirror {
        harms.push(format!(
            "the dump is of a tag that {mirror}, and this one would get those bytes as fixed text"
        ));
    }
    harms
}

pub fn run(args: &Args, target: &Target, output: Output) -> Result<()> {
    let dump = Dump::parse(&files::read(&args.file)?).with_context(|| files::name(&args.file))?;
    let purpose = if args.dry_run {
        Purpose::Read
    } else {
        Purpose::Write(options::force(args.force))
    };
    let mut opener = Opener::new(&args.access, purpose)?;
    // The card is a blank one, or the one that was dumped, or was left halfway between them.
    if opener.keys.is_empty() {
        opener.keys.add_public();
    }
    opener.keys.add_dump(&dump);
    let scope = Scope {
        trailers: args.trailers,
        as_is: args.as_is,
    };
    let plan = target.open(opener, |memory| {
        let bar = progress(memory.blocks(), "blocks");
        let advance = |done: usize| bar.set_position(done as u64);
        let plan = memory
            .plan_restore(&dump, scope, advance)
            .context("nothing was written")?;
        if !args.dry_run {
            let harms = harms(&plan);
            ensure!(
                args.force || harms.is_empty(),
                "nothing was written: {}; --force restores it anyway",
                harms.join("; ")
            );
            bar.set_length(plan.writes.len() as u64);
            memory.restore(&plan, advance)?;
        }
        Ok(plan)
    })?;

    if args.dry_run && !args.force {
        for harm in harms(&plan) {
            note(format_args!("this needs --force: {harm}"));
        }
    }
    let mut written = Vec::from_iter(plan.writes.iter().map(|(block, _)| *block));
    written.sort_unstable();
    let verb = if args.dry_run { "would write" } else { "wrote" };
    let mut lines = vec![match written.len() {
        0 => "nothing to write".into(),
        count => format!("{verb} {}: {}", counted(count, "block"), ranges(&written)),
    }];
    for (blocks, why) in [
        (&plan.unknown, "unknown in the dump"),
        (&plan.left, "different, but not the user's memory"),
    ] {
        lines
            .extend((!blocks.is_empty()).then(|| format!("left alone, {why}: {}", ranges(blocks))));
    }
    let json = json!({
        "format": dump.format.name(),
        "dry_run": args.dry_run,
        "written": written,
        "unknown": plan.unknown,
        "left": plan.left,
    });
    Ok(output.print(&json, lines)?)
}
