//! Changes files so that a power cut leaves the old one or the new, never a part.

use std::fs::{self, File, Permissions};
use std::hash::{Hash, Hasher};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, anyhow};
use fnv::FnvHasher;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag};
use nix::unistd::{AccessFlags, eaccess, linkat};
use tempfile::TempPath;
use xattr::FileExt;

pub const READABLE: u32 = 0o644;
pub const EXECUTABLE: u32 = 0o755;
/// The kernel's own limit.
const MAX_LINKS: u8 = 40;

/// Where `path` is. Inside a root its links are followed as they would be after
/// booting that root, so that none leads out into the running system.
pub fn locate(root: Option<&Path>, path: &Path) -> PathBuf {
    root.map_or_else(|| path.into(), |root| follow(root, path))
}

/// Unlike `canonicalize`, this allows the end of the path to be missing.
fn follow(root: &Path, path: &Path) -> PathBuf {
    fn walk(root: &Path, inside: &mut PathBuf, path: &Path, links: &mut u8) {
        for part in path.components() {
            match part {
                Component::RootDir => inside.clear(),
                Component::ParentDir => drop(inside.pop()),
                Component::Normal(name) => match fs::read_link(root.join(&*inside).join(name)) {
                    Ok(target) if *links < MAX_LINKS => {
                        *links += 1;
                        walk(root, inside, &target, links);
                    }
                    _ => inside.push(name),
                },
                Component::CurDir | Component::Prefix(_) => {}
            }
        }
    }
    let mut inside = PathBuf::new();
    walk(root, &mut inside, path, &mut 0);
    root.join(inside)
}

/// The file itself, for a path that may be relative or a link.
pub fn real_path(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
    follow(Path::new("/"), &absolute)
}

pub fn failure(verb: &str, path: &Path, error: &io::Error) -> anyhow::Error {
    let is_root = nix::unistd::geteuid().is_root();
    let hint = match error.kind() {
        ErrorKind::PermissionDenied if !is_root => "; run this as root, with sudo",
        ErrorKind::ResourceBusy => {
            "; a file that is a mount point cannot be replaced, so mount its folder instead"
        }
        _ => "",
    };
    anyhow!("cannot {verb} {}: {error}{hint}", path.display())
}

/// `None` if there is no such file.
pub fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    unless_missing(fs::read(path)).map_err(|error| failure("read", path, &error))
}

pub fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// What becomes of a file that is in the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existing {
    Keep,
    Replace,
}

impl Existing {
    pub fn forced(force: bool) -> Self {
        if force { Self::Replace } else { Self::Keep }
    }
}

/// A file that exists keeps its owner, mode and ACL, and a link to it stays a link.
pub fn write(path: &Path, contents: &[u8], mode_if_new: u32) -> Result<()> {
    let real = real_path(path);
    let give_rights = |file: &File| match unless_missing(fs::symlink_metadata(&real))? {
        Some(old) => copy_rights(&real, &old, file),
        None => file.set_permissions(Permissions::from_mode(mode_if_new)),
    };
    make_folder(real.parent().unwrap_or(&real))
        .and_then(|()| write_atomically(&real, contents, Existing::Replace, give_rights))
        .map_err(|error| failure("write", path, &error))
}

/// Only its owner may read the new file, whatever the old one allowed.
pub fn write_private(path: &Path, contents: &[u8], existing: Existing) -> Result<()> {
    write_atomically(&real_path(path), contents, existing, |_| Ok(()))
        .map_err(|error| failure("write", path, &error))
}

fn copy_rights(path: &Path, old: &fs::Metadata, new: &File) -> io::Result<()> {
    if !old.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    fchown(new, Some(old.uid()), Some(old.gid()))?;
    // Not every file system has them.
    for name in xattr::list(path).into_iter().flatten() {
        if let Some(value) = xattr::get(path, &name)? {
            new.set_xattr(&name, &value)?;
        }
    }
    new.set_permissions(old.permissions())
}

/// The new file has no name until it is complete, so a process that is killed leaves nothing behind.
/// On a file system that cannot do that, the next write of the same file clears away what was left.
fn write_atomically(
    path: &Path,
    contents: &[u8],
    existing: Existing,
    give_rights: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<()> {
    let folder = path.parent().ok_or(ErrorKind::IsADirectory)?;
    let mut hash = FnvHasher::default();
    path.file_name().hash(&mut hash);
    // pcscd reads every file in its folder but the hidden ones.
    let temporary = folder.join(format!(".ccid-bridge-{:016x}", hash.finish()));
    unless_missing(fs::remove_file(&temporary))?;
    let temporary = TempPath::try_from_path(temporary)?;

    // Nobody may open it before it has its mode: it may be about to hold a key.
    let mut options = File::options();
    options.write(true).mode(0o600);
    let unnamed = options
        .clone()
        .custom_flags(OFlag::O_TMPFILE.bits())
        .open(folder);
    let handle = |file: &File| PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    let (mut file, needs_name) = match unnamed {
        Ok(file) if handle(&file).exists() => (file, true),
        _ => (options.create_new(true).open(&temporary)?, false),
    };
    give_rights(&file)?;
    file.write_all(contents)?;
    file.sync_all()?;
    if needs_name {
        linkat(
            AT_FDCWD,
            &handle(&file),
            AT_FDCWD,
            &*temporary,
            AtFlags::AT_SYMLINK_FOLLOW,
        )?;
    }
    match existing {
        Existing::Replace => temporary.persist(path)?,
        Existing::Keep => temporary.persist_noclobber(path)?,
    }
    File::open(folder)?.sync_all()
}

/// Open to all whatever the umask: pcscd and the daemon run as users of their own.
fn make_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    folder.parent().map_or(Ok(()), make_folder)?;
    match fs::create_dir(folder) {
        Err(_) if folder.is_dir() => Ok(()),
        made => made.and_then(|()| fs::set_permissions(folder, Permissions::from_mode(EXECUTABLE))),
    }
}

/// For a file whose folder exists.
pub fn ensure_replaceable(path: &Path) -> Result<()> {
    let real = real_path(path);
    let allowed = eaccess(real.parent().unwrap_or(&real), AccessFlags::W_OK);
    allowed.map_err(|errno| failure("write", path, &errno.into()))
}

pub fn remove(path: &Path) -> Result<()> {
    let removed = unless_missing(fs::remove_file(path));
    removed
        .map(drop)
        .map_err(|error| failure("remove", path, &error))
}

/// Calls `on_wait` if another process has it. The lock is on the folder, since each write makes a new file.
pub(super) fn lock(path: &Path, on_wait: impl FnOnce(&Path)) -> Result<File> {
    let path = real_path(path);
    let folder = path.parent().unwrap_or(&path);
    let locked = make_folder(folder).and_then(|()| {
        let folder = File::open(folder)?;
        if folder.try_lock().is_err() {
            on_wait(&path);
            folder.lock()?;
        }
        Ok(folder)
    });
    locked.map_err(|error| failure("write in", folder, &error))
}
