//! Waits for what an order has only begun.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::steps::Steps;
use crate::config::{Config, ReaderConfig};
use crate::reader::LinkState;
use crate::reader::monitor::{self, Owner};
use crate::system::change::Change;

/// For a daemon to act on a signal: it reads its file, and closes links.
const SIGNAL_LIMIT: Duration = Duration::from_secs(7);
/// For all first attempts: a name lookup, a connection and a handshake.
const LINK_LIMIT: Duration = Duration::from_secs(10);
const STEP: Duration = Duration::from_millis(10);

fn wait_until(end: Instant, mut is_done: impl FnMut() -> bool) {
    while !is_done() && Instant::now() < end {
        std::thread::sleep(STEP);
    }
}

/// A reader whose device `owner` has open though it should not, or may have since it does not answer.
pub fn held_by(owner: Owner, config: &Config) -> Option<&ReaderConfig> {
    let is_held = |reader: &ReaderConfig| match monitor::query(owner, config, &reader.device) {
        Ok(status) => status.is_some_and(|it| !it.via_daemon),
        Err(_) => true,
    };
    let mut readers = config.readers.iter();
    readers.find(|it| it.enabled && !owner.has_link_of(it) && is_held(it))
}

pub fn await_daemon_letting_go(config: &Config) -> Result<()> {
    let mut held = None;
    wait_until(Instant::now() + SIGNAL_LIMIT, || {
        held = held_by(Owner::Daemon, config);
        held.is_none()
    });
    match held {
        Some(reader) => bail!(
            "the daemon may still hold {}, so pcscd was left as it is",
            reader.device
        ),
        None => Ok(()),
    }
}

/// Until each reader that was changed is up as far as pcscd, or has failed once.
pub fn await_links<'a>(steps: &Steps<'_>, changes: impl Iterator<Item = &'a Change>) {
    let (config, end) = (steps.config, Instant::now() + LINK_LIMIT);
    let names = BTreeSet::from_iter(changes.filter_map(|it| it.reader.as_deref()));
    let readers = names.into_iter().filter_map(|name| config.reader(name));
    for reader in readers.filter(|reader| reader.enabled) {
        let ask = |owner| monitor::query(owner, config, &reader.device).ok().flatten();
        let mut trouble = None;
        wait_until(end, || {
            trouble = None;
            let Some(status) = ask(Owner::of(reader)) else {
                return true;
            };
            let is_hop_up = || {
                let is_attached = status.client_attached == Some(true);
                ask(Owner::Driver).is_none_or(|hop| hop.link == LinkState::Up && is_attached)
            };
            trouble = match status.link {
                LinkState::Connecting => Some("it is still connecting".into()),
                LinkState::Down => status.last_error.as_ref().map(ToString::to_string),
                LinkState::Up if !reader.daemon || is_hop_up() => None,
                LinkState::Up => Some("pcscd does not get through to the daemon".into()),
            };
            trouble.is_none() || status.link == LinkState::Down
        });
        if let Some(trouble) = trouble {
            let name = &reader.name;
            steps
                .host
                .warn(format_args!("the link of {name} is not up: {trouble}"));
        }
    }
}
