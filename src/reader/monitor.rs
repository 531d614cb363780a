//! Lets `ccid-bridge status` read a reader's state from whichever process owns it.
//!
//! The owner listens on an abstract Unix socket named after the device, writes
//! one JSON object to each client, and reads nothing. Unlike a file, such a
//! socket can be made inside pcscd's sandbox and vanishes with its process;
//! unlike a PC/SC call, it never waits for an application's transaction.

use std::hash::Hasher;
use std::io::{self, Read};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::time::Duration;

use tokio::io::AsyncWriteExt;

use super::Status;
use super::access::Access;
use crate::config::Device;

const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_STATUS_LEN: u64 = 64 * 1024;

/// The process that holds the link to the coupler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Driver,
    Daemon,
}

fn address(owner: Owner, device: &Device) -> io::Result<SocketAddr> {
    // A path can be longer than a socket's name. This hash is the same in every build.
    let mut hash = fnv::FnvHasher::default();
    hash.write(device.to_string().as_bytes());
    let owner = match owner {
        Owner::Driver => "driver",
        Owner::Daemon => "daemon",
    };
    SocketAddr::from_abstract_name(format!("ccid-bridge/{owner}/{:016x}", hash.finish()))
}

/// Answers queries for ever. The reader works without this, so failures are only logged.
pub async fn serve(owner: Owner, device: Device, access: Access, status: impl Fn() -> Status) {
    let listen = || {
        let listener = UnixListener::bind_addr(&address(owner, &device)?)?;
        listener.set_nonblocking(true)?;
        tokio::net::UnixListener::from_std(listener)
    };
    let listener = match listen() {
        Ok(listener) => listener,
        Err(error) => {
            tracing::warn!("{device}: no status will be available; is it in use twice? {error}");
            return std::future::pending().await;
        }
    };
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely; do not spin.
            tokio::time::sleep(TIMEOUT).await;
            continue;
        };
        if access.admit(&stream).await.is_ok()
            && let Ok(json) = serde_json::to_vec(&status())
        {
            let _ = tokio::time::timeout(TIMEOUT, stream.write_all(&json)).await;
        }
    }
}

/// `Ok(None)` if no such process holds the device. `PermissionDenied` if one
/// does, but does not admit this user.
pub fn query(owner: Owner, device: &Device) -> io::Result<Option<Status>> {
    let stream = match UnixStream::connect_addr(&address(owner, device)?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => return Ok(None),
        other => other?,
    };
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut json = Vec::new();
    if stream.take(MAX_STATUS_LEN).read_to_end(&mut json)? == 0 {
        let fix = "not allowed: run as root, or add this user to allow_users";
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, fix));
    }
    Ok(Some(serde_json::from_slice(&json)?))
}
