//! A real pcscd of our own, for `simulate`, the demo, the tests and the benchmark. It
//! needs no root and leaves the system's pcscd alone: it gets its socket the way systemd
//! would pass it, and `confine.c` keeps it from /run/pcscd and from USB readers.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub use crate::reader::control_socket::{DRIVER_SOCKET_VARIABLE, SOCKET_VARIABLE};
pub use crate::sim::Alias;

/// A user and a group with no rights.
pub const NOBODY: u32 = 65534;
/// `confine.c` as a library.
pub const CONFINEMENT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/confine.so"));

#[derive(Clone, Debug)]
pub struct Launch {
    /// A reader.conf file, or a folder of them.
    pub reader_conf: PathBuf,
    /// A file that holds `CONFINEMENT`.
    pub confinement: PathBuf,
    pub log: PathBuf,
    pub environment: Vec<(OsString, OsString)>,
    /// More arguments for pcscd, such as `--info`.
    pub arguments: Vec<String>,
    /// The user and group that it runs as, if not ours. Only root can choose.
    pub user: Option<u32>,
}

/// Killed when it is dropped, or when the thread that started it ends.
#[derive(Debug)]
pub struct PrivatePcscd {
    child: Child,
    log: PathBuf,
    socket: SocketAddr,
}

/// Where libpcsclite looks for pcscd, in this process and those that it starts. The driver in
/// that pcscd gets a control socket of its own too.
///
/// Call it first of all. Only a new program can safely be given an environment, so this one
/// starts over, with the same process id, and then gets the same descriptor here.
pub fn own_socket() -> io::Result<Alias> {
    if fs::read_link("/proc/self").ok() != Some(std::process::id().to_string().into()) {
        return Err(io::Error::other(
            "this needs /proc, mounted for its own PID namespace",
        ));
    }
    let socket = Alias::blank()?;
    if std::env::var_os(SOCKET_VARIABLE) == Some(socket.path().into()) {
        return Ok(socket);
    }
    let mut again = Command::new(std::env::current_exe()?);
    again.args(std::env::args_os().skip(1));
    again.env(SOCKET_VARIABLE, socket.path());
    // An abstract socket leaves no file behind. Process ids repeat across namespaces, so its name
    // is random.
    let unique = getrandom::u64().map_err(io::Error::other)?;
    again.env(
        DRIVER_SOCKET_VARIABLE,
        format!("@ccid-bridge/{unique:016x}"),
    );
    Err(again.exec())
}

/// Users' paths often lack sbin.
pub fn find_pcscd() -> io::Result<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders =
        std::env::split_paths(&path).chain(["/usr/sbin".into(), "/usr/local/sbin".into()]);
    let found = folders
        .map(|folder| folder.join("pcscd"))
        .find(|path| path.is_file());
    found.ok_or_else(|| io::Error::other("pcscd is not installed; on Debian: apt install pcscd"))
}

pub const NO_POLKIT: &str = "--disable-polkit";

fn prints_word(pcscd: &Path, option: &str, word: &str) -> bool {
    let output = Command::new(pcscd).arg(option).output();
    output.is_ok_and(|output| {
        let text = String::from_utf8_lossy(&output.stdout);
        text.split_whitespace().any(|printed| printed == word)
    })
}

/// Only the list of features tells. From 2.0, the help names `NO_POLKIT` in every build.
pub fn is_built_with_polkit(pcscd: &Path) -> bool {
    prints_word(pcscd, "--version", "polkit")
}

impl Launch {
    /// Clients may connect at once; they wait until pcscd has opened its readers.
    pub fn start(&self, listener: UnixListener) -> io::Result<PrivatePcscd> {
        let (pcscd, socket) = (find_pcscd()?, listener.local_addr()?);
        let knows_no_polkit = prints_word(&pcscd, "--help", NO_POLKIT);
        let log = File::options().create(true).append(true).open(&self.log)?;

        let mut command = Command::new("setpriv");
        command.arg("--pdeathsig=KILL");
        // They are meant for the machine's pcscd, and would hide or rename our readers.
        for (name, _) in std::env::vars_os() {
            if name.as_encoded_bytes().starts_with(b"PCSCLITE_FILTER_") {
                command.env_remove(name);
            }
        }
        if let Some(id) = self.user {
            command.args([format!("--reuid={id}"), format!("--regid={id}")]);
            command.arg("--clear-groups");
        }
        // The shell knows the pid, and whether we were killed before setpriv's request.
        // It also moves the socket from standard input to descriptor 3.
        let script = format!(
            "[ $PPID = {} ] && LISTEN_PID=$$ LISTEN_FDS=1 LD_PRELOAD=\"$LD_PRELOAD $0\" \
             exec \"$@\" 3<&0 </dev/null",
            std::process::id()
        );
        command
            .args(["sh", "-c", &script])
            .arg(&self.confinement)
            .arg(pcscd)
            .args(["--foreground", "--config"])
            .arg(&self.reader_conf)
            .args(knows_no_polkit.then_some(NO_POLKIT))
            .args(&self.arguments)
            // A folder with no drivers: USB readers are the system pcscd's.
            .env("PCSCLITE_HP_DROPDIR", "/proc/self/task")
            .envs(self.environment.iter().cloned())
            // Ctrl-C is for its clients, which may have more to say before they end.
            .process_group(0)
            .stdin(OwnedFd::from(listener))
            .stdout(log.try_clone()?)
            .stderr(log);
        let child = command.spawn().map_err(|error| {
            io::Error::other(format!(
                "cannot run setpriv, of the package util-linux: {error}"
            ))
        })?;
        let log = self.log.clone();
        Ok(PrivatePcscd { child, log, socket })
    }
}

impl PrivatePcscd {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// On SIGINT pcscd closes its readers; on SIGTERM it just exits.
    pub fn stop(&mut self, signal: Signal) -> io::Result<ExitStatus> {
        if self.is_running() {
            kill(Pid::from_raw(self.pid().cast_signed()), signal)?;
        }
        // On a busy machine pcscd's main loop can miss SIGINT until the next client calls.
        while signal == Signal::SIGINT && self.is_running() {
            std::thread::sleep(std::time::Duration::from_millis(100));
            let _ = UnixStream::connect_addr(&self.socket);
        }
        self.child.wait()
    }
}

impl Drop for PrivatePcscd {
    fn drop(&mut self) {
        let _ = self.stop(Signal::SIGKILL);
    }
}
