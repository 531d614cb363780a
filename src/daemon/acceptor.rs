//! Accepts clients on one reader's socket, and lets one of them at a time use the reader.
//!
//! A client is normally the driver in a pcscd. Each connection is checked for its user, and then
//! goes through `handshake` on a task of its own. The first to ask for a start is *attached*, and
//! `relay` serves it. When it leaves, its cards are powered off.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};
use tracing::{debug, info, warn};

use super::handshake::{self, StartingClient};
use super::relay;
use crate::link::unix;
use crate::reader::access::Access;
use crate::reader::{Reader, View};
use crate::session::{HEARTBEAT, Request, Response};

/// How many connections may be open without being attached. The oldest makes room for a new one.
const MAX_WAITING: usize = 16;
/// A client that has missed two heartbeats gives way to a new one.
const STUCK_AFTER: Duration = HEARTBEAT
    .saturating_mul(2)
    .saturating_add(Duration::from_secs(2));

enum HandshakeEnd {
    /// The user, whose id this is, may not use the reader.
    Refused(Option<u32>),
    Left,
    Ready(Box<StartingClient>),
}

pub struct Acceptor {
    name: String,
    reader: Reader,
    view: watch::Receiver<View>,
    access: Access,
    attached: Arc<AtomicBool>,
    /// The tasks in `handshakes`, oldest first.
    waiting: VecDeque<AbortHandle>,
    handshakes: JoinSet<HandshakeEnd>,
    /// The relay of the attached client. It never holds more than one task.
    served: JoinSet<io::Error>,
    /// When the attached client last spoke, or was last owed a reply.
    heard: Arc<Mutex<Instant>>,
    /// The last user refused, so that one who retries is logged once.
    refused: Option<u32>,
    /// The power-offs that followed the last client. Nobody awaits them, but dropping one withdraws it.
    power_offs: Vec<Box<dyn Future<Output = Response> + Send>>,
}

impl Acceptor {
    pub fn new(name: &str, reader: Reader, view: watch::Receiver<View>, access: Access) -> Self {
        Self {
            name: name.into(),
            reader,
            view,
            access,
            attached: Arc::default(),
            waiting: VecDeque::new(),
            handshakes: JoinSet::new(),
            served: JoinSet::new(),
            heard: Arc::new(Mutex::new(Instant::now())),
            refused: None,
            power_offs: Vec::new(),
        }
    }

    /// Returns a flag that says whether a client is attached.
    pub fn attached(&self) -> Arc<AtomicBool> {
        self.attached.clone()
    }

    pub async fn run(mut self, listener: UnixListener) {
        loop {
            tokio::select! {
                            biased;
                            Some(ended) = self.served.join_next() => {
            let why = ended.unwrap_or_else(io::Error::other);
            self.detach(&why.to_string());
                            }
                            Some(arrival) = self.handshakes.join_next() => match arrival {
                                Ok(HandshakeEnd::Ready(client)) => self.attach(*client).await,
                                Ok(HandshakeEnd::Refused(uid)) => self.log_refusal(uid),
                                Ok(HandshakeEnd::Left) | Err(_) => {}
                            },
                            stream = unix::accept(&listener) => self.begin_handshake(stream),
                        }
        }
    }

    fn begin_handshake(&mut self, stream: UnixStream) {
        let access = self.access.clone();
        let view = self.view.clone();
        self.spawn_waiting(async move {
            if let Err(uid) = access.admit(&stream).await {
                return HandshakeEnd::Refused(uid);
            }
            match handshake::run(stream, view).await {
                Ok(client) => HandshakeEnd::Ready(Box::new(client)),
                Err(_) => HandshakeEnd::Left,
            }
        });
    }

    /// Deals with a client that is not attached, on a task of its own.
    fn spawn_waiting(&mut self, task: impl Future<Output = HandshakeEnd> + Send + 'static) {
        self.waiting.retain(|handshake| !handshake.is_finished());
        if self.waiting.len() == MAX_WAITING
            && let Some(oldest) = self.waiting.pop_front()
        {
            oldest.abort();
        }
        self.waiting.push_back(self.handshakes.spawn(task));
    }

    fn log_refusal(&mut self, uid: Option<u32>) {
        let Some(uid) = uid else {
            return;
        };
        let last_refused = self.refused.replace(uid);
        if last_refused != Some(uid) {
            warn!(
                reader = self.name,
                "refused user {uid}; to admit it, add it to allow_users"
            );
        }
    }

    /// Serves the client, unless another is attached and alive. A real coupler would drop the old
    /// client instead.
    async fn attach(&mut self, client: StartingClient) {
        if !self.served.is_empty() {
            if self.heard.lock().elapsed() < STUCK_AFTER {
                debug!(reader = self.name, "refused a second client");
                return self.spawn_waiting(async {
                    client.refuse().await;
                    HandshakeEnd::Left
                });
            }
            self.served.shutdown().await;
            self.detach("it is stuck, and another is waiting");
        }
        info!(reader = self.name, "a client has attached");
        self.attached.store(true, Relaxed);
        *self.heard.lock() = Instant::now();
        let relay = relay::run(client, self.reader.clone(), self.heard.clone());
        self.served.spawn(relay);
    }

    /// Powers the cards off, since no authenticated card may pass to the next client. The requests
    /// are queued now, and so ahead of anything that the next client sends.
    fn detach(&mut self, why: &str) {
        info!(reader = self.name, "the client has left: {why}");
        self.attached.store(false, Relaxed);
        let cards = self.view.borrow().cards;
        // The new ones replace any that still wait, or they would pile up behind a long command.
        self.power_offs.clear();
        for card in cards.into_iter().flatten() {
            let request = self.reader.request(Request::PowerOff(card));
            self.power_offs.push(Box::new(request));
        }
    }
}
