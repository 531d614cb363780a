//! Finds network couplers by broadcasting the vendor's lookup. It changes nothing on them.

use std::collections::BTreeMap;
use std::io::{ErrorKind, IoSlice};
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::libc::{in_addr, in_pktinfo};
use nix::net::if_::{InterfaceFlags, if_nametoindex};
use nix::sys::socket::{
    self, AddressFamily, ControlMessage, MsgFlags, SockFlag, SockType, SockaddrIn, sockopt,
};

use crate::springcard::discovery::{Announcement, LOOKUP, PORT};

/// A datagram may be lost.
const LOOKUPS: u32 = 3;
/// Anyone on the network can answer, as often as they like.
pub const MAX_COUPLERS: usize = 4096;

/// One IPv4 address of this machine.
#[derive(Debug)]
struct Network {
    interface: String,
    address: Ipv4Addr,
    mask: Ipv4Addr,
}

#[derive(Debug)]
pub struct Discovered {
    pub announcement: Announcement,
    /// Whether its address is on a network of this machine.
    pub is_near: bool,
}

#[derive(Debug)]
pub struct Discovery {
    pub couplers: Vec<Discovered>,
    /// Why some interfaces could not be asked.
    pub failures: Vec<String>,
}

/// On the named interfaces, or on all that can broadcast.
pub fn run(interfaces: &[String], wait: Duration) -> Result<Discovery> {
    let networks = networks(interfaces)?;
    let socket = listen().with_context(|| format!("cannot listen on UDP port {PORT}"))?;
    let (start, mut found, mut failures) = (Instant::now(), BTreeMap::new(), Vec::new());
    for round in 1..=LOOKUPS {
        let failed = |it: &Network| {
            Some(format!(
                "cannot ask on {}: {}",
                it.interface,
                ask(&socket, it).err()?
            ))
        };
        failures = networks.iter().filter_map(failed).collect();
        ensure!(failures.len() < networks.len(), failures.join("\n"));
        collect(&socket, start + wait * round / LOOKUPS, &mut found)?;
    }
    let is_near = |address: Ipv4Addr| {
        networks
            .iter()
            .any(|it| it.address & it.mask == address & it.mask)
    };
    let mut couplers = Vec::from_iter(found.into_values().map(|announcement| Discovered {
        is_near: announcement.address.is_some_and(is_near),
        announcement,
    }));
    couplers.sort_by_key(|it| it.announcement.address);
    Ok(Discovery { couplers, failures })
}

fn networks(wanted: &[String]) -> Result<Vec<Network>> {
    let usable = InterfaceFlags::IFF_UP | InterfaceFlags::IFF_BROADCAST;
    let all = nix::ifaddrs::getifaddrs()?.filter_map(|it| {
        Some(Network {
            address: it
                .address
                .filter(|_| it.flags.contains(usable))?
                .as_sockaddr_in()?
                .ip(),
            mask: it.netmask?.as_sockaddr_in()?.ip(),
            // "eth0:1" is another address of eth0.
            interface: it.interface_name.split(':').next()?.into(),
        })
    });
    let networks =
        Vec::from_iter(all.filter(|it| wanted.is_empty() || wanted.contains(&it.interface)));
    let is_missing = |name: &&String| networks.iter().all(|it| it.interface != **name);
    if let Some(name) = wanted.iter().find(is_missing) {
        bail!("{name} is no interface that is up, has an IPv4 address and can broadcast");
    }
    ensure!(
        !networks.is_empty(),
        "no interface is up, has an IPv4 address and can broadcast"
    );
    Ok(networks)
}

fn listen() -> nix::Result<UdpSocket> {
    let socket = socket::socket(
        AddressFamily::Inet,
        SockType::Datagram,
        SockFlag::SOCK_CLOEXEC,
        None,
    )?;
    socket::setsockopt(&socket, sockopt::Broadcast, &true)?;
    socket::bind(
        socket.as_raw_fd(),
        &SockaddrIn::from(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, PORT)),
    )?;
    Ok(socket.into())
}

/// To 255.255.255.255, which a coupler hears even if its address is on another network.
fn ask(socket: &UdpSocket, network: &Network) -> nix::Result<usize> {
    let source = in_pktinfo {
        ipi_ifindex: if_nametoindex(&*network.interface)?.cast_signed(),
        ipi_spec_dst: in_addr {
            s_addr: network.address.to_bits().to_be(),
        },
        ipi_addr: in_addr { s_addr: 0 },
    };
    socket::sendmsg(
        socket.as_raw_fd(),
        &[IoSlice::new(LOOKUP.as_bytes())],
        &[ControlMessage::Ipv4PacketInfo(&source)],
        MsgFlags::empty(),
        Some(&SockaddrIn::from(SocketAddrV4::new(
            Ipv4Addr::BROADCAST,
            PORT,
        ))),
    )
}

fn collect(
    socket: &UdpSocket,
    until: Instant,
    found: &mut BTreeMap<String, Announcement>,
) -> Result<()> {
    let mut datagram = [0; 1500];
    while let Some(left) = until
        .checked_duration_since(Instant::now())
        .filter(|it| !it.is_zero())
    {
        socket.set_read_timeout(Some(left))?;
        let (length, sender) = match socket.recv_from(&mut datagram) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                continue;
            }
            received => received?,
        };
        if let IpAddr::V4(sender) = sender.ip()
            && let Some(coupler) = Announcement::parse(&datagram[..length], sender)
            && found.len() < MAX_COUPLERS
        {
            found.insert(coupler.mac.to_ascii_uppercase(), coupler);
        }
    }
    Ok(())
}
