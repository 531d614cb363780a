//! Opens links and moves bytes. A link knows no framing and no timeout of the
//! protocol; every kind ends up as one non-blocking file descriptor.

#[cfg(feature = "program")]
pub mod ble;
mod ble_address;
mod serial;
mod tcp;
pub mod tty;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::PathBuf;

use nix::sys::socket::{MsgFlags, recv, send};
use nix::sys::termios::{FlushArg, tcflush};

pub use ble_address::BleAddress;
pub use serial::{ModemLine, ResetLine, Rs485, SerialPort};
pub use tcp::TcpConnector;

/// Opens one device, as often as it takes.
pub trait Connect: Send + 'static {
    /// The error's text is shown to the administrator: it names the cause and,
    /// where there is one, the fix.
    fn connect(&mut self) -> impl Future<Output = io::Result<Link>> + Send;

    /// Why the last link ended, if the connector knows more than "it closed".
    fn last_failure(&mut self) -> Option<String> {
        None
    }
}

/// The links that the driver library can open by itself.
#[derive(Debug)]
pub enum Connector {
    Serial(SerialPort),
    Tcp(TcpConnector),
    Daemon(PathBuf),
}

impl Connect for Connector {
    async fn connect(&mut self) -> io::Result<Link> {
        match self {
            Self::Serial(port) => {
                // Opening a USB adapter talks to it, which can take seconds.
                let port = port.clone();
                tokio::task::spawn_blocking(move || port.open()).await?
            }
            Self::Tcp(connector) => connector.connect().await,
            Self::Daemon(path) => match tokio::net::UnixStream::connect(&*path).await {
                Ok(stream) => Ok(Link::socket(stream.into_std()?)),
                Err(error) => Err(explain(
                    &error,
                    format_args!("cannot reach the daemon at {}", path.display()),
                    "is ccid-bridge.service running?",
                )),
            },
        }
    }
}

fn explain(error: &io::Error, what: std::fmt::Arguments<'_>, hint: &str) -> io::Error {
    let separator = if hint.is_empty() { "" } else { "; " };
    io::Error::new(error.kind(), format!("{what}: {error}{separator}{hint}"))
}

#[derive(Debug)]
enum Kind {
    Socket,
    Serial(Option<ResetLine>),
}

/// An open link. Reads and writes never block: they fail with `WouldBlock`.
#[derive(Debug)]
pub struct Link {
    fd: OwnedFd,
    kind: Kind,
}

impl Link {
    /// Wraps a connected stream socket.
    pub fn socket(socket: impl Into<OwnedFd>) -> Self {
        Self {
            fd: socket.into(),
            kind: Kind::Socket,
        }
    }

    pub fn is_serial(&self) -> bool {
        matches!(self.kind, Kind::Serial(_))
    }

    /// Never returns zero: the end of the stream is an error. An unplugged
    /// adapter would otherwise read as empty for ever.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let (count, ended) = match self.kind {
            Kind::Socket => (
                recv(self.fd.as_raw_fd(), buffer, MsgFlags::MSG_DONTWAIT)?,
                "the other end closed the connection",
            ),
            Kind::Serial(_) => (
                nix::unistd::read(&self.fd, buffer)?,
                "the serial port has gone",
            ),
        };
        if count == 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, ended));
        }
        Ok(count)
    }

    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        // pcscd ignores SIGPIPE only after it has opened its readers.
        let flags = MsgFlags::MSG_NOSIGNAL | MsgFlags::MSG_DONTWAIT;
        Ok(match self.kind {
            Kind::Socket => send(self.fd.as_raw_fd(), bytes, flags)?,
            Kind::Serial(_) => nix::unistd::write(&self.fd, bytes)?,
        })
    }

    /// Discards what a serial port has received or has yet to send.
    pub fn flush(&self) {
        if self.is_serial() {
            // If the port is gone, the next read says so.
            let _ = tcflush(&self.fd, FlushArg::TCIOFLUSH);
        }
    }

    /// Moves the modem line that is wired to the coupler's /RESET pin.
    pub fn hold_reset(&self, hold: bool) -> io::Result<()> {
        match self.kind {
            Kind::Serial(Some(reset)) => {
                tty::set_modem_line(self.as_fd(), reset.line, hold != reset.inverted)
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
