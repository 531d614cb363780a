//! The coupler's end of a stream in the TCP framing: it receives commands and sends messages.
//!
//! The daemon uses it on a Unix socket, towards the driver. A translator uses it on a pipe in
//! memory, towards a session in the same process.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::UnixStream;

use crate::link::{Link, MemoryPipe, WatchedLink};
use crate::proto::{Command, Decoded, Decoder, Framing, Identity, LinkStatus, Message, Side};

/// Several of the longest reply, or some hundreds of short messages.
const SEND_BUFFER: usize = 256 * 1024;
const READ_LEN: usize = 1024;
const FULL_RETRY: Duration = Duration::from_millis(1);

#[derive(Debug)]
enum Stream {
    /// It is watched for input only. A `UnixStream` would also wake its task each time that the
    /// host reads, which costs a tenth of an APDU's time.
    Socket(WatchedLink),
    Memory(MemoryPipe),
}

impl Stream {
    /// Gives zero once the host has closed, even if bytes are left. If we were stalled until
    /// it gave up, it has reported its last command as failed. That command must not run now.
    fn poll_read(&self, context: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        match self {
            Self::Socket(socket) => socket.poll_read_unless_closed(context, buffer),
            Self::Memory(pipe) => {
                let has_closed = ready!(pipe.poll_input(context));
                Poll::Ready(if has_closed { Ok(0) } else { pipe.read(buffer) })
            }
        }
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Socket(socket) => socket.link().write(bytes),
            Self::Memory(pipe) => pipe.write(bytes),
        }
    }
}

#[derive(Debug)]
pub struct HostSocket {
    stream: Stream,
    decoder: Decoder,
    input: Box<[u8; READ_LEN]>,
    output: BytesMut,
}

impl HostSocket {
    pub fn new(stream: UnixStream) -> io::Result<Self> {
        setsockopt(&stream, sockopt::SndBuf, &SEND_BUFFER)?;
        let socket = WatchedLink::new(Link::socket(stream.into_std()?))?;
        Ok(Self::on(Stream::Socket(socket)))
    }

    /// Returns a socket, and the link by which a session in this process reaches it.
    pub fn pair() -> (Self, Link) {
        let [ours, theirs] = MemoryPipe::pair();
        let mut ours = Self::on(Stream::Memory(ours));
        ours.decoder = ours.decoder.taking_sealed(true);
        (ours, Link::Relayed(Arc::new(theirs)))
    }

    fn on(stream: Stream) -> Self {
        Self {
            stream,
            decoder: Decoder::new(Framing::Tcp, Side::Host),
            input: Box::new([0; READ_LEN]),
            output: BytesMut::new(),
        }
    }

    /// Sets the longest command that is accepted to that of this coupler.
    pub fn play(&mut self, identity: &Identity) {
        self.decoder.set_max_data(identity.capabilities.max_command);
    }

    /// Waits for the next command. It is safe to cancel.
    pub async fn receive(&mut self) -> io::Result<Command> {
        // One read brings many commands, and a host that sends without pause must not keep the thread.
        tokio::task::coop::consume_budget().await;
        loop {
            if let Some(Decoded::Block(block)) = self.decoder.decode().map_err(io::Error::other)? {
                return block.try_into().map_err(io::Error::other);
            }
            match poll_fn(|context| self.stream.poll_read(context, &mut *self.input)).await? {
                0 => return Err(io::Error::other("it closed the connection")),
                count => self.decoder.push(&self.input[..count]),
            }
        }
    }

    pub fn queue(&mut self, message: &Message) {
        Framing::Tcp.encode(message, &mut self.output);
    }

    /// Sends what is queued, and fails if it does not fit. A host in another process must not hold
    /// its coupler up by not reading.
    pub fn flush(&mut self) -> io::Result<()> {
        if !self.send_what_fits()? {
            return Err(io::Error::other("it does not read"));
        }
        Ok(())
    }

    /// Sends what is queued, and waits for room. A session on this same thread cannot read during
    /// a burst of messages.
    pub async fn flush_when_there_is_room(&mut self) -> io::Result<()> {
        while !self.send_what_fits()? {
            tokio::time::sleep(FULL_RETRY).await;
        }
        Ok(())
    }

    /// Writes without blocking, and returns whether everything has been sent.
    fn send_what_fits(&mut self) -> io::Result<bool> {
        if !self.output.is_empty() {
            match self.stream.write(&self.output) {
                Ok(count) => self.output.advance(count),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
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
    async fn a_burst_that_fills_the_pipe_waits_for_a_session_on_the_same_thread() {
        const BURST: usize = 50_000;
        let (mut socket, link) = HostSocket::pair();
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

    #[tokio::test]
    async fn a_host_that_sends_without_pause_gives_the_thread_back() {
        let mut commands = BytesMut::new();
        (0..5000).for_each(|_| Framing::Tcp.encode(&Command::GetStatus, &mut commands));
        let (near, mut far) = std::os::unix::net::UnixStream::pair().unwrap();
        std::io::Write::write_all(&mut far, &commands).unwrap();
        near.set_nonblocking(true).unwrap();
        let mut socket = HostSocket::new(UnixStream::from_std(near).unwrap()).unwrap();
        socket.receive().await.unwrap();
        let neighbour = tokio::spawn(async {});
        for _ in 0..200 {
            socket.receive().await.unwrap();
        }
        assert!(neighbour.is_finished());
    }

    #[tokio::test]
    async fn a_command_is_not_taken_from_a_session_that_has_given_up() {
        let mut command = BytesMut::new();
        Framing::Tcp.encode(&Command::GetStatus, &mut command);
        let (mut socket, link) = HostSocket::pair();
        link.write(&command).unwrap();
        assert_eq!(socket.receive().await.unwrap(), Command::GetStatus);
        link.write(&command).unwrap();
        drop(link);
        assert!(socket.receive().await.is_err());
    }
}
