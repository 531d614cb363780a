//! A machine for one test, with its own /etc, /usr, /var and /run, network and
//! processes. Commands run on it with no `--root`, and pcscd with no options.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use ccid_bridge::pcsc::private::find_pcscd;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::*;

pub const CONFIG: &str = "/etc/ccid-bridge/config.toml";
pub const COPY: &str = "/var/lib/ccid-bridge/applied.toml";
pub const READER_CONF: &str = "/etc/reader.conf.d/ccid-bridge";
pub const LIBRARY: &str = "/usr/lib/pcsc/drivers/serial/libccid_bridge.so";

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// On a machine: whether there are other users to be, as there are not when an
/// ordinary user is root in name only.
pub fn has_other_users() -> bool {
    read("/proc/self/uid_map").contains(&u32::MAX.to_string())
}

/// This program again under `unshare`, which starts a script with an empty folder and that command.
fn unshared(unshare: &[&str], folder: &Path) -> Command {
    let scratch = folder.join("scratch");
    fs::create_dir(&scratch).unwrap();
    let mut command = Background::command("unshare");
    command.args((!is_root()).then_some("--map-root-user"));
    command
        .args(unshare)
        .arg(scratch)
        .arg(std::env::current_exe().unwrap());
    // pcscd's socket and the configuration are where the system has them.
    let [own_folder, others @ ..] = environment_for(folder);
    for (variable, _) in others {
        command.env_remove(variable);
    }
    command.envs([own_folder]);
    command
}

/// This program again, on a machine with nothing of ours installed and no systemd.
pub fn bare_machine(folder: &Path) -> Command {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/machine.sh");
    let spaces = ["--mount", "--net", "--pid", "--kill-child", "--mount-proc"];
    unshared(&[&spaces[..], &[script]].concat(), folder)
}

fn rerun(place: impl FnOnce(&Path) -> Command, test: impl FnOnce()) {
    if is_isolated() {
        return test();
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let folder = public_folder();
    let arguments = [&name, "--exact", "--nocapture", "--include-ignored"];
    let output = run(place(folder.path()).args(arguments));
    assert!(output.contains("1 passed"), "{output}");
}

pub fn on_a_bare_machine(test: impl FnOnce()) {
    rerun(bare_machine, test);
}

/// Runs the calling test on a machine that a real systemd has booted.
pub fn under_systemd(test: impl FnOnce()) {
    assert!(is_root(), "only root can boot a container");
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/boot.sh");
    let built = concat!(env!("BUILT"), "/..");
    rerun(
        |folder| unshared(&["--mount", "--net", script, built], folder),
        test,
    );
}

/// The same, with the driver library in place.
pub fn on_a_machine(test: impl FnOnce()) {
    on_a_bare_machine(|| {
        fs::copy(built_library(), LIBRARY).unwrap();
        test();
    });
}

/// The same under another name, for a file that has cases for root and for anyone.
pub use on_a_machine as with_other_users;

/// Makes each `fn case()` a test that runs through `$place`.
#[macro_export]
macro_rules! tests {
    ($place:ident: $($case:ident)+) => {
        $crate::tests!(@ $place $($case [])+);
    };
    (as root, $place:ident: $($case:ident)+) => {
        $crate::tests!(@ $place $($case [#[ignore = "needs root"]])+);
    };
    (@ $place:ident $($case:ident [$($attribute:tt)*])+) => {
        mod $place {$(
            #[test]
            $($attribute)*
            fn $case() {
                $crate::machine::$place(super::$case);
            }
        )+}
    };
}
pub use tests;

/// How a command ended.
#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let code = output.status.code().unwrap();
        Self {
            code,
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "\n{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn prints(self, result: &str) -> Self {
        assert!(
            self.stdout.contains(result),
            "no {result:?} in\n{}{}",
            self.stdout,
            self.stderr
        );
        self
    }

    #[track_caller]
    pub fn says(self, message: &str) -> Self {
        assert!(
            self.stderr.contains(message),
            "no {message:?} in\n{}{}",
            self.stderr,
            self.stdout
        );
        self
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// Runs `ccid-bridge` with the words of `line`.
pub fn bridge(line: &str) -> Ran {
    bridge_with(line, &[])
}

/// `more` are arguments that may hold spaces.
pub fn bridge_with(line: &str, more: &[&str]) -> Ran {
    Ran::of(program(&Vec::from_iter(line.split_whitespace())).args(more))
}

/// Runs a script that must succeed, and returns its output.
#[track_caller]
pub fn shell(script: &str) -> String {
    run(Command::new("sh").args(["-euc", script]))
}

pub fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

pub fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, contents).unwrap();
}

pub fn exists(path: impl AsRef<Path>) -> bool {
    path.as_ref().symlink_metadata().is_ok()
}

pub fn set_mode(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

pub fn mode(path: impl AsRef<Path>) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o7777
}

/// Puts a script in pcscd's place that only tells its version, as another build would.
pub fn pretend_pcscd(banner: &str) {
    let script = write_public("pcscd", format!("#!/bin/sh\ncat <<'END'\n{banner}\nEND\n"));
    set_mode(&script, 0o755);
    run(Command::new("mount")
        .arg("--bind")
        .arg(script)
        .arg(find_pcscd().unwrap()));
}

pub fn serial(name: &str) -> Coupler {
    Setup::in_pcscd(Link::binary()).coupler(name)
}

/// A port as udev leaves one: for root and the group dialout.
pub fn dialout_port(name: &str) -> Coupler {
    let coupler = serial(name);
    shell(&format!("chgrp dialout {0}; chmod 660 {0}", coupler.device));
    coupler
}

/// One property of a systemd unit.
pub fn property(unit: &str, name: &str) -> String {
    shell(&format!("systemctl show --value --property {name} {unit}"))
        .trim()
        .into()
}

pub fn network(name: &str) -> Coupler {
    Setup::in_pcscd(Link::tcp()).coupler(name)
}

/// A network coupler leaves the factory with Telnet on.
pub fn close_telnet(coupler: &Coupler) {
    coupler.with(|coupler, _| drop(coupler.panel().registers.insert(0x6E, vec![0x00])));
}

/// The pcscd and the daemon of a machine without systemd.
#[derive(Debug)]
pub struct Services {
    pub pcscd: Background,
    pub daemon: Option<Background>,
}

/// A command that has to obey file modes, as if it were not root's.
pub fn powerless(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Background::command("setpriv");
    command
        .args(["--bounding-set=-all", "--inh-caps=-all"])
        .arg(program);
    command
}

/// Returns once it serves clients.
pub fn start_pcscd() -> Background {
    start_pcscd_with(&[])
}

pub fn start_pcscd_with(environment: &[(&str, &str)]) -> Background {
    let help = run(Command::new(find_pcscd().unwrap()).arg("--help"));
    let mut command = powerless(find_pcscd().unwrap());
    command.arg("--foreground");
    command.envs(environment.iter().copied());
    command.args(
        help.contains("--disable-polkit")
            .then_some("--disable-polkit"),
    );
    shell("rm -rf /run/pcscd");
    let mut pcscd = Background::spawn("pcscd", &mut command);
    eventually("pcscd serves", || {
        assert!(pcscd.is_running(), "pcscd did not start");
        pcsc::Context::establish(pcsc::Scope::System).is_ok()
    });
    pcscd
}

pub fn start_daemon(program: &str) -> Background {
    let _ = fs::remove_file(folder().join("daemon.log"));
    let daemon = Background::spawn("daemon", powerless(program).arg("serve"));
    eventually("the daemon is ready", || {
        daemon.log().contains("readers served")
    });
    daemon
}

impl Services {
    /// Writes and applies the configuration, then starts what it needs.
    pub fn start(config: &str) -> Self {
        write(CONFIG, config);
        bridge("apply").exits(0);
        let daemon = config
            .contains("daemon = true")
            .then(|| start_daemon(PROGRAM));
        Self {
            pcscd: start_pcscd(),
            daemon,
        }
    }

    pub fn stop(mut self) {
        self.pcscd.stop(Signal::SIGTERM);
        self.daemon.map(|mut daemon| daemon.stop(Signal::SIGTERM));
    }
}

/// A change is known to be later than pcscd's start only if it is some ticks later.
pub fn let_the_clock_tick() {
    std::thread::sleep(std::time::Duration::from_millis(200));
}

/// Puts a card on the coupler and reads its UID through pcscd.
#[track_caller]
pub fn assert_reads_a_card(coupler: &Coupler, label: &str) {
    let uid = coupler.order("insert");
    let client = Client::new(label, 0);
    // For a moment pcscd may still show the card that this one replaces.
    eventually("the new card answers", || {
        let reply = client
            .try_connect()
            .and_then(|card| card.send(&hex("FF CA 00 00 00")));
        reply == Ok(hex(&format!("{uid} 9000")))
    });
}

/// The reader's entry in `status --json`, once its link is in this state.
#[track_caller]
pub fn await_link(name: &str, link: &str) -> Value {
    let mut reader = Value::Null;
    eventually(&format!("the link of {name} is {link}"), || {
        reader = bridge(&format!("status --json {name}")).json()["readers"][0].take();
        reader["link"] == link
    });
    reader
}

/// Another program, which keeps open the port or `/dev/tcp/HOST/PORT` under this name.
pub fn hold(path: &str, name: &str) -> Background {
    let program = folder().join(name);
    std::os::unix::fs::symlink("/bin/sleep", &program).unwrap();
    let mut command = Background::command("bash");
    command
        .args(["-c", "exec 3<>\"$0\" \"$1\" 600", path])
        .arg(program);
    let holder = Background::spawn(name, &mut command);
    let comm = format!("/proc/{}/comm", holder.pid());
    eventually("the holder runs", || read(&comm).trim() == name);
    holder
}
