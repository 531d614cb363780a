//! Where hosts find the simulator: a pseudo-terminal or a loopback port.

use std::fs::{self, File, Permissions};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use nix::pty;
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use tokio::net::TcpSocket;

use crate::Alias;
use crate::link::tty::line_speed;

#[derive(Clone, Debug)]
pub enum Place {
    Pty {
        /// A symbolic link that follows the terminal when it is plugged in again.
        link: Option<PathBuf>,
        /// The terminal's permissions, for a pcscd that runs as another user.
        mode: Option<u32>,
    },
    /// A pseudo-terminal that an `Alias` follows, in place of a link.
    AliasedPty,
    /// Port 0 picks a free one.
    Tcp(SocketAddr),
}

#[derive(Debug)]
pub enum Port {
    Pty {
        link: Option<PathBuf>,
        mode: Option<u32>,
        alias: Option<Alias>,
        /// Kept open, or the master would report a hang-up between two hosts.
        slave: Option<(File, PathBuf)>,
    },
    Tcp {
        address: SocketAddr,
        listener: Option<TcpListener>,
        /// Bound but deaf: it keeps the port ours while the coupler is off.
        _reservation: TcpSocket,
    },
}

impl Port {
    /// The port starts out unplugged.
    pub fn new(place: Place) -> io::Result<Self> {
        match place {
            Place::Pty { link, mode } => Ok(Self::Pty {
                link: link.map(std::path::absolute).transpose()?,
                mode,
                alias: None,
                slave: None,
            }),
            Place::AliasedPty => Ok(Self::Pty {
                link: None,
                mode: None,
                alias: Some(Alias::blank()?),
                slave: None,
            }),
            Place::Tcp(address) if !address.ip().is_loopback() => Err(io::Error::other(
                "the simulator listens only on a loopback address",
            )),
            Place::Tcp(address) => {
                let socket = if address.is_ipv4() {
                    TcpSocket::new_v4()
                } else {
                    TcpSocket::new_v6()
                }?;
                socket.set_reuseaddr(true)?;
                socket.bind(address)?;
                Ok(Self::Tcp {
                    address: socket.local_addr()?,
                    listener: None,
                    _reservation: socket,
                })
            }
        }
    }

    /// What a reader's `device` must be.
    pub fn device(&self) -> String {
        match self {
            Self::Tcp { address, .. } => format!("tcp://{address}"),
            Self::Pty {
                alias: Some(alias), ..
            } => alias.path().display().to_string(),
            Self::Pty { link, slave, .. } => {
                let path = link.as_ref().or(slave.as_ref().map(|(_, path)| path));
                path.map(|path| path.display().to_string())
                    .unwrap_or_default()
            }
        }
    }

    /// Returns the master side if this made a new pseudo-terminal.
    pub fn plug(&mut self) -> io::Result<Option<OwnedFd>> {
        match self {
            Self::Tcp {
                address,
                listener: listener @ None,
                ..
            } => {
                listener
                    .insert(TcpListener::bind(*address)?)
                    .set_nonblocking(true)?;
                Ok(None)
            }
            Self::Pty {
                link,
                mode,
                alias,
                slave: slave @ None,
            } => {
                let (master, file, path) = open_pty()?;
                if let Some(mode) = mode {
                    file.set_permissions(Permissions::from_mode(*mode))?;
                }
                if let Some(link) = link {
                    remove_link(link);
                    symlink(&path, link)?;
                }
                if let Some(alias) = alias {
                    alias.point_at(&path)?;
                }
                *slave = Some((file, path));
                Ok(Some(master))
            }
            _ => Ok(None),
        }
    }

    pub fn unplug(&mut self) {
        match self {
            Self::Tcp { listener, .. } => *listener = None,
            Self::Pty { link, slave, .. } => {
                if let (Some(link), Some(_)) = (link, slave.take()) {
                    remove_link(link);
                }
            }
        }
    }

    pub fn is_plugged(&self) -> bool {
        match self {
            Self::Tcp { listener, .. } => listener.is_some(),
            Self::Pty { slave, .. } => slave.is_some(),
        }
    }

    pub fn listener(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Tcp { listener, .. } => listener.as_ref().map(AsFd::as_fd),
            Self::Pty { .. } => None,
        }
    }

    pub fn accept(&self) -> Option<OwnedFd> {
        let Self::Tcp {
            listener: Some(listener),
            ..
        } = self
        else {
            return None;
        };
        let (stream, _) = listener.accept().ok()?;
        stream
            .set_nodelay(true)
            .and(stream.set_nonblocking(true))
            .ok()?;
        Some(stream.into())
    }

    /// The speed that the host has set on the pseudo-terminal.
    pub fn host_baud(&self) -> Option<u32> {
        match self {
            Self::Pty {
                slave: Some((slave, _)),
                ..
            } => line_speed(slave.as_fd()).ok(),
            _ => None,
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.unplug();
    }
}

fn open_pty() -> io::Result<(OwnedFd, File, PathBuf)> {
    let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
    let master = pty::posix_openpt(flags)?;
    pty::grantpt(&master)?;
    pty::unlockpt(&master)?;
    let path = PathBuf::from(pty::ptsname_r(&master)?);
    let slave = File::options()
        .read(true)
        .custom_flags(OFlag::O_NOCTTY.bits())
        .open(&path)?;
    // A terminal echoes by default, and the coupler would hear itself.
    let mut termios = tcgetattr(&slave)?;
    cfmakeraw(&mut termios);
    tcsetattr(&slave, SetArg::TCSANOW, &termios)?;
    Ok((master.into(), slave, path))
}

/// Removes only what a simulator left there, never a file or a real port's link.
fn remove_link(link: &Path) {
    if fs::read_link(link).is_ok_and(|target| target.starts_with("/dev/pts")) {
        let _ = fs::remove_file(link);
    }
}
