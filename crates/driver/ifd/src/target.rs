//! Works out from a DEVICENAME in reader.conf what to connect to, and how.
//!
//! A DEVICENAME either names a reader of the configuration, or is a device string, which gets the
//! default settings and needs no configuration.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::config::applied::{MAX_LOGGED, Startup};
use crate::config::{self, Config, DEVICENAME_PREFIX, Device, ReaderConfig};
use crate::proto::{Duplex, Framing};
use crate::session::{Medium, Settings};
use crate::translate::Connector;
use ccid_bridge_core::link::Opener;

/// The daemon enforces the command limit. Ours only guards against a daemon
/// gone wrong, so it leaves room for a predecessor's command and a slow line.
const DAEMON_MARGIN: Duration = Duration::from_secs(60);

/// The names that pcscd has asked for in vain. Only its restart can give them another try.
pub static UNUSABLE: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// Whether a reader was opened from the applied copy, and no reload has succeeded since.
pub static RUNS_COPY: AtomicBool = AtomicBool::new(false);

/// What the driver connects to for one reader: the coupler itself, or the daemon's socket.
#[derive(Debug)]
pub struct Target {
    pub config: ReaderConfig,
    pub settings: Settings,
    pub connector: Connector,
}

/// Returns the reader, and the configuration unless the DEVICENAME needs none. The errors are lines
/// for the log.
pub fn find(device_name: &str) -> Result<(ReaderConfig, Option<Config>), Vec<String>> {
    // pcscd leaves quotes in place, and an IPv6 address needs them.
    let device_name = device_name.trim().trim_matches(['"', '\'']);
    let Some(name) = device_name.strip_prefix(DEVICENAME_PREFIX) else {
        let device: Device = device_name.parse().map_err(|fix| {
            vec![format!(
                "{fix}, or {DEVICENAME_PREFIX}NAME for a configured reader"
            )]
        })?;
        return Ok((ReaderConfig::new(&device.to_string(), device), None));
    };
    let found = configured(name);
    if found.is_err() {
        UNUSABLE.lock().insert(name.into());
    }
    found
}

fn configured(name: &str) -> Result<(ReaderConfig, Option<Config>), Vec<String>> {
    let path = config::default_path();
    let startup = Startup::load(&path).map_err(|error| vec![error.to_string()])?;
    // pcscd opens its readers one by one, and the log needs this only once.
    if startup.is_copy() && !RUNS_COPY.swap(true, Relaxed) {
        startup.log();
    }
    let file = startup.config;
    if let Some(reader) = file.reader(name).cloned() {
        return Ok((reader, Some(file)));
    }
    let costly = file.problems_costing(name).take(MAX_LOGGED);
    let mut problems: Vec<String> = costly.map(ToString::to_string).collect();
    if problems.is_empty() {
        let fix = "add it, or run `ccid-bridge apply`";
        problems.push(format!("{} has no [reader.{name}]: {fix}", path.display()));
    }
    Err(problems)
}

impl Target {
    pub fn new(file: &Config, config: &ReaderConfig) -> Result<Self, String> {
        let (settings, connector) = if config.daemon {
            let settings = Settings {
                command_limit: 2 * config.settings().command_limit + DAEMON_MARGIN,
                ..Settings::new(Medium::DAEMON, Framing::Tcp, Duplex::Full)
            };
            let opener = Opener::Daemon(file.socket_path(&config.name));
            (settings, Connector::Direct(opener))
        } else {
            let fix = "only the daemon speaks Bluetooth; configure the reader with daemon = true";
            match (config.wired_connector(), config.conflict()) {
                (Some(connector), None) => (config.settings(), connector),
                _ => return Err(fix.to_owned()),
            }
        };
        Ok(Self {
            config: config.clone(),
            settings,
            connector,
        })
    }
}
