//! Listens and accepts on the Unix sockets of the driver and the daemon.
//!
//! tokio does the I/O. This file adds only our own rules: which stale file may be replaced, who may
//! connect, and that a flood of connections must not starve the readers.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, UnixAddr, connect, socket};
use tokio::net::{UnixListener, UnixStream};

const ACCEPT_RETRY: Duration = Duration::from_millis(200);

/// As in systemd, `@NAME` stands for an abstract socket, which is no file.
pub fn abstract_name(path: &Path) -> Option<&[u8]> {
    path.as_os_str().as_bytes().strip_prefix(b"@")
}

/// Listens at `path`. It replaces a socket that nothing listens on, and no other file.
pub fn listen(path: &Path) -> io::Result<UnixListener> {
    if let Some(name) = abstract_name(path) {
        let listener = net::UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        listener.set_nonblocking(true)?;
        return UnixListener::from_std(listener);
    }
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket()) {
        if has_listener(path)? {
            return Err(io::Error::new(
                io::ErrorKind::AddrInUse,
                "another daemon serves it",
            ));
        }
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    // pcscd's user shares no group with ours. Peer credentials decide instead.
    fs::set_permissions(path, Permissions::from_mode(0o666))?;
    Ok(listener)
}

/// Connects without blocking, since that would wait for ever on a listener that accepts no one.
fn has_listener(path: &Path) -> io::Result<bool> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let probe = socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    let connected = connect(probe.as_raw_fd(), &UnixAddr::new(path)?);
    Ok(matches!(connected, Ok(()) | Err(Errno::EAGAIN)))
}

/// Accepts the next connection. Any user can connect without pause, so the other tasks get a turn
/// first. It is safe to cancel.
pub async fn accept(listener: &UnixListener) -> UnixStream {
    tokio::task::yield_now().await;
    loop {
        match listener.accept().await {
            Ok((stream, _)) => return stream,
            // The process has most likely run out of descriptors, and must not spin.
            Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn other_tasks_run_between_two_connections() {
        let path = std::env::temp_dir().join(format!("ccid-bridge-{}.sock", std::process::id()));
        let listener = listen(&path).unwrap();
        let _clients = [(); 2].map(|()| std::os::unix::net::UnixStream::connect(&path).unwrap());
        fs::remove_file(path).unwrap();
        let accepting = async move {
            accept(&listener).await;
            let neighbour = tokio::spawn(async {});
            accept(&listener).await;
            neighbour.is_finished()
        };
        assert!(tokio::spawn(accepting).await.unwrap());
    }
}
