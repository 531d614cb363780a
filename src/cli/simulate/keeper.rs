//! Runs the user's command so that nothing that it starts outlives the run.
//!
//! ```text
//! simulate ── keeper ── launcher, which becomes the command ── …
//! ```
//!
//! All are in the caller's process group, so the terminal and job control work as usual.
//! `simulate` and the keeper both adopt orphans and pass signals down, and whichever outlives
//! the other clears up. If both are killed at once, the kernel kills the command and pcscd.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::{Pid, getpid, getppid};

use crate::cli::terminal::note;

/// Makes this program the keeper or the launcher: the role, and the parent's id.
const ROLE_VARIABLE: &str = "CCID_BRIDGE_ROLE";
/// Between SIGTERM and SIGKILL for what the command has left running.
const GRACE: Duration = Duration::from_secs(1);

/// They must be blocked in every thread. Unlike handlers, that keeps what `nohup` has set.
pub fn signals() -> SigSet {
    use Signal::*;
    SigSet::from_iter([
        SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGCHLD,
    ])
}

fn in_role(role: &str, command: &[OsString]) -> Result<Command> {
    let mut child = Command::new(std::env::current_exe()?);
    child.args(["simulate", "--"]).args(command);
    child.env(ROLE_VARIABLE, format!("{role} {}", getpid()));
    Ok(child)
}

/// Returns when the command and all that it started have ended, unless the keeper was killed.
pub fn run(command: &[OsString], environment: Vec<(String, OsString)>) -> Result<ExitStatus> {
    supervise(in_role("keeper", command)?.envs(environment), |_| Ok(()))
}

/// Does not return if this process is the keeper or the launcher.
pub fn play_any_role(command: &[OsString]) -> Result<()> {
    let role = std::env::var(ROLE_VARIABLE).unwrap_or_default();
    let (Some((role, parent)), [program, arguments @ ..]) = (role.split_once(' '), command) else {
        return Ok(());
    };
    let is_orphan = || getppid().to_string() != parent;
    let is_keeper = role == "keeper";
    prctl::set_pdeathsig(if is_keeper {
        Signal::SIGCHLD
    } else {
        Signal::SIGKILL
    })?;
    if is_orphan() {
        std::process::exit(1);
    }
    if is_keeper {
        let status = supervise(&mut in_role("launcher", command)?, |command| {
            ensure!(!is_orphan(), "the simulator has gone");
            for adopted in children().into_iter().filter(|it| *it != command) {
                let _ = waitpid(adopted, Some(WaitPidFlag::WNOHANG));
            }
            Ok(())
        });
        clear_up(&[]);
        match status {
            Err(_) if is_orphan() => std::process::exit(1),
            status => end_as(status?),
        }
    }
    signals().thread_unblock()?;
    let mut command = Command::new(program);
    let error = command.args(arguments).env_remove(ROLE_VARIABLE).exec();
    note(format_args!("cannot run {}: {error}", program.display()));
    // As a shell would.
    std::process::exit(if error.kind() == ErrorKind::NotFound {
        127
    } else {
        126
    })
}

/// Passes signals on until the child ends, or `on_wake` fails.
fn supervise(command: &mut Command, on_wake: impl Fn(Pid) -> Result<()>) -> Result<ExitStatus> {
    prctl::set_child_subreaper(true)?;
    let inbox = SignalFd::with_flags(&signals(), SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
    let mut child = command.spawn().context("cannot run this program again")?;
    let (pid, mut child_is_new) = (Pid::from_raw(child.id().cast_signed()), true);
    loop {
        while let Some(info) = inbox.read_signal()? {
            let signal = Signal::try_from(info.ssi_signo.cast_signed())?;
            // The terminal sends its keys' signals to the whole group.
            let is_typed = info.ssi_code == nix::libc::SI_KERNEL
                && matches!(signal, Signal::SIGINT | Signal::SIGQUIT);
            if signal != Signal::SIGCHLD && (child_is_new || !is_typed) {
                let _ = kill(pid, signal);
            }
        }
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        on_wake(pid)?;
        child_is_new = false;
        let _ = poll(
            &mut [PollFd::new(inbox.as_fd(), PollFlags::POLLIN)],
            PollTimeout::NONE,
        );
    }
}

pub fn children() -> Vec<Pid> {
    // This spares most searches.
    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    if waitid(Id::All, peek) == Err(Errno::ECHILD) {
        return Vec::new();
    }
    let all = procfs::process::all_processes().into_iter().flatten();
    let stats = all.filter_map(|process| process.ok()?.stat().ok());
    let ours = stats.filter(|stat| stat.ppid == getpid().as_raw());
    ours.map(|stat| Pid::from_raw(stat.pid)).collect()
}

/// Ends every descendant, save the `spared` and those that have become another user's.
pub fn clear_up(spared: &[Pid]) {
    let (end, mut warned) = (Instant::now() + GRACE, BTreeSet::new());
    loop {
        let is_late = Instant::now() > end;
        let mut reached = 0;
        for child in children().into_iter().filter(|it| !spared.contains(it)) {
            let signal = match is_late {
                true => Some(Signal::SIGKILL),
                false => warned.insert(child).then_some(Signal::SIGTERM),
            };
            reached += usize::from(kill(child, signal).is_ok());
            let _ = waitpid(child, Some(WaitPidFlag::WNOHANG));
        }
        if reached == 0 {
            return;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// By the same signal too, so that a shell's loop ends on Ctrl-C.
pub fn end_as(status: ExitStatus) -> ! {
    if let Some(Ok(signal)) = status.signal().map(Signal::try_from) {
        // A core file of ours could overwrite the command's.
        let _ = prctl::set_dumpable(false);
        let _ = (raise(signal), SigSet::from(signal).thread_unblock());
    }
    std::process::exit(status.code().unwrap_or(128 + status.signal().unwrap_or(0)))
}
