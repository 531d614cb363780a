//! What the installed pcscd was built with, and whether the running one is behind.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::systemd::PCSCD_SERVICE;
use crate::control;
use crate::pcsc::private::{NO_POLKIT, find_pcscd, is_built_with_polkit};
use crate::reader::control_socket;
use nix::libc::EPROTOTYPE;
use nix::time::ClockId;
use procfs::net::{UnixNetEntry, UnixState::UNCONNECTED};
use procfs::process::Process;

/// PCSCLITE_MAX_READERS_CONTEXTS, which counts slots.
const USUAL_SLOT_LIMIT: usize = 16;
const FIRST_WITHOUT_LIMIT: (u32, u32) = (2, 5);
const FIRST_UNPRIVILEGED: (u32, u32) = (2, 4);
/// The kernel gives a process's start and a file's time only to a clock tick each.
const CLOCK_SLACK: Duration = Duration::from_millis(20);
/// libpcsclite would wait for ever.
const PCSCD_LIMIT: Duration = Duration::from_secs(10);
/// What pcscd appends to a label: " 00 00".
const NUMBERS_LEN: usize = 6;

#[derive(Debug)]
pub struct Pcscd {
    /// Major and minor; `None` if pcscd is not installed.
    version: Option<(u32, u32)>,
    pub drivers: PathBuf,
    pub reader_confs: PathBuf,
    pub slot_limit: Option<usize>,
    pid_file: PathBuf,
}

fn output(program: impl AsRef<OsStr>, arguments: &[&str]) -> Option<String> {
    let output = Command::new(program).args(arguments).output().ok()?;
    let text = String::from_utf8_lossy(&output.stdout);
    Some(text.trim().to_owned()).filter(|text| output.status.success() && !text.is_empty())
}

/// Whether pcscd runs where the driver's socket cannot be reached,
/// as when a container is given only pcscd's own socket.
pub fn is_out_of_sight() -> bool {
    let socket = control_socket::pcscd_socket();
    let id = |path: &Path| fs::metadata(path).map(|it| (it.dev(), it.ino())).ok();
    // This lists the sockets of our own namespace. Among them, under pcscd's
    // path, is pcscd's end of each connection that was made from here.
    let is_foreign = |sockets: Vec<UnixNetEntry>| {
        let listeners = sockets.iter().filter(|it| it.state == UNCONNECTED);
        let mut paths = listeners.filter_map(|it| it.path.as_deref());
        !paths.any(|path| id(path) == id(&socket))
    };
    !control::is_driver_in_sight() && is_listening() && procfs::net::unix().is_ok_and(is_foreign)
}

/// Whether pcscd, or systemd on its behalf, has the socket that applications call.
pub fn is_listening() -> bool {
    // A call of the wrong type shows that, and does not make systemd start pcscd.
    let call = || UnixDatagram::unbound()?.connect(control_socket::pcscd_socket());
    call().is_err_and(|error| error.raw_os_error() == Some(EPROTOTYPE))
}

/// Whether systemd is forbidden to start pcscd.
pub fn is_masked() -> bool {
    let question = ["show", "--value", "--property=LoadState", PCSCD_SERVICE];
    output("systemctl", &question).is_some_and(|state| state == "masked")
}

/// Like any application, this makes systemd start pcscd.
pub fn listed_labels() -> Result<Vec<String>, pcsc::Error> {
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        let context = pcsc::Context::establish(pcsc::Scope::System);
        sender.send(context.and_then(|context| context.list_readers_owned()))
    });
    let names = receiver
        .recv_timeout(PCSCD_LIMIT)
        .unwrap_or(Err(pcsc::Error::Timeout))?;
    let labels = names.iter().map(|name| {
        let name = name.as_bytes();
        String::from_utf8_lossy(&name[..name.len().saturating_sub(NUMBERS_LEN)]).into()
    });
    Ok(labels.collect())
}

impl Pcscd {
    /// Asks pcscd or, where a package is being built without it, pkg-config.
    pub fn find() -> Self {
        let banner = find_pcscd().ok().and_then(|it| output(it, &["--version"]));
        let banner = banner.unwrap_or_default();
        let after = |key: &str| banner.split_once(key)?.1.split_whitespace().next();
        let folder = |key: &str, variable: &str, usual: &str| -> PathBuf {
            let asked = || output("pkg-config", &["--variable", variable, "libpcsclite"]);
            let found = after(key).map(str::to_owned).or_else(asked);
            found.as_deref().unwrap_or(usual).into()
        };
        let version = after("pcsc-lite version").and_then(|version| {
            let mut numbers = version.split('.').map(str::parse);
            Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
        });
        let limit = after("PCSCLITE_MAX_READERS_CONTEXTS:").and_then(|it| it.parse().ok());
        Self {
            version,
            drivers: folder("usbdropdir=", "usbdropdir", "/usr/lib/pcsc/drivers"),
            // Some versions say "configdir", others "serialconfdir".
            reader_confs: after(" configdir=").map_or_else(
                || folder("serialconfdir=", "serialconfdir", "/etc/reader.conf.d"),
                PathBuf::from,
            ),
            slot_limit: (version < Some(FIRST_WITHOUT_LIMIT))
                .then(|| limit.unwrap_or(USUAL_SLOT_LIMIT)),
            pid_file: Path::new(after("ipcdir=").unwrap_or("/run/pcscd")).join("pcscd.pid"),
        }
    }

    pub fn is_installed(&self) -> bool {
        self.version.is_some()
    }

    /// Whether it admits only those whom polkit does.
    pub fn asks_polkit(&self) -> bool {
        let defaults = fs::read_to_string("/etc/default/pcscd").unwrap_or_default();
        let mut settings = defaults.lines().filter_map(|line| line.split('#').next());
        find_pcscd().is_ok_and(|pcscd| is_built_with_polkit(&pcscd))
            && !settings.any(|line| line.contains(NO_POLKIT))
    }

    /// Whether its systemd unit runs it as the user `pcscd`.
    pub fn is_unprivileged(&self) -> bool {
        self.version >= Some(FIRST_UNPRIVILEGED)
    }

    /// Whether the system's pcscd runs, and started before `file` last changed.
    pub fn started_before(&self, file: &Path) -> bool {
        // Not the modification time, which a package sets to that of its build.
        let changed = fs::metadata(file).ok().and_then(|file| {
            let (seconds, nanos) = (file.ctime().try_into(), file.ctime_nsec().try_into());
            Some(UNIX_EPOCH + Duration::new(seconds.ok()?, nanos.ok()?))
        });
        self.started_before_time(changed)
    }

    pub fn started_before_time(&self, changed: Option<SystemTime>) -> bool {
        // A change in the future only shows that the clock has not been set yet.
        let changed = changed.filter(|changed| *changed <= SystemTime::now());
        (self.start().zip(changed)).is_some_and(|(start, changed)| start + CLOCK_SLACK < changed)
    }

    pub fn is_running(&self) -> bool {
        self.start().is_some()
    }

    fn start(&self) -> Option<SystemTime> {
        let pid = fs::read_to_string(&self.pid_file).ok()?;
        let pid = pid.trim_matches(['\n', '\0']).parse().ok()?;
        let stat = Process::new(pid).and_then(|it| it.stat()).ok();
        let ticks = stat.filter(|stat| stat.comm == "pcscd")?.starttime;
        let after_boot = Duration::from_millis(ticks * 1000 / procfs::ticks_per_second());
        let uptime = Duration::from(ClockId::CLOCK_BOOTTIME.now().ok()?);
        SystemTime::now().checked_sub(uptime.checked_sub(after_boot)?)
    }
}
