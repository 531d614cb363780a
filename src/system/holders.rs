//! Which local processes have a serial port open, or a connection to an address.
//! Only root sees the open files of other users; anyone sees their connections.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt;
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use procfs::net::{TcpNetEntry, TcpState};
use procfs::process::{FDPermissions, FDTarget, Process};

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

/// Reads each of the kernel's tables once, when it is first needed, however many devices are
/// looked up.
#[derive(Debug, Default)]
pub struct Holders {
    files: OnceLock<OpenFiles>,
    /// The established connections, by their far end.
    connections: OnceLock<HashMap<(IpAddr, u16), Vec<TcpNetEntry>>>,
}

#[derive(Debug, Default)]
struct OpenFiles {
    /// The process and the descriptor of each use of a path.
    paths: HashMap<PathBuf, Vec<(i32, i32)>>,
    /// The process that has each socket, by its inode.
    sockets: HashMap<u64, i32>,
    pty_makers: HashSet<i32>,
}

impl OpenFiles {
    /// A process may end, or close a file, at any point of this.
    fn read() -> Self {
        let mut files = Self::default();
        let processes = procfs::process::all_processes().into_iter().flatten();
        for process in processes.flatten() {
            for file in process.fd().into_iter().flatten().flatten() {
                let is_used = file
                    .mode()
                    .intersects(FDPermissions::READ | FDPermissions::WRITE);
                match file.target {
                    FDTarget::Path(path) if path.ends_with("ptmx") => {
                        files.pty_makers.insert(process.pid);
                    }
                    FDTarget::Path(path) if is_used => {
                        files
                            .paths
                            .entry(path)
                            .or_default()
                            .push((process.pid, file.fd));
                    }
                    FDTarget::Socket(inode) => {
                        files.sockets.insert(inode, process.pid);
                    }
                    _ => {}
                }
            }
        }
        files
    }
}

fn process(pid: i32) -> Option<Holder> {
    let name = Process::new(pid).ok()?.stat().ok()?.comm;
    Some(Holder::Process { name, pid })
}

fn plain(address: &SocketAddr) -> (IpAddr, u16) {
    (address.ip().to_canonical(), address.port())
}

fn read_connections() -> HashMap<(IpAddr, u16), Vec<TcpNetEntry>> {
    let mut connections: HashMap<_, Vec<_>> = HashMap::new();
    let tables = [procfs::net::tcp(), procfs::net::tcp6()];
    for connection in tables.into_iter().flatten().flatten() {
        if connection.state == TcpState::Established {
            let far_end = plain(&connection.remote_address);
            connections.entry(far_end).or_default().push(connection);
        }
    }
    connections
}

impl Holders {
    pub fn of_port(&self, port: &Path) -> Vec<Holder> {
        let (Ok(port), Ok(wanted)) = (port.canonicalize(), fs::metadata(port)) else {
            return Vec::new();
        };
        let files = self.files.get_or_init(OpenFiles::read);
        let mut pids = Vec::new();
        for (pid, fd) in files.paths.get(&port).into_iter().flatten() {
            // In a container the same path may be another device.
            let is_same = fs::metadata(format!("/proc/{pid}/fd/{fd}"))
                .is_ok_and(|file| (file.dev(), file.ino()) == (wanted.dev(), wanted.ino()));
            // Whoever makes a virtual port, as socat and `simulate` do, keeps both ends open.
            let is_maker = port.starts_with("/dev/pts") && files.pty_makers.contains(pid);
            if is_same && !is_maker {
                pids.push(*pid);
            }
        }
        pids.dedup();
        pids.into_iter().filter_map(process).collect()
    }

    pub fn of_connection_to(&self, addresses: &[SocketAddr]) -> Vec<Holder> {
        let connections = self.connections.get_or_init(read_connections);
        let far_ends: BTreeSet<(IpAddr, u16)> = addresses.iter().map(plain).collect();
        let holder = |connection: &TcpNetEntry| {
            let files = self.files.get_or_init(OpenFiles::read);
            let pid = files.sockets.get(&connection.inode);
            pid.copied()
                .and_then(process)
                .unwrap_or(Holder::User(connection.uid))
        };
        let found = far_ends
            .iter()
            .filter_map(|far_end| connections.get(far_end));
        found.flatten().map(holder).collect()
    }
}
