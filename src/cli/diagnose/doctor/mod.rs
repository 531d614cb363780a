//! `ccid-bridge doctor`: walks from the library to each coupler and changes nothing.

mod coupler;
mod system;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use ccid_bridge::text::printable;
use serde::Serialize;

use super::{counted, print_json};
use crate::cli::host::Host;
use crate::cli::host::reader_conf::all_readers;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Run it as root. A reader that works is not disturbed; one whose link is \
    down is probed. The exit status is 1 if anything failed."
)]
pub struct Args {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    Warn,
    Fail,
}

#[derive(Debug, Serialize)]
struct Finding {
    level: Level,
    /// A link of the chain, or a reader's name.
    subject: String,
    finding: String,
    fix: Option<String>,
}

/// Nothing can be reported as wrong without its fix.
#[derive(Debug, Default)]
pub struct Report(Vec<Finding>);

impl Report {
    pub fn ok(&mut self, subject: &str, finding: impl AsRef<str>) {
        self.add(Level::Ok, subject, finding.as_ref(), None);
    }

    pub fn warn(&mut self, subject: &str, finding: impl AsRef<str>, fix: impl AsRef<str>) {
        self.add(Level::Warn, subject, finding.as_ref(), Some(fix.as_ref()));
    }

    pub fn fail(&mut self, subject: &str, finding: impl AsRef<str>, fix: impl AsRef<str>) {
        self.add(Level::Fail, subject, finding.as_ref(), Some(fix.as_ref()));
    }

    fn add(&mut self, level: Level, subject: &str, finding: &str, fix: Option<&str>) {
        self.0.push(Finding {
            level,
            subject: printable(subject),
            finding: printable(finding),
            fix: fix.map(printable),
        });
    }

    fn print(&self) -> io::Result<()> {
        let mut out = io::stdout().lock();
        for Finding {
            level,
            subject,
            finding,
            fix,
        } in &self.0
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
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let (host, mut report) = (Host::live(config), Report::default());
    let config = system::configuration(&host, &mut report);
    let readers = all_readers(&host, &config);
    system::library(&host, &mut report);
    system::reader_conf(&host, &config, &readers, &mut report);
    system::pcscd(&host, &config, &readers, &mut report);
    system::polkit(&host, &config, &mut report);
    system::daemon(&host, &config, &readers, &mut report);
    // At once, since each silent coupler takes seconds.
    std::thread::scope(|scope| {
        let visits = readers
            .iter()
            .map(|it| scope.spawn(|| coupler::examine(&host, &config, it)));
        let reports = Vec::from_iter(visits)
            .into_iter()
            .flat_map(|visit| visit.join());
        report.0.extend(reports.flat_map(|report| report.0));
    });

    let printed = match args.json {
        true => print_json(&serde_json::json!({ "findings": report.0 })),
        false => report.print().map_err(Into::into),
    };
    let failures = report.0.iter().filter(|it| it.level == Level::Fail).count();
    ensure!(failures == 0, "found {}", counted(failures, "problem"));
    printed
}
