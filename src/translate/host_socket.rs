//! The coupler's end of a Unix socket in the TCP framing, for whatever plays a coupler to a session.

use std::io;
use std::os::fd::AsRawFd;

use bytes::BytesMut;
use nix::sys::socket::{MsgFlags, send, setsockopt, sockopt};
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::UnixStream;
use tokio::net::unix::pipe;

use crate::link::Link;
use crate::proto::{Command, Decoded, Decoder, Framing, Identity, LinkStatus, Message, Side};

/// Several of the longest reply. A host has one command outstanding, so one
/// that lets this fill up is not reading, and is dropped.
const SEND_BUFFER: usize = 256 * 1024;
const READ_LEN: usize = 1024;

#[derive(Debug)]
pub struct HostSocket {
    /// Registered for input only. A `UnixStream` would also wake its task each
    /// time that the host reads, which costs a tenth of an APDU's time.
    stream: pipe::Receiver,
    decoder: Decoder,
    input: BytesMut,
    output: BytesMut,
}

impl HostSocket {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        setsockopt(&stream, sockopt::SndBuf, &SEND_BUFFER)?;
        Ok(Self {
            stream: pipe::Receiver::from_owned_fd_unchecked(stream.into_std()?.into())?,
            decoder: Decoder::new(Framing::Tcp, Side::Host),
            input: BytesMut::with_capacity(READ_LEN),
            output: BytesMut::new(),
        })
    }

    /// For a session in this process, which gets the link.
    pub fn pair() -> io::Result<(Self, Link)> {
        let (ours, theirs) = UnixStream::pair()?;
        Ok((Self::new(ours)?, Link::socket(theirs.into_std()?)))
    }

    /// From now on, takes commands as long as this coupler does.
    pub fn play(&mut self, identity: &Identity) {
        self.decoder.set_max_data(identity.capabilities.max_command);
    }

    /// Safe to cancel.
    pub async fn receive(&mut self) -> io::Result<Command> {
        loop {
            if let Some(Decoded::Block(block)) = self.decoder.decode().map_err(io::Error::other)? {
                return block.try_into().map_err(io::Error::other);
            }
            // If we were stalled until the host gave up, it has reported its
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
