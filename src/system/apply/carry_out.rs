//! Takes the actions of a plan in order. A failure skips only the actions that depend on it.

use std::io::ErrorKind;

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use super::action::{Action, Obstacle};
use super::report::Report;
use super::{derived, settle};
use crate::config::Config;
use crate::control;
use crate::reader::control_socket::{InForce, Order, Outcome, Owner};
use crate::system::change::Change;
use crate::system::survey::{self, Side, Survey};
use crate::system::systemd::{PCSCD_SERVICE, PCSCD_SOCKET, Systemd, Verb};
use crate::system::{Host, files, keys, pcscd};

pub fn carry_out(host: &Host, config: &Config, plan: &[Action]) -> Report {
    let mut report = Report::default();
    let mut not_done: Vec<&Action> = Vec::new();
    let mut held_signals = Some(HeldSignals::new());
    for action in plan {
        if let Action::Verify { expected, .. } = action {
            // All that is left is to wait and to look, which the user may cut short.
            drop(held_signals.take());
            verify(host, config, expected, &mut report);
        } else if not_done.iter().any(|earlier| action.depends_on(earlier)) {
            not_done.push(action);
        } else if let Err(error) = take(host, config, action) {
            report.fail(host, error);
            not_done.push(action);
        } else {
            report.tell(host, action);
        }
    }
    report
}

fn take(host: &Host, config: &Config, action: &Action) -> Result<()> {
    let systemd = || Systemd::of(host).context("systemd is not running");
    match action {
        Action::Write {
            role,
            path,
            contents,
        } => derived::write(host, *role, path, contents),
        Action::Remove { path, .. } => files::remove(path),
        Action::GiveKey { path, uid } => keys::give(path, *uid),
        Action::Service(Verb::Restart, PCSCD_SERVICE) => restart_pcscd(systemd()?),
        Action::Service(verb, unit) => systemd()?.order(&[verb.word(), unit]),
        Action::RevivePcscd => {
            systemd()?.order(&["reset-failed", PCSCD_SERVICE, PCSCD_SOCKET])?;
            systemd()?.order(&["start", PCSCD_SOCKET])
        }
        Action::CheckDaemon => give(Order::Release, Owner::Daemon, config),
        Action::ReleaseDriver => give(Order::Release, Owner::Driver, config),
        Action::AwaitDaemonRelease => settle::await_daemon_release(config),
        // A driver that has just been restarted needs no reload.
        Action::Reload(Owner::Driver)
            if Side::ask(host, config, Owner::Driver).changes.is_empty() =>
        {
            Ok(())
        }
        Action::Reload(owner) => give(Order::Reload, *owner, config),
        Action::Verify { .. } | Action::Warn(_) | Action::Refuse(_) => Ok(()),
    }
}

fn restart_pcscd(systemd: Systemd<'_>) -> Result<()> {
    // Several changes in a row would otherwise run into the unit's start limit.
    let _ = systemd.order(&["reset-failed", PCSCD_SERVICE]);
    systemd.order(&["restart", PCSCD_SERVICE])?;
    // pcscd answers once it has opened its readers.
    let _ = pcscd::listed_labels();
    Ok(())
}

fn give(order: Order, owner: Owner, config: &Config) -> Result<()> {
    let failure = match control::order(owner, config, order) {
        Ok(Outcome::Done(failures)) if !failures.is_empty() => anyhow!(failures.join("\n")),
        Ok(_) => return Ok(()),
        // An owner that has just ended reads the file when it next starts.
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Err(error) => error.into(),
    };
    Err(failure.context(format!("{} has not taken every change", owner.name())))
}

/// Reports which of the expected changes are really in force, and all that is still waiting.
fn verify(host: &Host, config: &Config, expected: &[Change], report: &mut Report) {
    settle::await_links(host, config, expected);
    let after = Survey::take(host, config);
    let mut waiting = after.changes();
    waiting.extend_from_slice(&after.left_out);
    if after.daemon.answer.needs_start() && host.root.is_none() {
        waiting.extend(survey::unserved(config, &InForce::default()));
    }

    let silence = Obstacle::of_silent_owner(&after);
    let mut done = expected.to_vec();
    done.retain(|change| !waiting.iter().any(|other| other.holds_up(change)));
    if silence.is_some() {
        // A change counts as made only when both owners say so.
        waiting.append(&mut done);
    }
    let outcome = Action::Verify {
        expected: done,
        waiting,
        silence,
    };
    report.tell(host, &outcome);
}

/// Puts off Ctrl-C, a lost SSH connection and SIGTERM until it is dropped. Between one owner's
/// release of a device and the other's reload, they would leave a gate without a link.
struct HeldSignals(Option<SigSet>);

impl HeldSignals {
    fn new() -> Self {
        let signals = Signal::SIGINT | Signal::SIGHUP | Signal::SIGTERM;
        Self(signals.thread_swap_mask(SigmaskHow::SIG_BLOCK).ok())
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        if let Some(previous) = self.0 {
            let _ = previous.thread_set_mask();
        }
    }
}
