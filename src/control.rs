//! The program's side of the control socket.
//!
//! Callers tell errors apart by their kind:
//!
//! | kind | the owner |
//! |---|---|
//! | `NotFound` | is not running, or has its socket out of this user's reach |
//! | `TimedOut` | hangs |
//! | `PermissionDenied` | refuses this user |
//! | `Unsupported` | runs another version |

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use nix::libc::S_IWOTH;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, sockopt};
use nix::unistd::Uid;
use serde::Deserialize;

use crate::config::{Config, Device};
use crate::link::unix::abstract_name;
use crate::reader::Status;
use crate::reader::access::is_root_or_us;
use crate::reader::control_socket::{
    Address, Command, Order, Outcome, Owner, Privilege, Reply, Request, TIMEOUT, driver_socket,
};
use crate::reader::trace::{Record, Shown};

/// An owner gets this long to read the file and close its links, perhaps behind another order.
const ORDER_LIMIT: Duration = Duration::from_secs(20);

/// Returns `None` if that owner is not running, or does not have the device.
pub fn query(owner: Owner, config: &Config, device: &Device) -> io::Result<Option<Status>> {
    let device = device.to_string();
    match ask(owner, config, &Request::Status { device }, TIMEOUT) {
        Ok((Reply::Status(status), _)) => Ok(Some(*status)),
        Ok(_) => Err(another_version()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Returns the status of each reader that the owner has, by its device.
pub fn query_all(owner: Owner, config: &Config) -> io::Result<HashMap<String, Status>> {
    match ask(owner, config, &Request::Statuses, TIMEOUT)? {
        (Reply::Statuses(statuses), _) => Ok(statuses),
        _ => Err(another_version()),
    }
}

/// Tells the owner that this program may hold the device for so many seconds from now.
pub fn announce_probe(
    owner: Owner,
    config: &Config,
    device: &Device,
    seconds: u8,
) -> io::Result<()> {
    let device = device.to_string();
    ask(
        owner,
        config,
        &Request::Probing { device, seconds },
        TIMEOUT,
    )
    .map(drop)
}

pub fn order(owner: Owner, config: &Config, order: Order) -> io::Result<Outcome> {
    let limit = match order {
        Order::Tell => TIMEOUT,
        Order::Release | Order::Reload => ORDER_LIMIT,
    };
    match ask(owner, config, &Request::Order(order), limit)? {
        (Reply::Obeyed(outcome), _) => Ok(outcome),
        _ => Err(another_version()),
    }
}

/// Has the owner send a command to the coupler, and returns the answer. Returns `None`, with
/// nothing sent, if this user is not in charge of that owner or cannot reach it.
pub fn commission(address: &Address, command: Command) -> io::Result<Option<Vec<u8>>> {
    let Ok(stream) = connect(&address.socket()) else {
        return Ok(None);
    };
    let device = address.device.clone();
    let (reply, _) = exchange(stream, &Request::Commission { device, command }, TIMEOUT)
        .map_err(|error| io::Error::other(format!("the link's owner gave no answer: {error}")))?;
    match reply {
        Reply::Answer(answer) => Ok(Some(answer)),
        Reply::Needs(_) | Reply::UnknownDevice => Ok(None),
        Reply::Failed(reason) => Err(io::Error::other(reason)),
        _ => Err(another_version()),
    }
}

/// The UID of the card that pcscd is shown in that slot. The error is `NotFound` if the driver
/// does not have exactly one reader with the label.
pub fn uid(label: &str, slot: u8) -> io::Result<Vec<u8>> {
    let label = label.into();
    // The driver's socket does not depend on the configuration.
    match ask(
        Owner::Driver,
        &Config::default(),
        &Request::Uid { label, slot },
        TIMEOUT,
    )? {
        (Reply::Answer(uid), _) => Ok(uid),
        _ => Err(another_version()),
    }
}

/// A reader's records as they come. It ends when the reader or its owner does.
#[derive(Debug)]
pub struct Trace {
    /// The framing's name.
    pub framing: String,
    lines: io::Lines<BufReader<UnixStream>>,
}

impl Iterator for Trace {
    type Item = Record;

    fn next(&mut self) -> Option<Record> {
        // The first is the end of the reply's own line.
        let mut lines = self.lines.by_ref().map_while(Result::ok);
        serde_json::from_str(&lines.find(|line| !line.is_empty())?).ok()
    }
}

pub fn trace(owner: Owner, config: &Config, device: &Device, shown: Shown) -> io::Result<Trace> {
    let device = device.to_string();
    let (reply, rest) = ask(owner, config, &Request::Trace { device, shown }, TIMEOUT)?;
    let Reply::Trace { framing } = reply else {
        return Err(another_version());
    };
    rest.get_ref().set_read_timeout(None)?;
    let lines = rest.lines();
    Ok(Trace { framing, lines })
}

/// Whether a driver that runs, or has run, could be asked from here.
pub fn is_driver_in_sight() -> bool {
    let path = driver_socket();
    // The driver leaves its socket behind when it ends.
    (path.exists() && is_in_private_folder(&path)) || connect(&path).is_ok()
}

/// Sends one request. Returns the reply unless that is a refusal, and the stream for what follows.
fn ask(
    owner: Owner,
    config: &Config,
    request: &Request,
    limit: Duration,
) -> io::Result<(Reply, BufReader<UnixStream>)> {
    let stream = connect(&owner.socket_path(config)).map_err(explain)?;
    match exchange(stream, request, limit)? {
        (Reply::UnknownDevice, _) => Err(io::Error::new(
            ErrorKind::NotFound,
            "it does not have that reader",
        )),
        (Reply::Needs(privilege), _) => Err(not_allowed(privilege)),
        (Reply::Failed(reason), _) => Err(io::Error::other(reason)),
        (Reply::NotUnderstood, _) => Err(another_version()),
        answered => Ok(answered),
    }
}

fn exchange(
    mut stream: UnixStream,
    request: &Request,
    limit: Duration,
) -> io::Result<(Reply, BufReader<UnixStream>)> {
    stream.set_read_timeout(Some(limit))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let line = serde_json::to_string(request)? + "\n";
    stream.write_all(line.as_bytes()).map_err(explain)?;

    let mut stream = BufReader::new(stream);
    match Reply::deserialize(&mut serde_json::Deserializer::from_reader(&mut stream)) {
        Ok(reply) => Ok((reply, stream)),
        Err(error) if error.is_io() || error.is_eof() => Err(explain(error.into())),
        Err(_) => Err(another_version()),
    }
}

/// The standard library's `connect` would wait for ever on a listener that accepts no one.
fn connect(path: &Path) -> io::Result<UnixStream> {
    let address = match abstract_name(path) {
        Some(name) => UnixAddr::new_abstract(name)?,
        None => UnixAddr::new(path)?,
    };
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let socket = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    socket::connect(socket.as_raw_fd(), &address)?;

    // Where any user could have made the socket, only root and this user are believed.
    let peer = socket::getsockopt(&socket, sockopt::PeerCredentials)?;
    if !is_root_or_us(Uid::from_raw(peer.uid())) && !is_in_private_folder(path) {
        return Err(ErrorKind::NotFound.into());
    }
    let stream = UnixStream::from(socket);
    stream.set_nonblocking(false)?;
    Ok(stream)
}

fn is_in_private_folder(socket: &Path) -> bool {
    let folder = socket.with_file_name(".").metadata();
    abstract_name(socket).is_none() && folder.is_ok_and(|folder| folder.mode() & S_IWOTH == 0)
}

/// Says what an error of the socket means for the owner.
fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "it does not answer"),
        ErrorKind::NotFound
        | ErrorKind::NotADirectory
        | ErrorKind::InvalidFilename
        | ErrorKind::PermissionDenied
        | ErrorKind::ConnectionRefused
        | ErrorKind::ConnectionReset
        | ErrorKind::BrokenPipe
        | ErrorKind::UnexpectedEof => io::Error::new(ErrorKind::NotFound, "it is not running"),
        _ => error,
    }
}

fn not_allowed(needed: Privilege) -> io::Error {
    let message = match needed {
        Privilege::InCharge => "not allowed: only root may do that, so run it with sudo",
        Privilege::Admitted | Privilege::Stranger => {
            "not allowed: run as root, or add this user to allow_users or with `ccid-bridge allow`"
        }
    };
    io::Error::new(ErrorKind::PermissionDenied, message)
}

fn another_version() -> io::Error {
    io::Error::new(
        ErrorKind::Unsupported,
        "it runs another version of ccid-bridge; restart it",
    )
}
