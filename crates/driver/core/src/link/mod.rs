//! Opens links, and moves bytes over them.
//!
//! A [`Link`] is a serial port, a TCP connection, a Unix socket or an in-memory pipe, behind one
//! non-blocking interface. An [`Opener`] makes a new one after each outage. A link knows nothing of
//! the protocol's framing or timeouts. It takes at most one file descriptor, since pcscd has few.

mod blocking;
mod memory;
mod port;
mod serial;
mod tcp;
pub mod tty;
pub mod unix;
mod watched;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{MsgFlags, recv, send};

use crate::cause::{Cause, Trouble};

pub use blocking::{BlockingCall, drop_elsewhere};
pub use memory::MemoryPipe;
pub use port::Port;
pub use serial::{
    ModemLine, PORT_LIMIT, ResetLine, Rs485, SerialOpener, SerialPort, close_port, port_call,
    port_trouble,
};
pub use tcp::TcpOpener;
pub use watched::WatchedLink;

/// How long `Link::read_waiting` waits.
pub const WAIT_MS: u8 = 20;

/// Opens one device, as often as it takes.
#[derive(Debug)]
pub enum Opener {
    Serial(SerialOpener),
    Tcp(TcpOpener),
    /// The path of the socket on which the daemon offers the reader.
    Daemon(PathBuf),
    /// A link that is open already. Only the first `open` succeeds.
    Given(Option<Link>),
}

impl Opener {
    /// Says that the last link never came up, so that a host name's other addresses are tried first.
    pub fn pass_over_address(&mut self) {
        if let Self::Tcp(opener) = self {
            opener.pass_over_address();
        }
    }

    pub async fn open(&mut self) -> Result<Link, Trouble> {
        match self {
            Self::Given(link) => link.take().ok_or(broke(io::ErrorKind::NotConnected.into())),
            Self::Serial(opener) => opener.open().await.map(Link::Serial),
            Self::Tcp(opener) => opener.connect().await,
            Self::Daemon(path) => {
                let stream = tokio::net::UnixStream::connect(&*path).await;
                let stream = stream
                    .and_then(|stream| stream.into_std())
                    .map_err(|error| {
                        let finding =
                            format!("cannot reach the daemon at {}: {error}", path.display());
                        Trouble::new(Cause::Stopped, finding)
                            .with_fix("is ccid-bridge.service running?")
                    })?;
                Ok(Link::socket(stream))
            }
        }
    }
}

/// Describes an I/O error on a link that was open.
pub fn broke(error: io::Error) -> Trouble {
    Trouble::new(Cause::LinkLost, format_args!("the link broke: {error}"))
}

/// An open link. `read` and `write` never block: they fail with `WouldBlock`.
/// It is closed when its last clone is dropped.
#[derive(Clone, Debug)]
pub enum Link {
    Tcp(Arc<OwnedFd>),
    /// A Unix socket between the driver and the daemon.
    Socket(Arc<OwnedFd>),
    Serial(Arc<Port>),
    /// A pipe to a translator in this process, which has the real link.
    Relayed(Arc<MemoryPipe>),
}

impl Link {
    /// Wraps a connected stream socket.
    pub fn socket(socket: impl Into<OwnedFd>) -> Self {
        Self::Socket(Arc::new(socket.into()))
    }

    fn tcp(socket: std::net::TcpStream) -> io::Result<Self> {
        // Only `read_waiting` makes use of this. The other calls each ask not to block.
        socket.set_read_timeout(Some(Duration::from_millis(WAIT_MS.into())))?;
        socket.set_nonblocking(false)?;
        Ok(Self::Tcp(Arc::new(socket.into())))
    }

    pub fn port(&self) -> Option<&Arc<Port>> {
        match self {
            Self::Serial(port) => Some(port),
            Self::Tcp(_) | Self::Socket(_) | Self::Relayed(_) => None,
        }
    }

    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Tcp(socket) | Self::Socket(socket) => Some(socket.as_fd()),
            Self::Serial(port) => Some(port.as_fd()),
            Self::Relayed(_) => None,
        }
    }

    /// Never returns zero: the end of the stream is an error. An unplugged
    /// adapter would otherwise read as empty for ever.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_with(buffer, MsgFlags::MSG_DONTWAIT)
    }

    /// Reads as `read` does, but first waits up to `WAIT_MS` for input.
    pub fn read_waiting(&self, buffer: &mut [u8]) -> io::Result<usize> {
        // A blocking read saves a system call. On a Unix socket it would cost more than that,
        // since the kernel also wakes it when the other end reads.
        if let Self::Tcp(_) = self {
            return self.read_with(buffer, MsgFlags::empty());
        }
        if let Some(descriptor) = self.descriptor() {
            // Whatever ends the wait, reading the link finds out what it was.
            let _ = poll(&mut [PollFd::new(descriptor, PollFlags::POLLIN)], WAIT_MS);
        }
        self.read(buffer)
    }

    fn read_with(&self, buffer: &mut [u8], socket_flags: MsgFlags) -> io::Result<usize> {
        let count = match self {
            Self::Tcp(socket) | Self::Socket(socket) => {
                recv(socket.as_raw_fd(), buffer, socket_flags)?
            }
            Self::Serial(port) => nix::unistd::read(port, buffer)?,
            Self::Relayed(pipe) => pipe.read(buffer)?,
        };
        if count == 0 {
            let ended = match self.port() {
                Some(_) => "the serial port has gone",
                None => "the other end closed the connection",
            };
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, ended));
        }
        Ok(count)
    }

    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        // pcscd ignores SIGPIPE only after it has opened its readers.
        let flags = MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT;
        Ok(match self {
            Self::Tcp(socket) | Self::Socket(socket) => send(socket.as_raw_fd(), bytes, flags)?,
            Self::Serial(port) => nix::unistd::write(port, bytes)?,
            Self::Relayed(pipe) => pipe.write(bytes)?,
        })
    }
}
