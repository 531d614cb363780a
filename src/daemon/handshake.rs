//! Answers a new client as a coupler would, until the client asks to start that coupler.
//!
//! The answers are the real coupler's descriptors. Whether the client may start is for `acceptor`
//! to decide, since only one client at a time may.

use std::io;
use std::sync::Arc;

use tokio::net::UnixStream;
use tokio::sync::watch;

use crate::proto::{Command, Identity, LinkStatus, Message, RunState, SetConfiguration};
use crate::reader::View;
use crate::translate::HostSocket;

/// A client that asks to start the coupler, and has had no answer yet.
#[derive(Debug)]
pub struct StartingClient {
    pub socket: HostSocket,
    pub view: watch::Receiver<View>,
    /// The coupler whose descriptors the client was given.
    pub identity: Arc<Identity>,
    pub start: SetConfiguration,
}

impl StartingClient {
    /// Refuses every start until the client gives up.
    pub async fn refuse(mut self) {
        loop {
            self.socket.queue(&Message::Configuration {
                value: self.start.value,
                state: RunState::Error,
            });
            let flushed = self.socket.flush();
            let next = self.socket.receive().await;
            match (flushed, next) {
                (Ok(()), Ok(Command::SetConfiguration(start))) => self.start = start,
                _ => return,
            }
        }
    }
}

/// Answers control commands, and returns when the client asks for a start.
///
/// While the real coupler is away, this one is silent too: the client shows an
/// empty slot, and is answered the moment that the coupler is back.
pub async fn run(
    stream: UnixStream,
    mut view: watch::Receiver<View>,
) -> io::Result<StartingClient> {
    let mut socket = HostSocket::new(stream)?;
    let mut command = socket.receive().await?;
    let identity = tokio::select! {
            biased;
            up = view.wait_for(|view| view.identity.is_some()) => up.ok().and_then(|up| up.identity.clone()),
    // The client has hung up, or has given up waiting for its answer.
            _ = socket.receive() => None,
        };
    let identity = identity.ok_or(io::ErrorKind::NotConnected)?;
    socket.play(&identity);
    loop {
        match command {
            Command::SetConfiguration(start) if !start.stops() => {
                return Ok(StartingClient {
                    socket,
                    view,
                    identity,
                    start,
                });
            }
            Command::Bulk(_) => return Err(socket.reject(LinkStatus::DENIED)),
            control => socket.queue(&identity.answer(&control)),
        }
        socket.flush()?;
        command = socket.receive().await?;
    }
}
