//! Paths that last just as long as this process, so that no kill leaves a file behind.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use nix::fcntl::OFlag;
use nix::sys::memfd::{MFdFlags, memfd_create};

/// `/proc/PID/fd/N`. Only the processes of this user can follow it.
#[derive(Debug)]
pub struct Alias(OwnedFd);

fn hold(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).custom_flags(OFlag::O_PATH.bits());
    options.open(path)
}

impl Alias {
    pub fn of(path: impl AsRef<Path>) -> io::Result<Self> {
        Ok(Self(hold(path.as_ref())?.into()))
    }

    /// One that is yet to be pointed at something.
    pub fn blank() -> io::Result<Self> {
        Self::of("/dev/null")
    }

    /// A file in memory. Unlike one in /tmp, it may always be loaded as a library.
    pub fn holding(name: &str, contents: &[u8]) -> io::Result<Self> {
        let mut file = File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC)?);
        file.write_all(contents)?;
        Ok(Self(file.into()))
    }

    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd()).into()
    }

    /// From now on it leads to this file, even after the file has lost its name.
    pub fn point_at(&mut self, path: &Path) -> io::Result<()> {
        Ok(nix::unistd::dup3(
            hold(path)?,
            &mut self.0,
            OFlag::O_CLOEXEC,
        )?)
    }

    /// Points it at a new socket, which has a name of its own only during this call.
    pub fn listen(&mut self) -> io::Result<UnixListener> {
        let make_in = |parent: &Path| {
            let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
            let mut builder = tempfile::Builder::new();
            builder.prefix("ccid-bridge-").permissions(private);
            builder.tempdir_in(parent)
        };
        // A read-only container still has /dev/shm.
        let parent = std::env::temp_dir();
        let folder = make_in(&parent).or_else(|error| {
            let why = format!("cannot write in {}; set TMPDIR: {error}", parent.display());
            make_in("/dev/shm".as_ref()).map_err(|_| io::Error::other(why))
        })?;
        // TMPDIR may be longer than a socket's path can be.
        let short = Self::of(&folder)?;
        let path = short.path().join("socket");
        let listener = UnixListener::bind(&path)?;
        self.point_at(&path)?;
        Ok(listener)
    }
}
