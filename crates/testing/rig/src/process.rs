//! Processes and files for one test.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};

use ccid_bridge::pcsc::private::{DRIVER_SOCKET_VARIABLE, SOCKET_VARIABLE};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub const PROGRAM: &str = concat!(env!("BUILT"), "/ccid-bridge");
const FOLDER_VARIABLE: &str = "CCID_BRIDGE_TEST_FOLDER";

/// Runs the calling test in a process of its own, with a fresh `folder()`.
/// libpcsclite talks to one pcscd per process, which the environment names.
pub fn isolated(test: impl FnOnce()) {
    if is_isolated() {
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let folder = public_folder();
    // A test that hangs must fail, not stop the run.
    let output = Command::new("timeout")
        .args(["--foreground", "--verbose", "--signal=KILL", "240"])
        .arg(std::env::current_exe().unwrap())
        .args([&name, "--exact", "--nocapture", "--include-ignored"])
        .envs(environment_for(folder.path()))
        .output()
        .unwrap();
    let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
    assert!(
        output.status.success() && stdout.contains("1 passed"),
        "{stdout}{stderr}"
    );
}

/// A temporary folder that a pcscd under another user can read.
pub fn public_folder() -> tempfile::TempDir {
    let folder = tempfile::Builder::new()
        .prefix("ccid-bridge-")
        .tempdir()
        .unwrap();
    fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    folder
}

pub fn socket_in(folder: &Path) -> PathBuf {
    folder.join("pcscd.comm")
}

/// What a process needs to use the rig in `folder`.
pub fn environment_for(folder: &Path) -> [(&'static str, PathBuf); 5] {
    [
        (FOLDER_VARIABLE, folder.into()),
        (SOCKET_VARIABLE, socket_in(folder)),
        (DRIVER_SOCKET_VARIABLE, folder.join("pcscd/status")),
        ("STATE_DIRECTORY", folder.join("state")),
        (
            ccid_bridge::config::PATH_VARIABLE,
            folder.join("config.toml"),
        ),
    ]
}

pub fn is_isolated() -> bool {
    std::env::var_os(FOLDER_VARIABLE).is_some()
}

/// `isolated` for a program with its own `main`: returns only in the new process.
pub fn isolate_program(environment: &[(&str, OsString)]) {
    if !is_isolated() {
        let folder = public_folder();
        let mut command = Command::new(std::env::current_exe().unwrap());
        let status = command
            .args(std::env::args_os().skip(1))
            .envs(environment_for(folder.path()))
            .envs(environment.iter().cloned())
            .status();
        drop(folder);
        std::process::exit(status.unwrap().code().unwrap_or(1));
    }
}

/// For a `--pcscd` option.
pub fn folder_with_pcscd(path: &str) -> Result<PathBuf, String> {
    let folder = fs::canonicalize(path).map_err(|error| error.to_string())?;
    match ["pcscd", "libpcsclite.so.1"]
        .into_iter()
        .find(|file| !folder.join(file).exists())
    {
        Some(file) => Err(format!("it has no {file}")),
        None => Ok(folder),
    }
}

/// What makes a process find the programs and libraries in `folder` first.
pub fn preferring(folder: PathBuf) -> Vec<(&'static str, OsString)> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let path = std::iter::once(folder.clone()).chain(std::env::split_paths(&path));
    let path = std::env::join_paths(path).unwrap();
    vec![("PATH", path), ("LD_LIBRARY_PATH", folder.into())]
}

/// The isolated test's own folder.
pub fn folder() -> PathBuf {
    std::env::var_os(FOLDER_VARIABLE)
        .expect("wrap the test in isolated()")
        .into()
}

/// Writes a file that any user can read into `folder()`.
pub fn write_public(name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
    let path = folder().join(name);
    fs::write(&path, contents).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    path
}

/// The driver library that the program carries.
pub fn built_library() -> PathBuf {
    Path::new(PROGRAM).with_file_name("libccid_bridge.so")
}

/// Compiles a C file into a shared library in `folder()`.
pub fn compile_library(name: &str, source: &str, flags: &[&str]) -> PathBuf {
    let (source, library) = (
        write_public(&format!("{name}.c"), source),
        write_public(name, ""),
    );
    let mut cc = Command::new("cc");
    cc.args([
        "-shared", "-fPIC", "-O2", "-Wall", "-Wextra", "-Werror", "-o",
    ]);
    run(cc.arg(&library).arg(source).args(flags));
    fs::set_permissions(&library, Permissions::from_mode(0o755)).unwrap();
    library
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

/// `ccid-bridge` with these arguments.
pub fn program(arguments: &[&str]) -> Command {
    let mut command = Command::new(PROGRAM);
    command.args(arguments);
    command
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let Output {
        status,
        stdout,
        stderr,
    } = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(
        status.success(),
        "{command:?}: {status}\n{}{}",
        text(&stdout),
        text(&stderr)
    );
    text(&stdout)
}

/// A process in the background, which does not outlive the test.
#[derive(Debug)]
pub struct Background {
    child: Child,
    log: PathBuf,
}

impl Background {
    /// A command that the kernel kills when the test's thread ends.
    pub fn command(program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command
            .arg("--pdeathsig=KILL")
            .arg(program)
            .stdin(Stdio::null());
        command
    }

    /// Both of its outputs go to `NAME.log` in `folder()`.
    pub fn spawn(name: &str, command: &mut Command) -> Self {
        let log = folder().join(format!("{name}.log"));
        let file = fs::File::options()
            .create(true)
            .append(true)
            .open(&log)
            .unwrap();
        let child = command
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn()
            .unwrap();
        Self { child, log }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        text(&fs::read(&self.log).unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        super::eventually("the process ends", || !self.is_running());
        self.child.wait().unwrap()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!("--- {}\n{}", self.log.display(), self.log());
        }
    }
}

/// How many entries `/proc/PID/WHAT` has, such as `task` or `fd`.
pub fn count_in_proc(pid: u32, what: &str) -> usize {
    fs::read_dir(format!("/proc/{pid}/{what}")).unwrap().count()
}

/// Without the log's one thread, which is there only while lines wait for it.
pub fn lasting_threads(pid: u32) -> usize {
    count_in_proc(pid, "task") - threads_named(pid, "ccid-bridge-log").len().min(1)
}

/// The ids of a process's threads whose names begin like this.
pub fn threads_named(pid: u32, start: &str) -> Vec<u32> {
    let tasks = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let is_named = |task: &fs::DirEntry| {
        fs::read_to_string(task.path().join("comm")).is_ok_and(|name| name.starts_with(start))
    };
    let ids = tasks.filter(is_named).map(|task| task.file_name());
    ids.map(|id| id.to_str().unwrap().parse().unwrap())
        .collect()
}

/// The first number on a line of a file in `/proc/PID`, such as `status` and `VmRSS`.
pub fn figure_in_proc(pid: u32, file: &str, name: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
    let line = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
        .unwrap();
    line.split_whitespace().next().unwrap().parse().unwrap()
}
