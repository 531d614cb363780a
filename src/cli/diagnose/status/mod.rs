//! `ccid-bridge status`. It asks each reader's owner directly, so it neither
//! starts pcscd nor waits for an application.

mod prometheus;
mod table;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, bail};
use ccid_bridge::config::{Config, Problem, ReaderConfig};
use ccid_bridge::reader::monitor::{self, Owner};
use ccid_bridge::reader::{LinkState, Status};
use serde_json::{Value, json};

use super::probe::identity_json;
use super::{in_service, no_such_reader, print_json};
use crate::cli::host::reader_conf::all_readers;
use crate::cli::host::{Host, pcscd};
use crate::cli::setup::warn;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "The exit status is 0 whatever state the readers are in, and 1 if a state \
    could not be read. `doctor` fails when a reader does not work."
)]
pub struct Args {
    /// Show only these readers
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print metrics in the Prometheus text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

#[derive(Debug)]
enum State {
    Known(Box<Status>),
    /// No process has the reader.
    Stopped(String),
    /// Its table has a mistake.
    Invalid(String),
    /// Its owner will not tell, or cannot.
    Unknown(String),
}

impl State {
    fn of_unclaimed(config: &Config, reader: &ReaderConfig) -> Self {
        let (owner, name) = match reader.daemon {
            true => (Owner::Daemon, "the daemon"),
            false => (Owner::Driver, "pcscd"),
        };
        if owner == Owner::Driver && pcscd::is_out_of_sight() {
            let why = "pcscd is in another network namespace; share all of /run/pcscd with it";
            return Self::Unknown(why.into());
        }
        let mut why = format!("{name} is not running, or has not loaded it");
        if let Some(uid) = monitor::impostor(owner, config, &reader.device) {
            why += &format!(
                "; user {uid} answers in its name, and is believed only if listed in allow_users"
            );
        }
        Self::Stopped(why)
    }
}

#[derive(Debug)]
struct Row {
    name: String,
    config: Option<ReaderConfig>,
    owner: Option<&'static str>,
    state: State,
}

impl Row {
    fn ask(config: &Config, reader: &ReaderConfig) -> Self {
        let answer = in_service::ask(config, &reader.device);
        Self {
            name: reader.name.clone(),
            config: Some(reader.clone()),
            owner: answer
                .as_ref()
                .map(|(owner, _)| in_service::owner_name(*owner)),
            state: match answer {
                Some((_, Ok(status))) => State::Known(Box::new(status)),
                Some((_, Err(error))) => State::Unknown(error.to_string()),
                None => State::of_unclaimed(config, reader),
            },
        }
    }

    fn invalid(problem: &Problem) -> Option<Self> {
        Some(Self {
            name: problem.reader.clone()?,
            config: None,
            owner: None,
            state: State::Invalid(problem.to_string()),
        })
    }

    fn status(&self) -> Option<&Status> {
        match &self.state {
            State::Known(status) => Some(status),
            _ => None,
        }
    }

    fn link(&self) -> &'static str {
        match &self.state {
            State::Known(status) => match status.link {
                LinkState::Connecting => "connecting",
                LinkState::Up => "up",
                LinkState::Down => "down",
            },
            State::Stopped(_) => "stopped",
            State::Invalid(_) => "invalid",
            State::Unknown(_) => "unknown",
        }
    }

    fn last_error(&self) -> Option<&str> {
        match &self.state {
            State::Known(status) => status.last_error.as_deref(),
            State::Stopped(why) | State::Invalid(why) | State::Unknown(why) => Some(why),
        }
    }

    /// Every reader has every key, with null for what is not known.
    fn json(&self) -> Value {
        let (config, status) = (self.config.as_ref(), self.status());
        json!({
            "name": self.name,
            "label": config.map(ReaderConfig::pcsc_name),
            "device": config.map(|it| it.device.to_string()),
            "owner": self.owner,
            "link": self.link(),
            "since": status.map(|it| it.since),
            "last_error": self.last_error(),
            "last_error_at": status.map(|it| it.last_error_at),
            "identity": status.map(|it| it.identity.as_deref().map(identity_json)),
            "slots": status.map(|it| &it.slots),
            "tamper": status.map(|it| it.tamper),
            "battery": status.map(|it| it.battery),
            "asleep": status.map(|it| it.asleep),
            "apdus": status.map(|it| it.apdus),
            "errors": status.map(|it| it.errors),
            "reconnections": status.map(|it| it.reconnections),
            "pcscd_attached": status.map(|it| it.client_attached),
        })
    }
}

pub fn run(args: &Args, config: Option<PathBuf>) -> Result<()> {
    let rows = gather(&Host::live(config), &args.names)?;
    if args.json {
        print_json(&json!({ "readers": Vec::from_iter(rows.iter().map(Row::json)) }))?;
    } else if args.prometheus {
        write!(io::stdout(), "{}", prometheus::render(&rows))?;
    } else if rows.is_empty() {
        warn("there are no readers; `ccid-bridge add NAME DEVICE` adds one");
    } else {
        write!(io::stdout(), "{}", table::render(&rows))?;
    }
    for row in &rows {
        if let State::Unknown(why) = &row.state {
            bail!("cannot get the state of {}: {why}", row.name);
        }
    }
    Ok(())
}

fn gather(host: &Host, names: &[String]) -> Result<Vec<Row>> {
    let config = host.config_or_empty()?;
    let readers = all_readers(host, &config);
    // At once, since an owner that hangs takes seconds to give up on.
    let mut rows: Vec<Row> = std::thread::scope(|scope| {
        let asked = Vec::from_iter(
            readers
                .iter()
                .map(|it| scope.spawn(|| Row::ask(&config, it))),
        );
        asked
            .into_iter()
            .filter_map(|thread| thread.join().ok())
            .collect()
    });
    for problem in &config.problems {
        match Row::invalid(problem) {
            Some(row) if rows.iter().all(|known| known.name != row.name) => rows.push(row),
            _ => warn(problem),
        }
    }
    if let Some(name) = names
        .iter()
        .find(|name| rows.iter().all(|row| row.name != **name))
    {
        return Err(no_such_reader(name, rows.iter().map(|row| &*row.name)));
    }
    rows.retain(|row| names.is_empty() || names.contains(&row.name));
    Ok(rows)
}
