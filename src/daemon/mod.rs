//! The daemon, `ccid-bridge serve`. It owns the links of the readers that have `daemon = true`.
//!
//! It offers each reader to the driver on a Unix socket, where it acts as a coupler in the TCP
//! framing. It opens no network port. This file starts, reloads and stops the daemon.
//!
//! Each reader is a `served_reader`. A client of its socket comes in through `acceptor`, learns
//! about the coupler in `handshake`, and then has its commands passed on by `relay`.

mod acceptor;
mod handshake;
mod relay;
mod served_reader;
mod sockets;
mod systemd;

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;
use tracing::{error, info, warn};

use crate::config::applied::Startup;
use crate::config::{Config, Fingerprint, ReaderConfig};
use crate::logging;
use crate::reader::access::Access;
use crate::reader::control_socket::{
    ControlServer, InForce, Order, Orders, Outcome, Owner, ReaderInForce, own_build,
};
use crate::reader::managed::DesiredConfig;
use crate::reader::{Callers, Poller};
use served_reader::{ServedReader, SharedByReaders};
use sockets::ControlSocket;
use systemd::Notifier;

/// A reader takes descriptors for its link, its two sockets, its client and Bluetooth, and has three
/// to spare.
const FILES_PER_READER: usize = 8;
/// The descriptors that are kept for the daemon itself.
const OWN_FILES: usize = 32;

#[derive(Debug)]
struct Daemon {
    /// The configuration file.
    path: PathBuf,
    /// Whether it started on the applied copy of that file, and has not reloaded since.
    runs_copy: bool,
    /// The global keys that are in force.
    general: Fingerprint,
    readers: BTreeMap<String, ServedReader>,
    shared: SharedByReaders,
    /// How many readers the limit on open files has room for.
    capacity: usize,
    control_socket: Option<ControlSocket>,
    systemd: Notifier,
}

/// Serves what was loaded for the file at `path`, until SIGTERM or SIGINT.
pub async fn serve(path: &Path, startup: Startup) -> io::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;

    startup.log();
    // With no copy to fall back on, the readers that the mistakes have spared are served.
    for problem in &startup.config.problems {
        error!("{problem}");
    }
    let (control_server, mut orders) = ControlServer::new();
    let mut daemon = Daemon {
        path: std::path::absolute(path)?,
        runs_copy: startup.is_copy(),
        general: Fingerprint::default(),
        readers: BTreeMap::new(),
        shared: SharedByReaders {
            access: Access::default(),
            control_server,
            poller: Poller::start(Callers::Tasks)?,
        },
        capacity: raise_file_limit().saturating_sub(OWN_FILES) / FILES_PER_READER,
        control_socket: None,
        systemd: Notifier::start(),
    };
    let failures = daemon.start_missing(&startup.config);
    if !failures.is_empty() && daemon.readers.is_empty() {
        return Err(io::Error::other("no reader could be served"));
    }
    daemon.announce_ready();
    tokio::spawn(systemd::feed_watchdog());
    loop {
        // Reading the file may hang, and must not keep the daemon from ending.
        let next_reload = async {
            let reply = daemon.await_reload_request(&mut hangup, &mut orders).await;
            let loaded = DesiredConfig::load(Owner::Daemon, path).await;
            (reply, loaded)
        };
        tokio::select! {
            (reply, loaded) = next_reload => {
                let is_signal = reply.is_none();
                let failures = daemon.reload(loaded, is_signal).await;
                if let Some(reply) = reply {
                    let _ = reply.send(Outcome::Done(failures));
                }
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    daemon.systemd.notify(&[NotifyState::Stopping]);
    served_reader::stop_all(daemon.readers.into_values()).await;
    daemon.systemd.finish().await;
    Ok(())
}

/// Raises the limit on open files as far as it may go, since the usual soft limit is 1024.
/// Returns the limit that is then in force.
fn raise_file_limit() -> usize {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let limit = match setrlimit(Resource::RLIMIT_NOFILE, hard, hard) {
        Ok(()) => hard,
        Err(_) => soft,
    };
    usize::try_from(limit).unwrap_or(usize::MAX)
}

impl Daemon {
    /// Answers the orders that change nothing, until SIGHUP or an order asks for a reload.
    /// Returns where the outcome of that order goes, or `None` for the signal.
    async fn await_reload_request(
        &self,
        hangup: &mut Signal,
        orders: &mut Orders,
    ) -> Option<oneshot::Sender<Outcome>> {
        loop {
            let (order, reply) = tokio::select! {
                Some(request) = orders.recv() => request,
                _ = hangup.recv() => {
                    self.announce_reload();
                    return None;
                }
            };
            let outcome = match order {
                Order::Reload => return Some(reply),
                Order::Tell => Outcome::InForce(self.in_force()),
                // The daemon releases nothing yet. It only says whether it could reload.
                Order::Release => {
                    let loaded = DesiredConfig::load(Owner::Daemon, &self.path).await;
                    Outcome::Done(loaded.err().unwrap_or_default())
                }
            };
            let _ = reply.send(outcome);
        }
    }

    /// Stops, adjusts or starts the readers that differ, and returns what could not be done.
    /// A signal also ends each pause after a refused key.
    async fn update_readers(&mut self, desired: &DesiredConfig, is_signal: bool) -> Vec<String> {
        // All stop before any starts, since two readers may have traded devices.
        let outdated = self.readers.extract_if(.., |name, served| {
            desired.needs_new_link(name, &served.managed.in_force())
        });
        served_reader::stop_all(outdated.map(|(_, served)| served)).await;
        for (name, served) in &self.readers {
            if let Some(reader) = desired.reader(name) {
                served.managed.adjust(desired, reader, reader.settings());
            }
        }
        let failures = self.start_missing(&desired.config);
        if is_signal {
            for served in self.readers.values() {
                served.managed.end_key_pause();
            }
        }
        failures
    }

    /// Puts the global keys in force, and starts the readers that do not run yet.
    /// Returns a line for each reader that could not start. The next reload tries it again.
    fn start_missing(&mut self, config: &Config) -> Vec<String> {
        self.general = Fingerprint::general(config);
        self.shared.access.allow(&config.allow_users);
        self.shared.control_server.admit_users_of(config);
        let mut failures = Vec::new();
        for reader in &config.readers {
            if !Owner::Daemon.has_link_of(reader) || self.readers.contains_key(&reader.name) {
                continue;
            }
            match self.start(config, reader) {
                Ok(served) => {
                    self.readers.insert(reader.name.clone(), served);
                }
                Err(cause) => {
                    error!(reader = reader.name, "{cause}");
                    failures.push(format!("{}: {cause}", reader.name));
                }
            }
        }
        self.open_control_socket(config);
        failures
    }

    fn in_force(&self) -> InForce {
        let readers = self.readers.iter().map(|(name, served)| {
            let in_force = ReaderInForce {
                settings: served.managed.in_force(),
                listing: None,
            };
            (name.clone(), in_force)
        });
        InForce {
            build: own_build(),
            path: self.path.clone(),
            runs_copy: self.runs_copy,
            general: self.general.clone(),
            readers: readers.collect(),
            ..InForce::default()
        }
    }

    fn start(&self, file: &Config, reader: &ReaderConfig) -> io::Result<ServedReader> {
        if self.readers.len() >= self.capacity {
            return Err(io::Error::other(format!(
                "not served: the limit on open files has room for {} readers; raise LimitNOFILE \
                 by {FILES_PER_READER} for each more",
                self.capacity
            )));
        }
        ServedReader::start(file, reader, &self.shared)
    }

    /// Opens the control socket if it is not open, and moves it if `runtime_dir` has changed.
    fn open_control_socket(&mut self, config: &Config) {
        let path = Owner::Daemon.socket_path(config);
        self.control_socket.take_if(|socket| socket.path != path);
        if self.control_socket.is_none() {
            match ControlSocket::open(path, self.shared.control_server.clone()) {
                Ok(socket) => self.control_socket = Some(socket),
                // The readers work without it.
                Err(error) => warn!("{error}"),
            }
        }
    }

    fn announce_reload(&self) {
        // sd-notify's `monotonic_usec_now` would overflow a 32-bit `time_t`.
        if let Ok(now) = ClockId::CLOCK_MONOTONIC.now() {
            let now = Duration::from(now).as_micros().cast_signed();
            self.systemd
                .notify(&[NotifyState::Reloading, NotifyState::MonotonicUsec(now)]);
        }
    }

    /// Puts a newly read configuration in force, unless it has mistakes. Returns what could not be done.
    async fn reload(
        &mut self,
        loaded: Result<DesiredConfig, Vec<String>>,
        is_signal: bool,
    ) -> Vec<String> {
        let failures = match loaded {
            Ok(desired) => {
                self.runs_copy = false;
                logging::set_filter(desired.config.log);
                let failures = self.update_readers(&desired, is_signal).await;
                info!("reloaded the configuration");
                failures
            }
            Err(mistakes) => {
                for mistake in &mistakes {
                    error!("{mistake}");
                }
                error!("not reloaded: the old configuration stays in force");
                mistakes
            }
        };
        self.announce_ready();
        failures
    }

    fn announce_ready(&self) {
        let status = format!("readers served: {}", self.readers.len());
        info!("{status}");
        self.systemd
            .notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
    }
}
