//! `ccid-bridge doctor`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use ccid_bridge::diagnose::doctor::{self, Finding, Level, Report};
use ccid_bridge::text::counted;
use parking_lot::Mutex;

use super::root::Root;
use super::terminal::print_json;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Run it as root. A reader that works is not disturbed; one whose link is \
    down is probed. The exit status is 1 if anything failed."
)]
pub struct Args {
    /// Examine only these readers, and what they share with the others
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let printed = Mutex::new(Ok(()));
    let show = |report: &Report| {
        let mut printed = printed.lock();
        if !args.json && printed.is_ok() {
            *printed = print(report);
        }
    };
    let report = doctor::examine(&Root::default().host(config), &args.names, show)?;
    let printed = if args.json {
        print_json(&serde_json::json!({ "findings": report.0 }))
    } else {
        printed.into_inner().map_err(Into::into)
    };
    let failures = report.0.iter().filter(|it| it.level == Level::Fail).count();
    ensure!(failures == 0, "found {}", counted(failures, "problem"));
    printed
}

fn print(report: &Report) -> io::Result<()> {
    let mut out = io::stdout().lock();
    for Finding {
        level,
        subject,
        finding,
        fix,
        ..
    } in &report.0
    {
        let level = match level {
            Level::Ok => "ok",
            Level::Warn => "warn",
            Level::Fail => "FAIL",
        };
        writeln!(out, "{level:<6}{subject}: {finding}")?;
        fix.iter()
            .try_for_each(|fix| writeln!(out, "      fix: {fix}"))?;
    }
    Ok(())
}
