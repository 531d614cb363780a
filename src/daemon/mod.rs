//! `ccid-bridge serve`: owns the links of readers with `daemon = true` and
//! offers each on a Unix socket, where it plays a coupler in the TCP framing.
//! It opens no network port. This file is its life cycle: start, reload, stop.

mod acceptor;
mod handshake;
mod relay;
mod served_reader;
mod status_socket;

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::ClockId;
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{error, info, warn};

use crate::config::Config;
use crate::logging::LogFilter;
use crate::reader::access::Access;
use crate::reader::monitor::{Monitor, Owner};
use served_reader::{ServedConfig, ServedReader};
use status_socket::StatusSocket;

#[derive(Debug)]
struct Daemon {
    readers: BTreeMap<String, ServedReader>,
    access: Access,
    monitor: Monitor,
    status_socket: Option<StatusSocket>,
}

/// Serves `config`, which was loaded from `path`, until SIGTERM or SIGINT.
pub async fn serve(path: &Path, config: Config, set_log: impl Fn(LogFilter)) -> io::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // Each reader takes seven descriptors, and the usual soft limit is 1024.
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }

    // At the start there is nothing to fall back on, so the good readers are served.
    config
        .problems
        .iter()
        .for_each(|problem| error!("{problem}"));
    let mut daemon = Daemon {
        readers: BTreeMap::new(),
        access: Access::default(),
        monitor: Monitor::new(Owner::Daemon),
        status_socket: None,
    };
    if let Err(error) = daemon.apply(&config).await
        && daemon.readers.is_empty()
    {
        return Err(error);
    }
    daemon.announce_ready();
    tokio::spawn(feed_watchdog());
    loop {
        tokio::select! {
            _ = hangup.recv() => daemon.reload(path, &set_log).await,
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    notify(&[NotifyState::Stopping]);
    served_reader::stop_all(daemon.readers.into_values()).await;
    Ok(())
}

impl Daemon {
    /// Touches only the readers that differ. The error is the last one, if any could not start.
    async fn apply(&mut self, config: &Config) -> io::Result<()> {
        self.access.allow(&config.allow_users);
        self.monitor.admit_users_of(config);
        let readers = config.readers.iter().filter(|reader| reader.daemon);
        let wanted: Vec<ServedConfig> = readers
            .map(|reader| ServedConfig::new(config, reader))
            .collect();
        // All stop before any starts, since two readers may have traded devices.
        let outdated = self
            .readers
            .extract_if(.., |_, served| !wanted.contains(served.config()));
        served_reader::stop_all(outdated.map(|(_, served)| served)).await;

        let mut result = Ok(());
        for config in wanted {
            let name = config.name().to_owned();
            if self.readers.contains_key(&name) {
                continue;
            }
            match ServedReader::start(config, self.access.clone(), &self.monitor) {
                Ok(served) => drop(self.readers.insert(name, served)),
                Err(cause) => {
                    error!("{name}: {cause}");
                    result = Err(io::Error::new(cause.kind(), "no reader could be served"));
                }
            }
        }
        self.offer_status(config);
        result
    }

    fn offer_status(&mut self, config: &Config) {
        let path = Owner::Daemon.socket_path(config);
        self.status_socket.take_if(|socket| socket.path != path);
        if self.status_socket.is_none() && !self.readers.is_empty() {
            // The readers work without it.
            let opened = StatusSocket::open(path, self.monitor.clone());
            self.status_socket = opened.inspect_err(|error| warn!("{error}")).ok();
        }
    }

    async fn reload(&mut self, path: &Path, set_log: &impl Fn(LogFilter)) {
        // Not sd-notify's `monotonic_usec_now`, which overflows a 32-bit `time_t`.
        if let Ok(now) = ClockId::CLOCK_MONOTONIC.now() {
            let now = Duration::from(now).as_micros().cast_signed();
            notify(&[NotifyState::Reloading, NotifyState::MonotonicUsec(now)]);
        }
        let problems = match Config::load(path) {
            Ok(config) if config.problems.is_empty() => {
                set_log(config.log);
                // Each failure is logged, and the next reload tries again.
                let _ = self.apply(&config).await;
                info!("reloaded the configuration");
                Vec::new()
            }
            Ok(config) => config.problems.iter().map(ToString::to_string).collect(),
            Err(error) => vec![error.to_string()],
        };
        if !problems.is_empty() {
            problems.iter().for_each(|problem| error!("{problem}"));
            error!("not reloaded: the old configuration stays in force");
        }
        self.announce_ready();
    }

    fn announce_ready(&self) {
        let status = format!("readers served: {}", self.readers.len());
        info!("{status}");
        notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
    }
}

/// Does nothing outside systemd.
fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        error!("cannot notify systemd: {error}");
    }
}

/// All readers share this task's thread, so it stalls if any of them does.
async fn feed_watchdog() {
    while let Some(limit) = sd_notify::watchdog_enabled() {
        notify(&[NotifyState::Watchdog]);
        tokio::time::sleep(limit / 2).await;
    }
}
