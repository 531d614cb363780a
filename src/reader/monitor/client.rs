//! The asking side.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, sockopt};
use nix::unistd::Uid;

use super::{Owner, Reply, Status, TIMEOUT, key_of};
use crate::config::{Config, Device, SERVICE_USER};
use crate::reader::access::{PCSCD_USER, is_among, is_root_or_us};

const MAX_STATUS_LEN: u64 = 64 * 1024;
/// The process is not running, has just ended, or has its socket out of this user's reach.
const ABSENT: [ErrorKind; 7] = [
    ErrorKind::NotFound,
    ErrorKind::NotADirectory,
    ErrorKind::InvalidFilename,
    ErrorKind::PermissionDenied,
    ErrorKind::ConnectionRefused,
    ErrorKind::ConnectionReset,
    ErrorKind::BrokenPipe,
];

/// `Ok(None)` if no such process holds the device. `PermissionDenied` if one
/// does, but does not admit this user.
pub fn query(owner: Owner, config: &Config, device: &Device) -> io::Result<Option<Status>> {
    let reply = match ask_process(owner, config, device) {
        Ok(Reply::NoSuchReader) => ask_reader(owner, config, device)?,
        // A process that hangs says nothing about a device that it was never given.
        Err(error) if error.kind() == ErrorKind::WouldBlock && !may_have(owner, config, device) => {
            Reply::NoSuchReader
        }
        reply => reply?,
    };
    match reply {
        Reply::Status(status) => Ok(Some(*status)),
        Reply::NoSuchReader => Ok(None),
        Reply::NotAllowed => Err(io::Error::new(
            ErrorKind::PermissionDenied,
            "not allowed: run as root, or add this user to allow_users or with `ccid-bridge allow`",
        )),
    }
}

/// The user who answers in the owner's name, if `query` does not believe it.
pub fn impostor(owner: Owner, config: &Config, device: &Device) -> Option<Uid> {
    let (_, uid) = connect_to_reader(owner, device)?;
    (!may_own_readers(config, uid)).then_some(uid)
}

fn may_have(owner: Owner, config: &Config, device: &Device) -> bool {
    let is_configured = config.readers.iter().any(|reader| reader.device == *device);
    is_configured || connect_to_reader(owner, device).is_some()
}

fn may_own_readers(config: &Config, uid: Uid) -> bool {
    let listed = config.allow_users.iter().map(String::as_str);
    is_root_or_us(uid) || is_among(uid, listed.chain([PCSCD_USER, SERVICE_USER]))
}

fn ask_process(owner: Owner, config: &Config, device: &Device) -> io::Result<Reply> {
    let exchange = || {
        let mut stream = connect(&UnixAddr::new(&owner.socket_path(config))?)?;
        stream.write_all(&key_of(device).to_be_bytes())?;
        read_all(stream)
    };
    match exchange() {
        Ok(json) if !json.is_empty() => Ok(serde_json::from_slice(&json)?),
        Err(error) if !ABSENT.contains(&error.kind()) => Err(error),
        _ => Ok(Reply::NoSuchReader),
    }
}

fn ask_reader(owner: Owner, config: &Config, device: &Device) -> io::Result<Reply> {
    let answering = connect_to_reader(owner, device);
    let Some((stream, _)) = answering.filter(|(_, uid)| may_own_readers(config, *uid)) else {
        return Ok(Reply::NoSuchReader);
    };
    Ok(match &read_all(stream)?[..] {
        [] => Reply::NotAllowed,
        json => Reply::Status(serde_json::from_slice(json)?),
    })
}

fn connect_to_reader(owner: Owner, device: &Device) -> Option<(UnixStream, Uid)> {
    let name = owner.abstract_name(key_of(device));
    let stream = connect(&UnixAddr::new_abstract(name.as_bytes()).ok()?).ok()?;
    let peer = socket::getsockopt(&stream, sockopt::PeerCredentials).ok()?;
    Some((stream, Uid::from_raw(peer.uid())))
}

/// The standard library's would wait for ever on a listener that accepts no one.
fn connect(address: &UnixAddr) -> io::Result<UnixStream> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let socket = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    socket::connect(socket.as_raw_fd(), address)?;
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

fn read_all(stream: UnixStream) -> io::Result<Vec<u8>> {
    let mut json = Vec::new();
    stream.take(MAX_STATUS_LEN).read_to_end(&mut json)?;
    Ok(json)
}
