//! Each reader's state. Its owner is asked directly, which neither starts pcscd
//! nor waits for an application.

use anyhow::Result;

use super::{in_service, parallel};
use crate::cause::Cause;
use crate::config::applied::Startup;
use crate::config::{Config, Problem, ReaderConfig, no_such_reader};
use crate::reader::monitor::Owner;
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

impl State {
    fn of_unclaimed(config: &Config, reader: &ReaderConfig) -> Self {
        if !reader.enabled {
            return Self::Disabled;
        }
        let name = Owner::of(reader).name();
        if let Some((why, fix)) = in_service::out_of_sight(config, reader) {
            return Self::Unknown(format!("{why}; {fix}"));
        }
        Self::Stopped(format!("{name} is not running, or has not loaded it"))
    }
}

#[derive(Debug)]
pub struct Row {
    pub name: String,
    pub config: Option<ReaderConfig>,
    pub owner: Option<&'static str>,
    pub state: State,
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

    pub fn status(&self) -> Option<&Status> {
        match &self.state {
            State::Known(status) => Some(status),
            _ => None,
        }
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

    /// Of `last_error`.
    pub fn cause(&self) -> Option<Cause> {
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

/// Of the named readers, or of all.
pub fn gather(host: &Host, names: &[String]) -> Result<(Vec<Row>, Vec<Change>)> {
    let startup = host.running_config()?;
    for line in startup.mistakes.iter().chain(&startup.notice()) {
        host.warn(line);
    }
    let config = &startup.config;
    let readers = all_readers(host, config);
    // Side by side, so that an owner that hangs is waited for once.
    let (mut rows, mut waiting) = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| waiting(host, &startup));
        let rows = parallel::map(&readers, |reader| Row::ask(config, reader));
        (rows, waiting.join().unwrap_or_default())
    });
    for problem in &config.problems {
        match Row::invalid(problem) {
            Some(row) if rows.iter().all(|known| known.name != row.name) => rows.push(row),
            _ => host.warn(problem),
        }
    }
    if let Some(name) = names
        .iter()
        .find(|name| rows.iter().all(|row| row.name != **name))
    {
        return Err(no_such_reader(name, rows.iter().map(|row| &*row.name)).into());
    }
    let is_named = |name: &String| names.is_empty() || names.contains(name);
    rows.retain(|row| is_named(&row.name));
    waiting.retain(|change| change.reader.as_ref().is_none_or(is_named));
    Ok((rows, waiting))
}
