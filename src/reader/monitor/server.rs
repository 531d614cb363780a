//! The owner's side: answers for all the readers of one process.

use std::collections::HashMap;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::{Key, Owner, Reply, Status, TIMEOUT, key_of};
use crate::config::{Config, Device};
use crate::reader::access::Access;

/// Queries under way from admitted users, and as many from others, who are never waited for.
const MAX_AT_ONCE: usize = 8;

type Source = Arc<dyn Fn() -> Status + Send + Sync>;

/// Clones share their readers.
#[derive(Clone)]
pub struct Monitor {
    owner: Owner,
    access: Access,
    readers: Arc<Mutex<HashMap<Key, Source>>>,
}

impl std::fmt::Debug for Monitor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Monitor").field(&self.owner).finish()
    }
}

/// Takes a reader off the list when it is dropped.
struct Listing(Monitor, Key);

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.readers.lock().remove(&self.1);
    }
}

impl Monitor {
    pub fn new(owner: Owner) -> Self {
        Self {
            owner,
            access: Access::default(),
            readers: Arc::default(),
        }
    }

    pub fn admit_users_of(&self, config: &Config) {
        (self.access).allow(config.allow_users.iter().chain(&config.pcsc_users));
    }

    /// Answers on the process's own socket for ever.
    pub async fn serve(self, listener: UnixListener) {
        let (mut admitted, mut strangers) = (JoinSet::new(), JoinSet::new());
        loop {
            let stream = accept(&listener).await;
            let is_admitted = self.access.admit(&stream).await.is_ok();
            let answers = if is_admitted {
                &mut admitted
            } else {
                &mut strangers
            };
            while answers.try_join_next().is_some() {}
            if answers.len() == MAX_AT_ONCE {
                if !is_admitted {
                    continue;
                }
                answers.join_next().await;
            }
            answers.spawn(self.clone().answer(stream, is_admitted));
        }
    }

    async fn answer(self, mut stream: UnixStream, is_admitted: bool) {
        let Ok(Ok(key)) = timeout(TIMEOUT, stream.read_u64()).await else {
            return;
        };
        let source = self.readers.lock().get(&key).cloned();
        let reply = match source {
            None => Reply::NoSuchReader,
            Some(source) if is_admitted => Reply::Status(Box::new(source())),
            Some(_) => Reply::NotAllowed,
        };
        send(stream, &reply).await;
    }

    /// Lists a reader from now until the future is dropped. It never ends.
    pub fn publish<S: Fn() -> Status + Send + Sync + 'static>(
        &self,
        device: &Device,
        status: S,
    ) -> impl Future<Output = ()> + Send + use<S> {
        let (key, source) = (key_of(device), Arc::new(status));
        self.readers.lock().insert(key, source.clone());
        let (listing, device) = (Listing(self.clone(), key), device.clone());
        async move {
            let Listing(monitor, _) = &listing;
            let listener = match listen_abstract(&monitor.owner.abstract_name(key)) {
                Ok(listener) => listener,
                Err(error) => {
                    tracing::warn!(
                        "{device}: its status socket is taken; is it in use twice? {error}"
                    );
                    return std::future::pending().await;
                }
            };
            loop {
                let stream = accept(&listener).await;
                if monitor.access.admit(&stream).await.is_ok() {
                    send(stream, &source()).await;
                }
            }
        }
    }
}

fn listen_abstract(name: &str) -> io::Result<UnixListener> {
    let listener = net::UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
    listener.set_nonblocking(true)?;
    UnixListener::from_std(listener)
}

async fn accept(listener: &UnixListener) -> UnixStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            // Out of descriptors, most likely; do not spin.
            Err(_) => sleep(TIMEOUT).await,
        }
    }
}

async fn send(mut stream: UnixStream, value: &impl Serialize) {
    if let Ok(json) = serde_json::to_vec(value) {
        let _ = timeout(TIMEOUT, stream.write_all(&json)).await;
    }
}
