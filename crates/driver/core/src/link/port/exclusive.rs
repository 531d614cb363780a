//! Sets a terminal's exclusive mode (`TIOCEXCL`), and ends one that a killed owner has left behind.
//! Another program's exclusive mode is respected, even by root.
//!
//! The mode lasts until the last close, so it outlives a killed owner if anyone else has the
//! port open. The kernel does not say who set it. We therefore leave two signs:
//!
//! - A mark in the terminal's window size, which lasts exactly as long as the mode can.
//! - A marker file, since reading the mark takes opening the port, and that raises DTR and RTS.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use caps::CapSet::Effective;
use caps::Capability::CAP_SYS_ADMIN;
use nix::libc::{O_NOCTTY, O_NONBLOCK};
use nix::sys::stat::{major, minor};

use crate::link::tty;

/// A size in pixels that no screen has.
const MARK: [u16; 2] = [0xCC1D, 0xB41D];

/// Returns the path of a port's marker file. Only root can write in /run, so systemd gives the
/// daemon a folder.
fn marker_file_of(port: &Metadata) -> PathBuf {
    let folder = std::env::var_os("RUNTIME_DIRECTORY").unwrap_or_else(|| "/run".into());
    let major = major(port.rdev());
    let minor = minor(port.rdev());
    Path::new(&folder).join(format!("ccid-bridge-exclusive-{major}-{minor}"))
}

/// Exclusive mode that this process has begun.
#[derive(Debug)]
pub struct Exclusive {
    marker_file: PathBuf,
}

impl Exclusive {
    pub fn begin(port: &File) -> io::Result<Self> {
        let marker_file = marker_file_of(&port.metadata()?);
        // Whoever cannot write it cannot open an exclusive port either.
        let _ = File::create_new(&marker_file);
        tty::set_pixel_size(port.as_fd(), MARK)?;
        tty::set_exclusive(port.as_fd(), true)?;
        Ok(Self { marker_file })
    }

    pub fn end(self, port: BorrowedFd<'_>) {
        // These calls fail only on a port that is gone.
        let _ = tty::set_exclusive(port, false);
        let _ = tty::set_pixel_size(port, [0, 0]);
        let _ = fs::remove_file(self.marker_file);
    }
}

/// Calls `open` in such a way that it fails on a port that is in exclusive mode.
///
/// CAP_SYS_ADMIN would let `open` into another program's exclusive port. Without it,
/// the kernel refuses before the port's driver has moved a line. Only this thread gives it up.
pub fn respecting_locks<T>(path: &Path, open: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    if !caps::has_cap(None, Effective, CAP_SYS_ADMIN).unwrap_or(false) {
        return open();
    }
    // A filter of system calls may kill the process for calling capset, as that of pcscd's unit does.
    let status = fs::read_to_string("/proc/thread-self/status").unwrap_or_default();
    if status.contains("\nSeccomp:\t0\n") && caps::drop(None, Effective, CAP_SYS_ADMIN).is_ok() {
        let opened = open();
        let _ = caps::raise(None, Effective, CAP_SYS_ADMIN);
        return opened;
    }
    // The capability has to stay, so the port is asked for its mode. Opening it raises DTR and RTS,
    // but changes no setting. It stays open until `open` is done, so that they do not pulse.
    let probe = open_for_ioctls(path);
    match &probe {
        Ok(port) if tty::is_exclusive(port.as_fd()).unwrap_or(false) => Err(busy()),
        _ => open(),
    }
}

pub fn busy() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "another program holds it")
}

fn open_for_ioctls(path: &Path) -> io::Result<File> {
    let flags = O_NOCTTY | O_NONBLOCK;
    File::options().read(true).custom_flags(flags).open(path)
}

/// Ends the exclusive mode that a killed owner left, and changes nothing else. It takes
/// CAP_SYS_ADMIN. Returns whether there was one.
pub fn end_abandoned(path: &Path) -> io::Result<bool> {
    let marker_file = marker_file_of(&fs::metadata(path)?);
    if !marker_file.exists() {
        return Ok(false);
    }
    let port = open_for_ioctls(path)?;
    // An owner that lives has this lock.
    port.try_lock()?;
    let is_ours = tty::pixel_size(port.as_fd())? == MARK;
    if is_ours {
        Exclusive { marker_file }.end(port.as_fd());
    } else {
        fs::remove_file(marker_file)?;
    }
    Ok(is_ours)
}
