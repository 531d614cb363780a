//! Results, messages and questions.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use anyhow::{Result, bail, ensure};
use ccid_bridge::text::{printable, printable_json};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::Value;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Output {
    /// Print results as JSON, one value a line
    #[arg(long, global = true)]
    pub json: bool,
}

impl Output {
    /// Prints a result in the chosen form. The lines are made safe to show.
    pub fn print<L: AsRef<str>>(
        self,
        json: &Value,
        lines: impl IntoIterator<Item = L>,
    ) -> io::Result<()> {
        let mut out = io::stdout().lock();
        if self.json {
            return writeln!(out, "{}", printable_json(&json.to_string()));
        }
        (lines.into_iter()).try_for_each(|line| writeln!(out, "{}", printable(line.as_ref())))
    }
}

/// Aligned `Label: value` lines, without those that have no value.
pub fn labelled<const N: usize>(rows: [(&str, Option<String>); N]) -> Vec<String> {
    let width = rows.iter().map(|(label, _)| label.len()).max().unwrap_or(0) + 1;
    let line = |(label, value): (&str, Option<String>)| {
        value.map(|value| format!("{:width$} {value}", format!("{label}:")))
    };
    rows.into_iter().filter_map(line).collect()
}

/// A message on standard error.
pub fn note(message: impl Display) {
    let _ = writeln!(
        io::stderr(),
        "ccid-bridge: {}",
        printable(&message.to_string())
    );
}

pub fn warn(about: impl Display) {
    note(format_args!("warning: {about}"));
}

/// Says what has been done. A closed pipe must not stop a change halfway.
pub fn done(what: impl Display) {
    let _ = writeln!(io::stdout(), "{}", printable(&what.to_string()));
}

pub fn print_json(value: &impl serde::Serialize) -> Result<()> {
    let json = serde_json::to_string_pretty(value)?;
    Ok(writeln!(io::stdout(), "{}", printable_json(&json))?)
}

/// Ends the program as for any other mistake in its arguments.
pub fn wrong_usage(message: impl Display) -> ! {
    let lines: Vec<String> = format!("{message:#}").lines().map(printable).collect();
    clap::Error::raw(
        clap::error::ErrorKind::InvalidValue,
        lines.join("\n") + "\n",
    )
    .exit()
}

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Consent {
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
}

impl Consent {
    pub fn ask(self, question: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            bail!("nothing was changed: there is no terminal to ask on, so --yes is needed");
        }
        let _ = write!(io::stderr(), "{question} [y/N] ");
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        let agreed = matches!(answer.trim().to_lowercase().as_str(), "y" | "yes");
        ensure!(agreed, "nothing was changed");
        Ok(())
    }
}

/// Drawn on standard error, and only if that is a terminal.
pub fn progress(len: usize, unit: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} {msg}");
    ProgressBar::new(len as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(unit)
        .with_finish(ProgressFinish::AndClear)
}
