//! `ccid-bridge apply`.

use std::path::PathBuf;

use anyhow::Result;
use ccid_bridge::system::apply::{self, Report, Scope};
use ccid_bridge::system::change::Change;
use serde_json::{Value, json};

use super::root::Root;
use super::terminal::{done, print_json};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Only say what would change, and what that would interrupt. With --config, the file need not
    /// be installed yet
    #[arg(long)]
    dry_run: bool,
    /// Leave out what needs a restart of pcscd
    #[arg(long)]
    no_restart: bool,
    /// Go ahead even if a reader that was sealed now has no key_file
    #[arg(long)]
    force: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    root: Root,
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let host = if args.json {
        args.root.quiet_host(config)
    } else {
        args.root.host(config)
    };
    let scope = if args.no_restart {
        Scope::NoRestart
    } else {
        Scope::Everything
    };
    let outcome = if args.dry_run {
        apply::dry_run(host, scope, args.force)
    } else {
        apply::run(&host, scope, args.force)
    };
    let report = outcome.unwrap_or_else(Report::of_failure);

    let mut printed = Ok(());
    if args.json {
        printed = print_json(&json(&report));
    } else if report.is_empty() {
        done("nothing needed a change");
    }
    report.failure.map_or(printed, Err)
}

fn json(report: &Report) -> Value {
    let list = |changes: &[Change]| changes.iter().map(Change::json).collect::<Value>();
    let mut json = json!({
        "changed": !report.changes.is_empty(),
        "changes": list(&report.changes),
        "waiting": list(&report.waiting),
    });
    if let Some(failure) = &report.failure {
        json["error"] = format!("{failure:#}").into();
    }
    json
}
