//! A client's socket in the TCP framing, and the control commands up to its start.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use bytes::BytesMut;
use nix::sys::socket::{MsgFlags, send, setsockopt, sockopt};
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::UnixStream;
use tokio::net::unix::pipe;
use tokio::sync::watch;

use crate::proto::{
    Command, Decoded, Decoder, Framing, Identity, LinkStatus, Message, RunState, SetConfiguration,
    Side,
};
use crate::reader::View;

/// Several of the longest reply. A client has one command outstanding, so one
/// that lets this fill up is not reading, and is dropped.
const SEND_BUFFER: usize = 256 * 1024;
const READ_LEN: usize = 1024;

#[derive(Debug)]
pub struct Connection {
    /// Registered for input only. A `UnixStream` would also wake the daemon each
    /// time that the client reads, which costs a tenth of an APDU's time.
    stream: pipe::Receiver,
    decoder: Decoder,
    input: BytesMut,
    output: BytesMut,
}

impl Connection {
    /// Safe to cancel.
    pub async fn receive(&mut self) -> io::Result<Command> {
        loop {
            if let Some(Decoded::Block(block)) = self.decoder.decode().map_err(io::Error::other)? {
                return block.try_into().map_err(io::Error::other);
            }
            // If we were stalled until the client gave up, it has reported its
            // last command as failed. That command must not run now.
            let closed = self
                .stream
                .ready(Interest::READABLE)
                .await?
                .is_read_closed();
            if closed || self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::Error::other("it closed the connection"));
            }
            self.decoder.push(&self.input);
            self.input.clear();
        }
    }

    pub fn queue(&mut self, message: &Message) {
        Framing::Tcp.encode(message, &mut self.output);
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let flags = MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT;
        let output = &mut self.output;
        if !output.is_empty() && send(self.stream.as_raw_fd(), output, flags)? < output.len() {
            return Err(io::Error::other("it does not read"));
        }
        output.clear();
        Ok(())
    }

    /// Reports a fatal error as a coupler would (§6.2.c); the connection must then end.
    pub fn reject(&mut self, status: LinkStatus) -> io::Error {
        self.queue(&Message::Status(status));
        let _ = self.flush();
        io::Error::other(format!("it broke the protocol: {status}"))
    }
}

/// A client that asks to start the coupler, and has had no answer yet.
#[derive(Debug)]
pub struct Greeted {
    pub connection: Connection,
    pub view: watch::Receiver<View>,
    /// The coupler that it was told about.
    pub identity: Arc<Identity>,
    pub start: SetConfiguration,
}

impl Greeted {
    /// Refuses every start until the client gives up.
    pub async fn refuse(mut self) {
        loop {
            let (value, state) = (self.start.value, RunState::Error);
            self.connection
                .queue(&Message::Configuration { value, state });
            match (self.connection.flush(), self.connection.receive().await) {
                (Ok(()), Ok(Command::SetConfiguration(start))) => self.start = start,
                _ => return,
            }
        }
    }
}

/// While the real coupler is away, this one is silent too: the client shows an
/// empty slot, and is answered the moment that the coupler is back.
pub async fn greet(stream: UnixStream, mut view: watch::Receiver<View>) -> io::Result<Greeted> {
    setsockopt(&stream, sockopt::SndBuf, &SEND_BUFFER)?;
    let mut connection = Connection {
        stream: pipe::Receiver::from_owned_fd_unchecked(stream.into_std()?.into())?,
        decoder: Decoder::new(Framing::Tcp, Side::Host),
        input: BytesMut::with_capacity(READ_LEN),
        output: BytesMut::new(),
    };
    let mut command = connection.receive().await?;
    let identity = tokio::select! {
        biased;
        up = view.wait_for(|view| view.identity.is_some()) => up.ok().and_then(|up| up.identity.clone()),
        _ = connection.receive() => None,
    };
    let identity = identity.ok_or(io::ErrorKind::NotConnected)?;
    connection
        .decoder
        .set_max_data(identity.capabilities.max_command);
    loop {
        match command {
            Command::SetConfiguration(start) if !start.stops() => {
                return Ok(Greeted {
                    connection,
                    view,
                    identity,
                    start,
                });
            }
            Command::Bulk(_) => return Err(connection.reject(LinkStatus::DENIED)),
            control => connection.queue(&identity.answer(&control)),
        }
        connection.flush()?;
        command = connection.receive().await?;
    }
}
