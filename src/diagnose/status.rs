//! Each reader's state and verdict. Its owner is asked directly, which neither starts pcscd
//! nor waits for an application.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;

use anyhow::Result;

use super::in_service;
use super::listing::{Listing, Listings, pcscd_out_of_sight};
use super::owners::Owners;
use super::verdict::Verdict;
use crate::cause::{Cause, Trouble};
use crate::config::applied::Startup;
use crate::config::naming::{Precision, Roster};
use crate::config::{Config, ReaderConfig};
use crate::reader::control_socket::Owner;
use crate::reader::history::{History, HistoryFile};
use crate::reader::{LinkState, Status};
use crate::system::Host;
use crate::system::change::Change;
use crate::system::reader_conf::all_readers;
use crate::system::survey::Survey;

#[derive(Debug)]
pub enum State {
    Known(Box<Status>),
    /// No process has the reader, and none should.
    Disabled,
    /// No process has the reader.
    Stopped(String),
    /// Its table has a mistake.
    Invalid(String),
    /// Its owner will not tell, or cannot.
    Unknown(String),
}

#[derive(Debug)]
pub struct Row {
    pub name: String,
    pub config: Option<ReaderConfig>,
    pub owner: Option<&'static str>,
    pub state: State,
    pub verdict: Verdict,
    pub history: Option<History>,
}

/// Makes the rows of these readers from what their owners have said.
pub(super) fn rows(
    host: &Host,
    config: &Config,
    readers: &[ReaderConfig],
    owners: &Owners,
) -> Vec<Row> {
    let listings = Listings::find(host, config, owners);
    let row = |reader| Row::of(config, reader, owners, &listings);
    readers.iter().map(row).collect()
}

/// Judges a reader that no owner admits to having.
fn of_unclaimed(
    config: &Config,
    reader: &ReaderConfig,
    owners: &Owners,
    listings: &Listings,
) -> (State, Verdict) {
    let out_of_sight = |why: Trouble| {
        let state = State::Unknown(why.to_string());
        let finding = format!("it cannot be examined: {}", why.finding);
        (state, Verdict::Unknown(Trouble { finding, ..why }))
    };
    if !reader.enabled {
        return (State::Disabled, Verdict::Disabled);
    }
    if listings.is_pcscd_out_of_sight() {
        return out_of_sight(pcscd_out_of_sight());
    }
    let in_pcscd = owners.status(Owner::Driver, reader).ok().flatten();
    if in_pcscd.is_some_and(|status| status.link == LinkState::Up) {
        let finding = "pcscd uses a daemon that cannot be reached from here";
        let fix = format!("share all of {} with it", config.runtime_dir.display());
        return out_of_sight(Trouble::new(Cause::Other, finding).with_fix(&fix));
    }
    let owner = Owner::of(reader);
    let why = format!("{} is not running, or has not loaded it", owner.name());
    let stopped = |fix| Trouble::new(Cause::Stopped, &why).with_fix(fix);
    let trouble = match (owner, listings.of(owners, reader)) {
        (Owner::Daemon, _) => stopped("run `ccid-bridge apply`, or start `ccid-bridge serve`"),
        (Owner::Driver, Listing::Missing(trouble)) => trouble,
        (Owner::Driver, _) => stopped(
            "pcscd ends when no application uses it: start the application, or set daemon = true",
        ),
    };
    (State::Stopped(why), Verdict::because(trouble))
}

fn of_silent(owner: Owner, error: &std::io::Error) -> (State, Verdict) {
    let owner = owner.name();
    let doubt = |finding: &str, fix: &str| Trouble::new(Cause::Other, finding).with_fix(fix);
    let restart = format!("restart {owner}");
    let doubt = match error.kind() {
        ErrorKind::PermissionDenied => doubt(
            "this user may not see its state",
            "run as root, or let root run `ccid-bridge allow USER`",
        ),
        ErrorKind::Unsupported => doubt(&format!("{owner} runs another version"), &restart),
        _ => doubt(&format!("{owner} does not answer"), &restart),
    };
    (State::Unknown(error.to_string()), Verdict::Unknown(doubt))
}

impl Row {
    fn of(config: &Config, reader: &ReaderConfig, owners: &Owners, listings: &Listings) -> Self {
        let answer = owners.of_link(reader);
        let (state, verdict) = match answer {
            Some((_, Ok(status))) => {
                let verdict = Verdict::of(reader, status, listings.of(owners, reader));
                (State::Known(Box::new(status.clone())), verdict)
            }
            Some((owner, Err(error))) if reader.enabled => of_silent(owner, error),
            _ => of_unclaimed(config, reader, owners, listings),
        };
        let told = answer.and_then(|(_, answer)| answer.ok()?.history);
        Self {
            name: reader.name.clone(),
            config: Some(reader.clone()),
            owner: answer.map(|(owner, _)| in_service::owner_name(owner)),
            state,
            verdict,
            history: told.or_else(|| HistoryFile::of(config, reader).peek()),
        }
    }

    fn invalid(name: &str, mistake: String) -> Self {
        let trouble = Trouble::new(Cause::Configuration, &mistake);
        Self {
            name: name.into(),
            config: None,
            owner: None,
            state: State::Invalid(mistake),
            verdict: Verdict::because(
                trouble.with_fix("correct that line, then run `ccid-bridge apply`"),
            ),
            history: None,
        }
    }

    pub fn status(&self) -> Option<&Status> {
        match &self.state {
            State::Known(status) => Some(status),
            _ => None,
        }
    }

    /// The switches. One that was last seen open counts as open, but one that was last seen closed
    /// may have been opened while the link was down.
    pub fn tamper(&self) -> Option<u8> {
        let remembered = self.history.map(|history| history.tamper);
        let told = self.status().and_then(|status| status.tamper);
        told.or(remembered.filter(|switches| *switches != 0))
    }

    pub fn link(&self) -> &'static str {
        match &self.state {
            State::Known(status) => match status.link {
                LinkState::Connecting => "connecting",
                LinkState::Up => "up",
                LinkState::Down => "down",
            },
            State::Disabled => "disabled",
            State::Stopped(_) => "stopped",
            State::Invalid(_) => "invalid",
            State::Unknown(_) => "unknown",
        }
    }

    pub fn last_error_cause(&self) -> Option<Cause> {
        match &self.state {
            State::Known(status) => Some(status.last_error.as_ref()?.cause),
            State::Disabled => None,
            State::Stopped(_) => Some(Cause::Stopped),
            State::Invalid(_) => Some(Cause::Configuration),
            State::Unknown(_) => Some(Cause::Other),
        }
    }

    pub fn last_error(&self) -> Option<String> {
        match &self.state {
            State::Known(status) => status.last_error.as_ref().map(ToString::to_string),
            State::Disabled => None,
            State::Stopped(why) | State::Invalid(why) | State::Unknown(why) => Some(why.clone()),
        }
    }
}

/// What the configuration says and is not in force.
pub fn waiting(host: &Host, startup: &Startup) -> Vec<Change> {
    // Until the mistakes are corrected, there is no saying what should be.
    if startup.is_copy() || !startup.config.problems.is_empty() {
        return Vec::new();
    }
    Survey::take(host, &startup.config).changes()
}

/// The rows of the readers that mistakes have put out of use.
fn invalid_rows(config: &Config) -> Vec<Row> {
    // A mistake without a reader costs them all.
    let mut first_mistakes = HashMap::new();
    for problem in &config.problems {
        first_mistakes
            .entry(problem.reader.as_ref())
            .or_insert(problem);
    }
    let row = |name: &String| {
        let mistake = first_mistakes
            .get(&Some(name))
            .or(first_mistakes.get(&None))?;
        Some(Row::invalid(name, mistake.to_string()))
    };
    config.names.iter().filter_map(row).collect()
}

/// Returns the names of the readers that the user has asked for, or of all.
pub fn choose(
    config: &Config,
    readers: &[ReaderConfig],
    wanted: &[String],
) -> Result<HashSet<String>> {
    if wanted.is_empty() {
        let usable = readers.iter().map(|reader| &reader.name);
        return Ok(usable.chain(&config.names).cloned().collect());
    }
    let roster = Roster::of(config).with(readers);
    let find = |typed: &String| Ok(roster.find(typed, Precision::Words)?.name.clone());
    wanted.iter().map(find).collect()
}

#[derive(Debug)]
pub struct Overview {
    pub rows: Vec<Row>,
    pub waiting: Vec<Change>,
    /// What is wrong in the configuration file, even if the readers run on its copy.
    pub mistakes: Vec<String>,
}

/// Gathers the rows of the named readers, or of all.
pub fn gather(host: &Host, names: &[String]) -> Result<Overview> {
    let startup = host.running_config()?;
    let config = &startup.config;
    let mut mistakes = startup.mistakes.clone();
    mistakes.extend(config.problems.iter().map(ToString::to_string));
    for line in mistakes.iter().chain(&startup.notice()) {
        host.warn(line);
    }
    let readers = all_readers(host, config);
    let chosen = choose(config, &readers, names)?;
    // Side by side, so that an owner that hangs is waited for once.
    let (owners, mut waiting) = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| waiting(host, &startup));
        (Owners::ask(config), waiting.join().unwrap_or_default())
    });
    let mut rows = rows(host, config, &readers, &owners);
    rows.extend(invalid_rows(config));
    rows.retain(|row| chosen.contains(&row.name));
    let is_chosen = |name: &String| names.is_empty() || chosen.contains(name);
    waiting.retain(|change| change.reader.as_ref().is_none_or(is_chosen));
    Ok(Overview {
        rows,
        waiting,
        mistakes,
    })
}
