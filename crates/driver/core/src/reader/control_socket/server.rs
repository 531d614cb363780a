//! The owner's side of the control socket. It answers for all the readers of one process.
//!
//! This runs on the thread that the readers share, so every wait and every size has a limit.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use nix::unistd::Uid;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Command, Order, Outcome, Privilege, Reply, Request, Status, TIMEOUT};
use crate::config::{Config, ReaderConfig};
use crate::link::unix::accept;
use crate::proto::Op;
use crate::reader::Reader;
use crate::reader::access::{Access, is_root_or_us};
use crate::reader::trace::{Record, Shown};
use crate::session;
use crate::translate::Protocol;

/// How many requests of admitted users are under way at most. Strangers get as many of their own.
const MAX_AT_ONCE: usize = 8;
/// How many traces one process serves. Each takes a descriptor.
const MAX_VIEWERS: usize = 4;
/// This has room for the longest path of a device.
const MAX_REQUEST_LEN: u64 = 8 << 10;
/// This has room for the longest command too, which only those in charge may send.
const MAX_COMMAND_LEN: u64 = 256 << 10;
/// Encoding more records in one go would hold up the readers.
const RECORDS_AT_ONCE: usize = 16;

/// The owner takes these one by one, and carries each out even if its client has gone.
pub type Orders = mpsc::Receiver<(Order, oneshot::Sender<Outcome>)>;

/// How pcscd shows one of the driver's readers.
pub struct ShownCards {
    /// The label that pcscd lists, which a later configuration does not change.
    pub label: String,
    /// Gives the card that pcscd is shown in a slot, if that is still there and is contactless.
    pub contactless: Box<dyn Fn(u8) -> Option<session::CardId> + Send + Sync>,
}

impl std::fmt::Debug for ShownCards {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ShownCards").finish_non_exhaustive()
    }
}

/// A reader that the socket answers for.
struct Published {
    status: Box<dyn Fn() -> Status + Send + Sync>,
    reader: Reader,
    framing: Protocol,
    shown: OnceLock<ShownCards>,
}

/// The server of the control socket. Clones share their readers.
#[derive(Clone)]
pub struct ControlServer {
    access: Access,
    /// The key is the reader's device.
    readers: Arc<Mutex<HashMap<String, Arc<Published>>>>,
    /// It has a permit for each trace that may run.
    viewers: Arc<Semaphore>,
    orders: mpsc::Sender<(Order, oneshot::Sender<Outcome>)>,
}

impl std::fmt::Debug for ControlServer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ControlServer").finish_non_exhaustive()
    }
}

/// A guard that takes a reader off the server's list when it is dropped.
#[derive(Debug)]
pub struct Publication {
    server: ControlServer,
    device: String,
}

impl Publication {
    /// Lets clients ask for the UIDs of the reader's cards.
    pub fn offer_uids(&self, shown: ShownCards) {
        if let Some(published) = self.server.readers.lock().get(&self.device) {
            let _ = published.shown.set(shown);
        }
    }
}

impl Drop for Publication {
    fn drop(&mut self) {
        self.server.readers.lock().remove(&self.device);
    }
}

impl ControlServer {
    /// Returns the server, and the queue from which its owner must take `apply`'s orders.
    pub fn new() -> (Self, Orders) {
        let (orders, received) = mpsc::channel(1);
        let server = Self {
            orders,
            access: Access::default(),
            readers: Arc::default(),
            viewers: Arc::new(Semaphore::new(MAX_VIEWERS)),
        };
        (server, received)
    }

    pub fn admit_users_of(&self, config: &Config) {
        let users = config.allow_users.iter().chain(&config.pcsc_users);
        self.access.allow(users);
    }

    /// Answers for a reader until the result is dropped.
    pub fn publish(
        &self,
        config: &ReaderConfig,
        reader: Reader,
        status: impl Fn() -> Status + Send + Sync + 'static,
    ) -> Publication {
        let device = config.device.to_string();
        let published = Arc::new(Published {
            status: Box::new(status),
            reader,
            framing: config.framing,
            shown: OnceLock::new(),
        });
        self.readers.lock().insert(device.clone(), published);
        Publication {
            server: self.clone(),
            device,
        }
    }

    /// Accepts clients for ever. An admitted user waits for room, and a stranger is turned away,
    /// so that strangers cannot keep anyone else out.
    pub async fn serve(self, listener: UnixListener) {
        let mut admitted = JoinSet::new();
        let mut strangers = JoinSet::new();
        loop {
            let stream = accept(&listener).await;
            let privilege = self.privilege_of(&stream).await;
            let answers = match privilege {
                Privilege::Stranger => &mut strangers,
                Privilege::Admitted | Privilege::InCharge => &mut admitted,
            };
            // Tasks that have finished would otherwise still count.
            while answers.try_join_next().is_some() {}
            if answers.len() == MAX_AT_ONCE {
                if privilege == Privilege::Stranger {
                    continue;
                }
                answers.join_next().await;
            }
            answers.spawn(self.clone().answer(stream, privilege));
        }
    }

    async fn privilege_of(&self, stream: &UnixStream) -> Privilege {
        let peer = stream.peer_cred();
        if peer.is_ok_and(|peer| is_root_or_us(Uid::from_raw(peer.uid()))) {
            Privilege::InCharge
        } else if self.access.admit(stream).await.is_ok() {
            Privilege::Admitted
        } else {
            Privilege::Stranger
        }
    }

    /// Reads one request, checks the client's privilege, and replies.
    async fn answer(self, mut stream: UnixStream, privilege: Privilege) {
        let Some(request) = receive(&mut stream, privilege).await else {
            return send(&mut stream, &Reply::NotUnderstood).await;
        };
        let find = |device: &str| self.readers.lock().get(device).cloned();
        let published = match &request {
            Request::Uid { label, .. } => self.listed_as(label),
            _ => request.device().and_then(find),
        };
        let needed = request.privilege_needed();
        let is_allowed = privilege >= needed;
        let reply = match (request, published) {
            (Request::Order(order), _) if is_allowed => {
                match self.pass_on(order, privilege).await {
                    Some(outcome) => Reply::Obeyed(outcome),
                    None => return,
                }
            }
            (Request::Statuses, _) if is_allowed => Reply::Statuses(self.statuses()),
            (Request::Statuses | Request::Order(_), _) => Reply::Needs(needed),
            // A stranger may learn whether a device is known, so this comes before the refusal.
            (_, None) => Reply::UnknownDevice,
            _ if !is_allowed => Reply::Needs(needed),
            (Request::Status { .. }, Some(published)) => {
                Reply::Status(Box::new((published.status)()))
            }
            (Request::Probing { seconds, .. }, Some(published)) => {
                let time = Duration::from_secs(seconds.into());
                published.reader.expect_probe(time);
                Reply::Noted
            }
            (Request::Trace { shown, .. }, Some(published)) => {
                return self.begin_trace(stream, &published, shown).await;
            }
            (Request::Uid { slot, .. }, Some(published)) => {
                // The client waits no longer, and its place is needed for others.
                let reply = timeout(TIMEOUT, uid(&published, slot)).await;
                reply.unwrap_or_else(|_| Reply::Failed("the reader is busy".into()))
            }
            (Request::Commission { command, .. }, Some(published)) => tokio::select! {
                reply = commission(&published.reader, command) => reply,
                () = keep_alive(&mut stream) => return,
            },
        };
        send(&mut stream, &reply).await;
    }

    fn statuses(&self) -> HashMap<String, Status> {
        // A reader's lock is not taken under that of the list.
        let readers = self.readers.lock().clone();
        readers
            .into_iter()
            .map(|(device, published)| (device, (published.status)()))
            .collect()
    }

    /// Returns `None` unless exactly one reader has the label.
    fn listed_as(&self, label: &str) -> Option<Arc<Published>> {
        let readers = self.readers.lock();
        let has_label =
            |reader: &&Arc<Published>| reader.shown.get().is_some_and(|shown| shown.label == label);
        let mut found = readers.values().filter(has_label);
        let first = found.next()?;
        if found.next().is_some() {
            return None;
        }
        Some(first.clone())
    }

    /// Hands an order to the owner, and waits for its outcome. Returns `None` if the owner is ending.
    async fn pass_on(&self, order: Order, privilege: Privilege) -> Option<Outcome> {
        let (sender, outcome) = oneshot::channel();
        self.orders.send((order, sender)).await.ok()?;
        let mut outcome = outcome.await.ok()?;
        if let Outcome::InForce(in_force) = &mut outcome
            && privilege < Privilege::InCharge
        {
            in_force.forget_keys();
        }
        Some(outcome)
    }

    /// A trace lasts long, so it gets a task of its own and counts against its own limit.
    async fn begin_trace(&self, mut stream: UnixStream, published: &Published, shown: Shown) {
        let Ok(permit) = self.viewers.clone().try_acquire_owned() else {
            let refusal = format!("its owner has {MAX_VIEWERS} viewers already");
            return send(&mut stream, &Reply::Failed(refusal)).await;
        };
        let records = published.reader.trace(shown);
        let framing = published.framing.name().into();
        send(&mut stream, &Reply::Trace { framing }).await;
        tokio::spawn(async move {
            forward_records(records, stream).await;
            drop(permit);
        });
    }
}

async fn uid(published: &Published, slot: u8) -> Reply {
    let shown = published.shown.get();
    let Some(card) = shown.and_then(|shown| (shown.contactless)(slot)) else {
        return Reply::Failed("there is no contactless card".into());
    };
    let response = published.reader.request(session::Request::Uid(card)).await;
    match response.as_deref() {
        Ok([uid @ .., 0x90, 0x00]) if !uid.is_empty() => Reply::Answer(uid.into()),
        Ok(_) => Reply::Failed("the coupler gives no UID".into()),
        Err(error) => Reply::Failed(error.to_string()),
    }
}

async fn commission(reader: &Reader, command: Command) -> Reply {
    let request = session::Request::Commission {
        slot: command.slot,
        op: if command.is_apdu {
            Op::XfrBlock
        } else {
            Op::Escape
        },
        data: command.data.into(),
    };
    match reader.request(request).await {
        Ok(answer) => Reply::Answer(answer.into()),
        Err(error) => Reply::Failed(error.to_string()),
    }
}

/// Sends spaces, which JSON passes over, so that a slow command is not taken for an owner that
/// hangs. Returns when the client has gone.
async fn keep_alive(stream: &mut UnixStream) {
    loop {
        tokio::time::sleep(TIMEOUT / 4).await;
        if stream.write_all(b" ").await.is_err() {
            return;
        }
    }
}

/// Writes each record as a line, until the reader ends or the viewer hangs up.
async fn forward_records(mut records: mpsc::Receiver<Record>, mut stream: UnixStream) {
    let mut batch = Vec::new();
    loop {
        tokio::select! {
            count = records.recv_many(&mut batch, RECORDS_AT_ONCE) => if count == 0 {
                return;
            },
            // A viewer says nothing more, so this is its end.
            _ = stream.read_u8() => return,
        }
        let lines: Vec<u8> = batch
            .drain(..)
            .flat_map(|record| line_of(&record))
            .collect();
        if stream.write_all(&lines).await.is_err() {
            return;
        }
        tokio::task::yield_now().await;
    }
}

/// Returns `None` if the request is late, too long or not understood.
async fn receive(stream: &mut UnixStream, privilege: Privilege) -> Option<Request> {
    let limit = match privilege {
        Privilege::InCharge => MAX_COMMAND_LEN,
        Privilege::Admitted | Privilege::Stranger => MAX_REQUEST_LEN,
    };
    let mut line = Vec::new();
    let mut limited = BufReader::new(stream.take(limit));
    let read = timeout(TIMEOUT, limited.read_until(b'\n', &mut line)).await;
    let Ok(Ok(_)) = read else {
        return None;
    };
    serde_json::from_slice(&line).ok()
}

/// A client that has gone, or does not read, loses its reply.
async fn send(stream: &mut UnixStream, reply: &Reply) {
    let _ = timeout(TIMEOUT, stream.write_all(&line_of(reply))).await;
}

fn line_of(value: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(value).unwrap_or_default();
    line.push(b'\n');
    line
}
