//! Waits for what an order to an owner has only begun: links that close, and links that open.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use crate::config::{Config, ReaderConfig};
use crate::control;
use crate::reader::control_socket::Owner;
use crate::reader::{LinkState, Status};
use crate::system::Host;
use crate::system::change::Change;

/// The daemon gets this long to read its file and close links.
const RELEASE_LIMIT: Duration = Duration::from_secs(7);
/// All first attempts share this time for a name lookup, a connection and a handshake.
const LINK_LIMIT: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Waits until the daemon has no device open that the configuration gives to pcscd.
pub fn await_daemon_release(config: &Config) -> Result<()> {
    let deadline = Instant::now() + RELEASE_LIMIT;
    for reader in &config.readers {
        // A daemon that does not answer may have any device.
        while Owner::Driver.has_link_of(reader)
            && !matches!(
                control::query(Owner::Daemon, config, &reader.device),
                Ok(None)
            )
        {
            if Instant::now() >= deadline {
                let device = &reader.device;
                bail!("the daemon may still hold {device}, so pcscd was left as it is");
            }
            std::thread::sleep(POLL_INTERVAL);
        }
    }
    Ok(())
}

/// Waits until each changed reader is up as far as pcscd or has failed once, and warns of the latter.
pub fn await_links(host: &Host, config: &Config, changes: &[Change]) {
    let deadline = Instant::now() + LINK_LIMIT;
    let names: BTreeSet<&str> = changes
        .iter()
        .filter_map(|change| change.reader.as_deref())
        .collect();
    let readers = names.into_iter().filter_map(|name| config.reader(name));
    for reader in readers.filter(|reader| reader.enabled) {
        if let Some(trouble) = await_link(config, reader, deadline) {
            let name = &reader.name;
            host.warn(format_args!("the link of {name} is not up: {trouble}"));
        }
    }
}

/// Returns why the link is not up. An owner that does not answer is the caller's to report.
fn await_link(config: &Config, reader: &ReaderConfig, deadline: Instant) -> Option<String> {
    let ask = |owner| control::query(owner, config, &reader.device).ok().flatten();
    // For the daemon's reader, the driver's link is its connection to the daemon.
    let reaches_pcscd = |in_daemon: &Status| {
        ask(Owner::Driver).is_none_or(|in_driver| {
            in_driver.link == LinkState::Up && in_daemon.client_attached == Some(true)
        })
    };
    loop {
        let status = ask(Owner::of(reader))?;
        let trouble = match status.link {
            LinkState::Down => return status.last_error.as_ref().map(ToString::to_string),
            LinkState::Up if !reader.daemon || reaches_pcscd(&status) => return None,
            LinkState::Up => "pcscd does not get through to the daemon",
            LinkState::Connecting => "it is still connecting",
        };
        if Instant::now() >= deadline {
            return Some(trouble.into());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
