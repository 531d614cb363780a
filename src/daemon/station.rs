//! One reader in the daemon: its link, its socket and its status.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use tokio::net::UnixListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use super::door::Door;
use crate::config::{Config, ReaderConfig};
use crate::link::ble::BleConnector;
use crate::link::{Connect, unix};
use crate::reader::access::Access;
use crate::reader::monitor::Monitor;
use crate::reader::{Reader, View};

/// All that a station depends on: if this is unchanged, a reload leaves it alone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    reader: ReaderConfig,
    socket: PathBuf,
}

impl Plan {
    pub fn new(config: &Config, reader: &ReaderConfig) -> Self {
        Self {
            socket: config.socket_path(&reader.name),
            // These two matter only to pcscd, but for the slots of a Bluetooth coupler.
            reader: ReaderConfig {
                label: None,
                slots: reader.ble_coupler().and_then(|coupler| coupler.slots),
                ..reader.clone()
            },
        }
    }

    pub fn name(&self) -> &str {
        &self.reader.name
    }
}

#[derive(Debug)]
pub struct Station {
    plan: Plan,
    reader: Reader,
    task: JoinHandle<()>,
}

impl Station {
    pub fn start(plan: Plan, access: Access, monitor: &Monitor) -> io::Result<Self> {
        if let Some(coupler) = plan.reader.ble_coupler() {
            let ble = BleConnector::new(coupler);
            return Self::start_with(plan, access, monitor, ble.clone(), Some(ble));
        }
        let connector = plan.reader.connector().ok_or(io::ErrorKind::Unsupported)?;
        Self::start_with(plan, access, monitor, connector, None)
    }

    fn start_with(
        plan: Plan,
        access: Access,
        monitor: &Monitor,
        connector: impl Connect,
        ble: Option<BleConnector>,
    ) -> io::Result<Self> {
        let listener = listen(&plan.socket)?;
        let (publish, view) = watch::channel(View::default());
        let observer = move |view: &View| drop(publish.send_replace(view.clone()));
        let (reader, link) = Reader::new(plan.name(), plan.reader.settings(), connector, observer)?;

        let door = Door::new(plan.name(), reader.clone(), view, access);
        let (watched, seated, radio) = (reader.clone(), door.attached(), ble.clone());
        let fingerprint = plan.reader.link_fingerprint();
        let status = move || {
            let vitals = radio.as_ref().map(BleConnector::vitals).unwrap_or_default();
            crate::reader::Status {
                battery: vitals.battery,
                asleep: vitals.asleep,
                fingerprint: Some(fingerprint.clone()),
                client_attached: Some(seated.load(Relaxed)),
                ..watched.status()
            }
        };
        let monitor = monitor.publish(&plan.reader.device, status);
        let socket = plan.socket.clone();
        let task = tokio::spawn(async move {
            let mut helpers = JoinSet::new();
            helpers.spawn(monitor);
            helpers.spawn(door.run(listener));
            link.await;
            helpers.shutdown().await;
            let _ = fs::remove_file(socket);
            if let Some(ble) = ble {
                ble.disconnected().await;
            }
        });
        Ok(Self { plan, reader, task })
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }
}

/// Powers their cards down and stops their couplers, all at once.
pub async fn stop_all(stations: impl Iterator<Item = Station>) {
    let stations: Vec<Station> = stations.inspect(|station| station.reader.close()).collect();
    for station in stations {
        let _ = station.task.await;
    }
}

pub fn listen(path: &Path) -> io::Result<UnixListener> {
    let listening = || {
        if let Some(folder) = path.parent().filter(|folder| !folder.exists()) {
            fs::create_dir_all(folder)?;
            fs::set_permissions(folder, Permissions::from_mode(0o755))?;
        }
        unix::listen(path)
    };
    listening().map_err(|error| {
        let path = path.display();
        io::Error::new(error.kind(), format!("cannot listen on {path}: {error}"))
    })
}
