//! `ccid-bridge status`.

mod details;
mod prometheus;
mod table;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::probe::identity_json;
use super::root::Root;
use super::terminal::{print_json, warn};
use ccid_bridge::config::ReaderConfig;
use ccid_bridge::diagnose::status::{Overview, Row, State, gather};
use ccid_bridge::system::change::Change;
use ccid_bridge::text::printable;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The exit status is 0 whatever state the readers are in, and 1 if a state \
    could not be read. `doctor` fails when a reader is not ready."
)]
pub struct Args {
    /// Show only these readers, with their details
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print metrics in the Prometheus text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let Overview {
        rows,
        waiting,
        mistakes,
    } = gather(&Root::default().host(config), &args.names)?;
    if args.json {
        print_json(&json!({
        "readers": Vec::from_iter(rows.iter().map(json)),
        "waiting": Vec::from_iter(waiting.iter().map(Change::json)),
        "mistakes": mistakes,
        }))?;
    } else if args.prometheus {
        write!(
            io::stdout(),
            "{}",
            prometheus::render(&rows, mistakes.len())
        )?;
    } else if rows.is_empty() {
        warn("there are no readers; `ccid-bridge add NAME DEVICE` adds one");
    } else if args.names.is_empty() {
        write!(io::stdout(), "{}", table::render(&rows))?;
    } else {
        let details: Vec<String> = rows.iter().map(details::render).collect();
        write!(io::stdout(), "{}", details.join("\n"))?;
    }
    if !args.json && !args.prometheus && !waiting.is_empty() {
        writeln!(io::stdout(), "\nstill waiting for `ccid-bridge apply`")?;
        for change in &waiting {
            writeln!(io::stdout(), "  {}", printable(&change.as_waiting()))?;
        }
    }
    for row in &rows {
        if let State::Unknown(why) = &row.state {
            bail!("cannot get the state of {}: {why}", row.name);
        }
    }
    Ok(())
}

/// Every reader has every key, with null for what is not known.
fn json(row: &Row) -> Value {
    let (config, status) = (row.config.as_ref(), row.status());
    json!({
        "name": row.name,
        "label": config.map(ReaderConfig::pcsc_name),
        "device": config.map(|it| it.device.to_string()),
        "ready": row.verdict.is_ready(),
        "not_ready_cause": row.verdict.cause(),
        "not_ready_reason": row.verdict.reasons().first().map(ToString::to_string),
        "owner": row.owner,
        "link": row.link(),
        "since": status.map(|it| it.since),
        "last_error": row.last_error(),
        "last_error_cause": row.last_error_cause(),
        "last_error_at": status.map(|it| it.last_error_at),
        "identity": status.map(|it| it.identity.as_deref().map(identity_json)),
        "slots": status.map(|it| &it.slots),
        "baud": status.map(|it| it.baud),
        "sealed": status.map(|it| it.sealed),
        "tamper": row.tamper(),
        "tamper_events": row.history.map(|history| history.tamper_events),
        "last_tamper_at": row.history.map(|history| history.last_tamper_at),
        "last_tap_at": status.map(|status| status.last_tap_at),
        "battery": status.map(|it| it.battery),
        "asleep": status.map(|it| it.asleep),
        "apdus": status.map(|it| it.apdus),
        "errors": status.map(|it| it.errors),
        "reconnections": status.map(|it| it.reconnections),
        "pcscd_attached": status.map(|it| it.client_attached),
    })
}
