//! Connects to a coupler, or a serial device server, over TCP.
//!
//! A host name may have several addresses. They are tried in turn, and those that have accepted a
//! connection but given no working link are tried last.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Link;
use super::blocking::BlockingCall;
use crate::cause::{Cause, Trouble};

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);
/// Each address gets this long, which allows for one lost SYN.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(2500);

#[derive(Debug)]
pub struct TcpOpener {
    host: String,
    port: u16,
    lookup: BlockingCall<Vec<SocketAddr>>,
    /// Where the last connection went.
    connected: Option<SocketAddr>,
    /// The addresses that took a connection but gave no working link, the latest last.
    passed_over: Vec<SocketAddr>,
}

impl TcpOpener {
    pub fn new(host: String, port: u16) -> Self {
        Self {
            host,
            port,
            lookup: BlockingCall::default(),
            connected: None,
            passed_over: Vec::new(),
        }
    }

    /// Looks the name up afresh, since a coupler's address may change.
    pub async fn resolve(&mut self) -> Result<Vec<SocketAddr>, Trouble> {
        if let Ok(address) = self.host.parse::<IpAddr>() {
            return Ok(vec![SocketAddr::new(address, self.port)]);
        }
        let target = (self.host.clone(), self.port);
        let look_up = move || Ok(target.to_socket_addrs()?.collect());
        let result = self
            .lookup
            .run(RESOLVE_TIMEOUT, "the lookup hangs", look_up)
            .await;
        result.map_err(|error| {
            let finding = format!("cannot resolve {}: {error}", self.host);
            Trouble::new(Cause::NameLookup, finding)
        })
    }

    /// Makes the address of the last connection the last to be tried. A wrong or silent coupler
    /// takes a connection too, and would otherwise hide the name's other addresses for good.
    pub fn pass_over_address(&mut self) {
        if let Some(address) = self.connected.take() {
            self.passed_over.push(address);
        }
    }

    pub async fn connect(&mut self) -> Result<Link, Trouble> {
        let mut failure = Trouble::new(Cause::NameLookup, format!("{} has no address", self.host));
        let mut addresses = self.resolve().await?;
        self.passed_over
            .retain(|address| addresses.contains(address));
        addresses.retain(|address| !self.passed_over.contains(address));
        addresses.extend(&self.passed_over);
        for address in addresses {
            match connect_to(address).await {
                Ok(link) => {
                    self.passed_over.retain(|other| *other != address);
                    self.connected = Some(address);
                    return Ok(link);
                }
                Err(error) => failure = connect_failure(address, &error),
            }
        }
        Err(failure)
    }
}

fn connect_failure(address: SocketAddr, error: &io::Error) -> Trouble {
    let (cause, fix) = match error.kind() {
        io::ErrorKind::ConnectionRefused => (Cause::ConnectionRefused, ""),
        // A packet filter gives EPERM, and a security module gives EACCES.
        _ if error.raw_os_error() == Some(nix::libc::EPERM) => (
            Cause::Blocked,
            "allow it in this host's firewall, or in the unit's IPAddressAllow=",
        ),
        io::ErrorKind::PermissionDenied => (
            Cause::Blocked,
            "SELinux, AppArmor or a prohibited route refuses it; `journalctl --grep 'avc:|apparmor='` shows a policy's refusals",
        ),
        _ => (Cause::Unreachable, ""),
    };
    let finding = format!("cannot connect to {address}: {error}");
    Trouble::new(cause, finding).with_fix(fix)
}

async fn connect_to(address: SocketAddr) -> io::Result<Link> {
    let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address))
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "no answer"))??;
    stream.set_nodelay(true)?;
    // After an ordinary close the kernel goes on retransmitting, and an APDU
    // that we have reported as failed could arrive minutes later.
    let abort = nix::libc::linger {
        l_onoff: 1,
        l_linger: 0,
    };
    setsockopt(&stream, sockopt::Linger, &abort)?;
    Link::tcp(stream.into_std()?)
}
