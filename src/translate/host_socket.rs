//! The coupler's end of a Unix socket in the TCP framing, for whatever plays a coupler to a session.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send, setsockopt, sockopt};
use tokio::io::{AsyncReadExt, Interest};
use tokio::net::UnixStream;
use tokio::net::unix::pipe;

use crate::link::Link;
use crate::proto::{Command, Decoded, Decoder, Framing, Identity, LinkStatus, Message, Side};

/// Several of the longest reply, or some hundreds of short messages.
const SEND_BUFFER: usize = 256 * 1024;
const READ_LEN: usize = 1024;
const FULL_RETRY: Duration = Duration::from_millis(1);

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
        let mut ours = Self::new(ours)?;
        ours.decoder = ours.decoder.taking_sealed(true);
        Ok((ours, Link::socket(theirs.into_std()?)))
    }

    /// Likewise, where the session must wait for `Connect::closed` before it fails a command.
    pub fn relayed_pair() -> io::Result<(Self, Link)> {
        let (ours, theirs) = UnixStream::pair()?;
        Ok((
            Self::new(ours)?,
            Link::Relayed(Arc::new(theirs.into_std()?.into())),
        ))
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

    /// For a host in another process, which must not hold its coupler up by not reading.
    pub fn flush(&mut self) -> io::Result<()> {
        match self.send_what_fits()? {
            true => Ok(()),
            false => Err(io::Error::other("it does not read")),
        }
    }

    /// For a session on this thread, which cannot read during a burst of messages.
    pub async fn flush_when_there_is_room(&mut self) -> io::Result<()> {
        while !self.send_what_fits()? {
            tokio::time::sleep(FULL_RETRY).await;
        }
        Ok(())
    }

    /// Returns whether that was all.
    fn send_what_fits(&mut self) -> io::Result<bool> {
        let flags = MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT;
        if !self.output.is_empty() {
            match send(self.stream.as_raw_fd(), &self.output, flags) {
                Ok(count) => self.output.advance(count),
                Err(Errno::EAGAIN) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(self.output.is_empty())
    }

    /// Reports a fatal error as a coupler would (§6.2.c); the connection must then end.
    pub fn reject(&mut self, status: LinkStatus) -> io::Error {
        self.queue(&Message::Status(status));
        let _ = self.flush();
        io::Error::other(format!("it broke the protocol: {status}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_burst_that_fills_the_socket_waits_for_a_session_on_the_same_thread() {
        // As many as the pieces of the longest reply, over Bluetooth at the least MTU.
        const BURST: usize = 3300;
        let (mut socket, link) = HostSocket::pair().unwrap();
        let burst = async move {
            for _ in 0..BURST {
                socket.queue(&Message::Status(LinkStatus::OK));
                socket.flush_when_there_is_room().await.unwrap();
            }
        };
        let session = async {
            let mut received = 0;
            loop {
                match link.read(&mut [0; 4096]) {
                    Ok(count) => received += count,
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    Err(_) => return received,
                }
                tokio::task::yield_now().await;
            }
        };
        assert_eq!(tokio::join!(burst, session).1, BURST * 11);
    }
}
