//! Which local processes have a serial port open, or a connection to an address.
//! Only root sees the open files of other users; anyone sees their connections.

use std::fmt;
use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use procfs::net::TcpState;
use procfs::process::{FDInfo, FDPermissions, FDTarget};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holder {
    Process { name: String, pid: i32 },
    User(u32),
}

impl Holder {
    pub fn is_named(&self, wanted: &str) -> bool {
        matches!(self, Self::Process { name, .. } if name == wanted)
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Process { name, pid } => write!(f, "{name} (process {pid})"),
            Self::User(uid) => write!(f, "a process of user {uid}"),
        }
    }
}

fn processes_where(holds: impl Fn(i32, &[FDInfo]) -> bool) -> Vec<Holder> {
    // A process may end, or close a file, at any point of this.
    let processes = procfs::process::all_processes()
        .into_iter()
        .flatten()
        .flatten();
    let holders = processes.filter_map(|process| {
        let (pid, files) = (process.pid, Vec::from_iter(process.fd().ok()?.flatten()));
        let name = holds(pid, &files).then(|| process.stat())?.ok()?.comm;
        Some(Holder::Process { name, pid })
    });
    holders.collect()
}

pub fn of_port(port: &Path) -> Vec<Holder> {
    let (Ok(port), Ok(wanted)) = (port.canonicalize(), fs::metadata(port)) else {
        return Vec::new();
    };
    let is_pty = port.starts_with("/dev/pts");
    processes_where(|pid, files| {
        let is_port = |file: &FDInfo| {
            // In a container the same path may be another device.
            matches!(&file.target, FDTarget::Path(path) if *path == port)
                && file
                    .mode()
                    .intersects(FDPermissions::READ | FDPermissions::WRITE)
                && fs::metadata(format!("/proc/{pid}/fd/{}", file.fd))
                    .is_ok_and(|it| (it.dev(), it.ino()) == (wanted.dev(), wanted.ino()))
        };
        // Whoever makes a virtual port, as socat and `simulate` do, keeps both ends open.
        let is_master =
            |file: &FDInfo| matches!(&file.target, FDTarget::Path(path) if path.ends_with("ptmx"));
        files.iter().any(is_port) && !(is_pty && files.iter().any(is_master))
    })
}

pub fn of_connection_to(addresses: &[SocketAddr]) -> Vec<Holder> {
    let plain = |address: &SocketAddr| (address.ip().to_canonical(), address.port());
    let tables = [procfs::net::tcp(), procfs::net::tcp6()];
    let connections = tables.into_iter().flatten().flatten().filter(|connection| {
        let remote = plain(&connection.remote_address);
        connection.state == TcpState::Established && addresses.iter().any(|it| plain(it) == remote)
    });
    let holders = connections.map(|connection| {
        let is_it = |file: &FDInfo| matches!(file.target, FDTarget::Socket(inode) if inode == connection.inode);
        let process = processes_where(|_, files| files.iter().any(is_it)).pop();
        process.unwrap_or(Holder::User(connection.uid))
    });
    holders.collect()
}
