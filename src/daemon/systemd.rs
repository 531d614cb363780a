//! Tells systemd when the daemon is ready, reloading or stopping, and feeds its watchdog.
//!
//! The sd-notify crate formats the messages, but does not send them. It would block while systemd's
//! socket is full, and all readers share this thread.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{self, SocketAddr};
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::net::UnixDatagram;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::task::JoinHandle;

/// Past this the oldest message is dropped, since each state replaces the one before.
const BACKLOG: usize = 8;
const FINISH_LIMIT: Duration = Duration::from_millis(100);

/// Sends states to systemd in order, from a task of its own. Outside systemd it does nothing.
#[derive(Debug)]
pub struct Notifier {
    messages: broadcast::Sender<String>,
    task: JoinHandle<()>,
}

impl Notifier {
    pub fn start() -> Self {
        let (messages, mut backlog) = broadcast::channel::<String>(BACKLOG);
        let task = tokio::spawn(async move {
            loop {
                match backlog.recv().await {
                    Ok(message) => deliver(&message).await,
                    Err(RecvError::Lagged(_)) => {}
                    Err(RecvError::Closed) => return,
                }
            }
        });
        Self { messages, task }
    }

    pub fn notify(&self, states: &[NotifyState<'_>]) {
        let _ = self.messages.send(message(states));
    }

    /// Sends what is left, if systemd takes it.
    pub async fn finish(self) {
        drop(self.messages);
        let _ = tokio::time::timeout(FINISH_LIMIT, self.task).await;
    }
}

/// Feeds the watchdog for ever. All readers share this task's thread, so it stalls if any of them does.
pub async fn feed_watchdog() {
    while let Some(limit) = sd_notify::watchdog_enabled() {
        deliver(&message(&[NotifyState::Watchdog])).await;
        tokio::time::sleep(limit / 2).await;
    }
}

fn message(states: &[NotifyState<'_>]) -> String {
    states.iter().map(|state| format!("{state}\n")).collect()
}

async fn deliver(message: &str) {
    if let Err(error) = send(message).await {
        tracing::error!("cannot notify systemd: {error}");
    }
}

/// Sends one message, as `sd_notify::notify` does, but without blocking the thread.
async fn send(message: &str) -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
        return Ok(());
    };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(&name)?,
    };
    let socket = net::UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.connect_addr(&address)?;
    let socket = UnixDatagram::from_std(socket)?;
    socket.send(message.as_bytes()).await.map(drop)
}
