//! Runs the user's command so that nothing that it starts outlives the run.
//!
//! ```text
//! simulate ── keeper ── launcher, which becomes the command ── …
//! ```
//!
//! All are in the caller's process group, so the terminal and job control work as usual.
//! `simulate` and the keeper both adopt orphans, and whichever outlives the other clears up.
//! If both are killed at once, the kernel kills the command and pcscd.
//!
//! A signal does not say whether it was sent to one process or to its group. So `simulate`
//! reports each to the keeper, which passes it on unless it has had the same one itself: then
//! it was the group's, and the command has it already. The kernel signals a group's newest
//! process first, so the keeper's copy is there before the report.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::signal::{SigSet, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::{Pid, getpgid, getpgrp, getpid, getppid};
use serde::{Deserialize, Serialize};

use crate::cli::child_signal;
use crate::cli::terminal::note;

/// Makes this program the keeper or the launcher. It holds a `Role`.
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

#[derive(Serialize, Deserialize)]
struct Role {
    parent: i32,
    /// The parent's descriptor for the pipe of its reports. Only the keeper has one.
    reports: Option<i32>,
    /// Whether the caller ignores SIGCHLD, as the command then must.
    ignores_children: bool,
}

/// A signal's number and the id of its sender.
type Report = [[u8; 4]; 2];

impl Role {
    fn command(
        reports: Option<i32>,
        ignores_children: bool,
        command: &[OsString],
    ) -> Result<Command> {
        let role = Self {
            parent: getpid().as_raw(),
            reports,
            ignores_children,
        };
        let mut child = Command::new(std::env::current_exe()?);
        child.arg0("keeper").args(command);
        child.env(ROLE_VARIABLE, serde_json::to_string(&role)?);
        Ok(child)
    }
}

/// Starts the child, whose orphans become ours. Our signals come to the inbox that it returns.
fn start(command: &mut Command) -> Result<(Child, SignalFd)> {
    prctl::set_child_subreaper(true)?;
    let inbox = SignalFd::with_flags(&signals(), SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK)?;
    let child = command.spawn().context("cannot run this program again")?;
    Ok((child, inbox))
}

fn take_signals(inbox: &SignalFd) -> Result<Vec<Report>> {
    let mut reports = Vec::new();
    while let Some(info) = inbox.read_signal()? {
        if info.ssi_signo.cast_signed() != Signal::SIGCHLD as i32 {
            reports.push([info.ssi_signo, info.ssi_pid].map(u32::to_ne_bytes));
        }
    }
    Ok(reports)
}

fn await_input<const N: usize>(sources: [BorrowedFd; N]) {
    let mut sources = sources.map(|source| PollFd::new(source, PollFlags::POLLIN));
    let _ = poll(&mut sources, PollTimeout::NONE);
}

/// Returns when the command and all that it started have ended, unless the keeper was killed.
pub fn run(
    command: &[OsString],
    environment: Vec<(String, OsString)>,
    ignores_children: bool,
) -> Result<ExitStatus> {
    let (keepers_end, mut reports) = io::pipe()?;
    let mut keeper = Role::command(Some(keepers_end.as_raw_fd()), ignores_children, command)?;
    let (mut keeper, inbox) = start(keeper.envs(environment))?;
    loop {
        for report in take_signals(&inbox)? {
            reports.write_all(report.as_flattened())?;
        }
        if let Some(status) = keeper.try_wait()? {
            return Ok(status);
        }
        await_input([inbox.as_fd()]);
    }
}

/// Does not return if this process is the keeper or the launcher.
pub fn play_any_role() {
    let role = std::env::var(ROLE_VARIABLE).unwrap_or_default();
    let Ok(role) = serde_json::from_str::<Role>(&role) else {
        return;
    };
    let command: Vec<OsString> = std::env::args_os().skip(1).collect();
    let Some(reports) = role.reports else {
        launch(&role, &command);
    };
    let status = keep(&role, reports, &command);
    clear_up(&[]);
    match status {
        Ok(Some(status)) => end_as(status),
        Ok(None) => {}
        Err(error) => note(format_args!("{error:#}")),
    }
    std::process::exit(1)
}

/// Passes signals on. It returns the command's status, or none if `simulate` has gone first.
fn keep(role: &Role, reports: i32, command: &[OsString]) -> Result<Option<ExitStatus>> {
    // Under our name, `pkill ccid-bridge` would look like a signal to the group.
    prctl::set_name(c"keeper")?;
    let mut reports = File::options()
        .read(true)
        .custom_flags(nix::libc::O_NONBLOCK)
        .open(format!("/proc/{}/fd/{reports}", role.parent))
        .context("the simulator has gone")?;
    let (mut child, inbox) = start(&mut Role::command(None, role.ignores_children, command)?)?;
    let pid = Pid::from_raw(child.id().cast_signed());
    // These may have come before the command was there.
    take_signals(&inbox)?;
    let mut own_signals = BTreeSet::new();
    loop {
        let mut report = Report::default();
        let read = reports.read(report.as_flattened_mut());
        own_signals.extend(take_signals(&inbox)?);
        match read {
            Ok(0) => return Ok(None),
            Ok(_) => {
                let was_the_groups = own_signals.remove(&report);
                if !was_the_groups || getpgid(Some(pid)) != Ok(getpgrp()) {
                    let _ = kill(pid, Signal::try_from(i32::from_ne_bytes(report[0]))?);
                }
            }
            Err(error) => ensure!(error.kind() == ErrorKind::WouldBlock, error),
        }
        if let Some(status) = child.try_wait()? {
            return Ok(Some(status));
        }
        for adopted in children().into_iter().filter(|child| *child != pid) {
            let _ = waitpid(adopted, Some(WaitPidFlag::WNOHANG));
        }
        await_input([inbox.as_fd(), reports.as_fd()]);
    }
}

/// Becomes the command.
fn launch(role: &Role, command: &[OsString]) -> ! {
    let is_tied =
        prctl::set_pdeathsig(Signal::SIGKILL).is_ok() && getppid().as_raw() == role.parent;
    let Some((program, arguments)) = command.split_first().filter(|_| is_tied) else {
        std::process::exit(1);
    };
    child_signal::set_ignored(role.ignores_children);
    let _ = signals().thread_unblock();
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
