//! One reader in the daemon: its link, its socket, and who may use it now.

use std::collections::VecDeque;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinHandle, JoinSet};
use tracing::{debug, info, warn};

use super::connection::{self, Greeted};
use super::relay;
use crate::config::{Config, Device, ReaderConfig};
use crate::link::Connect;
use crate::link::ble::BleConnector;
use crate::reader::access::Access;
use crate::reader::monitor::{self, Owner};
use crate::reader::{Reader, View};
use crate::session::{HEARTBEAT, Request};

/// Connections that have not started the coupler yet; the oldest makes room.
const MAX_WAITING: usize = 16;
/// A client that has missed two heartbeats gives way to a new one.
const STUCK_AFTER: Duration = HEARTBEAT
    .saturating_mul(2)
    .saturating_add(Duration::from_secs(2));
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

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
            // These two matter only to pcscd.
            reader: ReaderConfig {
                label: None,
                slots: None,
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
    pub fn start(plan: Plan, access: Access) -> io::Result<Self> {
        if let Device::Ble(address) = plan.reader.device {
            let ble = BleConnector::new(address);
            return Self::start_with(plan, access, ble.clone(), Some(ble));
        }
        let connector = plan.reader.connector().ok_or(io::ErrorKind::Unsupported)?;
        Self::start_with(plan, access, connector, None)
    }

    fn start_with(
        plan: Plan,
        access: Access,
        connector: impl Connect,
        ble: Option<BleConnector>,
    ) -> io::Result<Self> {
        let listener = listen(&plan.socket).map_err(|error| {
            let socket = plan.socket.display();
            io::Error::new(error.kind(), format!("cannot listen on {socket}: {error}"))
        })?;
        let (publish, view) = watch::channel(View::default());
        let observer = move |view: &View| drop(publish.send_replace(view.clone()));
        let (reader, link) = Reader::new(plan.name(), plan.reader.settings(), connector, observer)?;

        let attached = Arc::new(Mutex::new(false));
        let (watched, seated, radio) = (reader.clone(), attached.clone(), ble.clone());
        let status = move || {
            let vitals = radio.as_ref().map(BleConnector::vitals).unwrap_or_default();
            crate::reader::Status {
                battery: vitals.battery,
                asleep: vitals.asleep,
                client_attached: Some(*seated.lock()),
                ..watched.status()
            }
        };
        let monitor = monitor::serve(
            Owner::Daemon,
            plan.reader.device.clone(),
            access.clone(),
            status,
        );
        let door = Door {
            name: plan.name().into(),
            reader: reader.clone(),
            view,
            access,
            attached,
            waiting: VecDeque::new(),
            greeters: JoinSet::new(),
            served: JoinSet::new(),
            heard: Arc::new(Mutex::new(Instant::now())),
            refused: None,
        };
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

fn listen(path: &Path) -> io::Result<UnixListener> {
    if let Some(folder) = path.parent().filter(|folder| !folder.exists()) {
        fs::create_dir_all(folder)?;
        fs::set_permissions(folder, Permissions::from_mode(0o755))?;
    }
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        if std::os::unix::net::UnixStream::connect(path).is_ok() {
            return Err(io::Error::new(
                io::ErrorKind::AddrInUse,
                "another daemon serves it",
            ));
        }
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    // pcscd's user shares no group with ours. Peer credentials decide instead.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

enum Arrival {
    Refused(Option<u32>),
    Left,
    Ready(Box<Greeted>),
}

/// Lets one client at a time use the reader.
struct Door {
    name: String,
    reader: Reader,
    view: watch::Receiver<View>,
    access: Access,
    attached: Arc<Mutex<bool>>,
    waiting: VecDeque<AbortHandle>,
    greeters: JoinSet<Arrival>,
    /// At most one.
    served: JoinSet<io::Error>,
    /// When that one last spoke, or was last owed a reply.
    heard: Arc<Mutex<Instant>>,
    /// The last user refused, so that one who retries is logged once.
    refused: Option<u32>,
}

impl Door {
    async fn run(mut self, listener: UnixListener) {
        loop {
            tokio::select! {
                biased;
                Some(ended) = self.served.join_next() => {
                    self.vacate(&ended.unwrap_or_else(io::Error::other).to_string());
                }
                Some(arrival) = self.greeters.join_next() => match arrival {
                    Ok(Arrival::Ready(client)) => self.seat(*client).await,
                    Ok(Arrival::Refused(uid)) => self.log_refusal(uid),
                    Ok(Arrival::Left) | Err(_) => {}
                },
                accepted = listener.accept() => match accepted {
                    Ok((stream, _)) => self.greet(stream),
                    Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
                },
            }
        }
    }

    fn greet(&mut self, stream: UnixStream) {
        let (access, view) = (self.access.clone(), self.view.clone());
        self.attend(async move {
            if let Err(uid) = access.admit(&stream).await {
                return Arrival::Refused(uid);
            }
            let greeted = connection::greet(stream, view).await;
            greeted.map_or(Arrival::Left, |client| Arrival::Ready(Box::new(client)))
        });
    }

    /// Deals with a client that is not in service, on a task of its own.
    fn attend(&mut self, task: impl Future<Output = Arrival> + Send + 'static) {
        self.waiting.retain(|greeter| !greeter.is_finished());
        if self.waiting.len() == MAX_WAITING {
            self.waiting.pop_front().inspect(|oldest| oldest.abort());
        }
        self.waiting.push_back(self.greeters.spawn(task));
    }

    fn log_refusal(&mut self, uid: Option<u32>) {
        if let Some(uid) = uid.filter(|_| std::mem::replace(&mut self.refused, uid) != uid) {
            warn!(
                "{}: refused user {uid}; to admit it, add it to allow_users",
                self.name
            );
        }
    }

    /// Unlike a real coupler, the daemon keeps the client that it has.
    async fn seat(&mut self, client: Greeted) {
        if !self.served.is_empty() {
            if self.heard.lock().elapsed() < STUCK_AFTER {
                debug!("{}: refused a second client", self.name);
                return self.attend(async {
                    client.refuse().await;
                    Arrival::Left
                });
            }
            self.served.shutdown().await;
            self.vacate("it is stuck, and another is waiting");
        }
        info!("{}: a client has attached", self.name);
        *self.attached.lock() = true;
        *self.heard.lock() = Instant::now();
        self.served
            .spawn(relay::run(client, self.reader.clone(), self.heard.clone()));
    }

    /// No authenticated card may pass to the next client. These requests are
    /// queued now, and so ahead of anything that it sends.
    fn vacate(&mut self, why: &str) {
        info!("{}: the client has left: {why}", self.name);
        *self.attached.lock() = false;
        let cards = self.view.borrow().cards;
        for card in cards.into_iter().flatten() {
            tokio::spawn(self.reader.request(Request::PowerOff(card)));
        }
    }
}
