//! A terminal's exclusive mode: ours is told from another program's, and only ours is ended.
//!
//! The mode lasts until the last close, so it outlives a killed owner if anyone else has the
//! port open. The kernel does not say who set it. We therefore leave two signs:
//!
//! - A mark in the terminal's window size, which lasts exactly as long as the mode can.
//! - A file, since reading the mark takes opening the port, and that raises DTR and RTS.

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

/// Only root can write in /run, and systemd gives the daemon a folder.
fn note_of(port: &Metadata) -> PathBuf {
    let folder = std::env::var_os("RUNTIME_DIRECTORY").unwrap_or_else(|| "/run".into());
    let (major, minor) = (major(port.rdev()), minor(port.rdev()));
    Path::new(&folder).join(format!("ccid-bridge-exclusive-{major}-{minor}"))
}

/// Exclusive mode that this process has begun.
#[derive(Debug)]
pub struct Exclusive {
    note: PathBuf,
}

impl Exclusive {
    pub fn begin(port: &File) -> io::Result<Self> {
        let note = note_of(&port.metadata()?);
        // Whoever cannot write it cannot open an exclusive port either.
        let _ = File::create_new(&note);
        tty::set_pixel_size(port.as_fd(), MARK)?;
        tty::set_exclusive(port.as_fd(), true)?;
        Ok(Self { note })
    }

    pub fn end(self, port: BorrowedFd<'_>) {
        // They fail only on a port that is gone.
        let _ = tty::set_exclusive(port, false);
        let _ = tty::set_pixel_size(port, [0, 0]);
        let _ = fs::remove_file(self.note);
    }
}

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
    // Asking raises DTR and RTS, but changes no setting. It stays open, so that they do not pulse.
    let asked = open_to_ask(path);
    match &asked {
        Ok(port) if tty::is_exclusive(port.as_fd()).unwrap_or(false) => Err(busy()),
        _ => open(),
    }
}

pub fn busy() -> io::Error {
    io::Error::new(io::ErrorKind::ResourceBusy, "another program holds it")
}

fn open_to_ask(path: &Path) -> io::Result<File> {
    let flags = O_NOCTTY | O_NONBLOCK;
    File::options().read(true).custom_flags(flags).open(path)
}

/// Ends the exclusive mode that a killed owner left, and changes nothing else. It takes
/// CAP_SYS_ADMIN. Returns whether there was one.
pub fn end_abandoned(path: &Path) -> io::Result<bool> {
    let note = note_of(&fs::metadata(path)?);
    if !note.exists() {
        return Ok(false);
    }
    let port = open_to_ask(path)?;
    // An owner that lives has this lock.
    port.try_lock()?;
    let is_ours = tty::pixel_size(port.as_fd())? == MARK;
    if is_ours {
        Exclusive { note }.end(port.as_fd());
    } else {
        fs::remove_file(note)?;
    }
    Ok(is_ours)
}
