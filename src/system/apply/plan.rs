//! Decides what `apply` does. This is a pure function from the facts to a list of actions.
//!
//! The files come first. Then the driver closes the links that are to change, the daemon closes
//! and opens its own, and the driver opens its own. So a device that changes hands in either
//! direction never has two owners.

use super::action::{Action, Obstacle, Warning};
use super::derived::{Role, State};
use super::machine::Machine;
use crate::reader::control_socket::Owner;
use crate::system::survey::Answer;
use crate::system::systemd::{PCSCD_SERVICE, PCSCD_SOCKET, SERVICE, Verb};

/// Who asks, which decides what may be restarted. All else is always done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope<'a> {
    Everything,
    /// pcscd must keep running.
    NoRestart,
    /// An edit to this reader, or to a global key. pcscd is restarted only for that reader, since
    /// other readers' changes may be waiting on purpose.
    Edit(Option<&'a str>),
    Install {
        /// Readers were in service before, so a disabled service is the administrator's choice.
        is_upgrade: bool,
        /// A running daemon uses files that have been replaced.
        is_daemon_outdated: bool,
    },
    /// Every reader goes out of service, though the file still has them. So no owner is reloaded.
    Withdrawal,
}

pub fn plan(machine: &Machine, scope: Scope<'_>) -> Vec<Action> {
    let mut planner = Planner {
        machine,
        scope,
        actions: Vec::new(),
    };
    planner.update_files();
    let restarts_pcscd = planner.decide_on_pcscd_restart();
    let is_daemon_served = planner.update_daemon(restarts_pcscd);
    planner.update_driver(restarts_pcscd);
    planner.revive_pcscd();
    if scope != Scope::Withdrawal {
        planner.verify(restarts_pcscd, is_daemon_served);
    }
    planner.actions
}

struct Planner<'a> {
    machine: &'a Machine,
    scope: Scope<'a>,
    actions: Vec<Action>,
}

impl Planner<'_> {
    fn warn(&mut self, warning: Warning) {
        self.actions.push(Action::Warn(warning));
    }

    fn refuse(&mut self, obstacle: Obstacle) {
        self.actions.push(Action::Refuse(obstacle));
    }

    /// Returns whether policy-rc.d allows this, and plans a warning if it does not.
    fn is_allowed(&mut self, verb: Verb, unit: &'static str) -> bool {
        let is_forbidden = self.machine.forbids(verb, unit);
        if is_forbidden {
            self.warn(Warning::Forbidden(verb, unit));
        }
        !is_forbidden
    }

    fn update_files(&mut self) {
        for file in &self.machine.files {
            let role = file.role;
            let path = file.path.clone();
            match file.state.clone() {
                State::Current => {}
                State::Outdated(contents) => self.actions.push(Action::Write {
                    role,
                    path,
                    contents,
                }),
                State::LeftOver => self.actions.push(Action::Remove { role, path }),
                State::Blocked(reason) => self.refuse(Obstacle::File(reason)),
            }
        }
        for (path, uid) in self.machine.misowned_keys.clone() {
            self.actions.push(Action::GiveKey { path, uid });
        }
    }

    /// Whether pcscd has to start anew for a change within the scope.
    fn is_pcscd_restart_due(&self) -> bool {
        let owners = &self.machine.owners;
        let mut files = self.machine.files.iter();
        let reader_conf = files.find(|file| file.role == Role::ReaderConf);
        let has_new_list = match reader_conf.map(|file| &file.state) {
            // A restart would bring no new list, and pcscd might not come back.
            Some(State::Blocked(_)) => return false,
            // A driver that answers knows better whether its list is still right.
            Some(State::Outdated(_) | State::LeftOver) => {
                !matches!(owners.driver.answer, Answer::InForce(_))
            }
            Some(State::Current) | None => false,
        };
        match self.scope {
            Scope::NoRestart => false,
            // No edit reaches such a driver in any other way.
            Scope::Edit(_) if matches!(owners.driver.answer, Answer::NotUnderstood) => true,
            Scope::Edit(None) => false,
            Scope::Edit(name) => {
                let mut reasons = owners.by_restart.iter();
                reasons.any(|change| change.reader.as_deref() == name)
            }
            Scope::Everything | Scope::Install { .. } | Scope::Withdrawal => {
                has_new_list || !owners.by_restart.is_empty()
            }
        }
    }

    /// Returns whether this run restarts pcscd. If it should and cannot, the plan says why.
    fn decide_on_pcscd_restart(&mut self) -> bool {
        let pcscd = &self.machine.pcscd;
        if self.machine.is_staged || !self.is_pcscd_restart_due() {
            return false;
        }
        if !pcscd.is_installed {
            self.warn(Warning::PcscdIsMissing);
            return false;
        }
        if !self.machine.has_systemd {
            self.warn(Warning::RestartPcscd);
            return false;
        }
        if !pcscd.is_active {
            // The next application starts it.
            return false;
        }
        if pcscd.has_broken_conf {
            self.refuse(Obstacle::PcscdWouldNotRestart);
            return false;
        }
        self.is_allowed(Verb::Restart, PCSCD_SERVICE)
    }

    /// Returns whether the daemon's readers have a daemon afterwards.
    fn update_daemon(&mut self, restarts_pcscd: bool) -> bool {
        let machine = self.machine;
        let daemon = &machine.daemon;
        let side = &machine.owners.daemon;
        let is_upgrade = matches!(self.scope, Scope::Install { is_upgrade, .. } if is_upgrade);
        let stays_disabled = is_upgrade && !daemon.is_enabled;

        if machine.has_systemd && daemon.is_needed != daemon.is_enabled {
            if daemon.is_enabled {
                self.actions.push(Action::Service(Verb::Disable, SERVICE));
            } else if stays_disabled {
                self.warn(Warning::ServiceIsDisabled);
            } else {
                self.actions.push(Action::Service(Verb::Enable, SERVICE));
            }
        }

        let step = match self.daemon_verb(stays_disabled) {
            Some(verb) if self.is_allowed(verb, SERVICE) => Action::Service(verb, SERVICE),
            _ if !side.changes.is_empty() && self.scope != Scope::Withdrawal => {
                Action::Reload(Owner::Daemon)
            }
            _ => {
                let is_missing = daemon.is_needed && side.answer.needs_start();
                if is_missing && !machine.has_systemd && !machine.is_staged {
                    self.warn(Warning::StartDaemon);
                }
                return !side.answer.needs_start();
            }
        };
        let opens_links = match step {
            Action::Service(Verb::Stop, _) => false,
            Action::Reload(_) => side.has_links_to_change(),
            _ => true,
        };
        if opens_links && !self.make_driver_release(restarts_pcscd) {
            return !side.answer.needs_start();
        }
        self.actions.push(step);
        true
    }

    /// What systemd has to do with the daemon's process, if anything.
    fn daemon_verb(&self, stays_disabled: bool) -> Option<Verb> {
        let machine = self.machine;
        if !machine.has_systemd || machine.is_staged {
            return None;
        }
        let daemon = &machine.daemon;
        // An active daemon also seems absent when `runtime_dir` has moved away from its socket.
        let needs_start = machine.owners.daemon.answer.needs_start();
        let is_outdated =
            matches!(self.scope, Scope::Install { is_daemon_outdated, .. } if is_daemon_outdated);
        match (daemon.is_needed, daemon.is_active) {
            (false, true) => Some(Verb::Stop),
            (true, true) if needs_start || is_outdated => Some(Verb::Restart),
            (true, false) if needs_start && !stays_disabled => Some(Verb::Start),
            _ => None,
        }
    }

    /// Frees the devices that the daemon is about to open. Returns false if that cannot be done.
    fn make_driver_release(&mut self, restarts_pcscd: bool) -> bool {
        let owners = &self.machine.owners;
        if owners.driver.has_links_to_change() {
            if !owners.daemon.changes.is_empty() {
                self.actions.push(Action::CheckDaemon);
            }
            self.actions.push(Action::ReleaseDriver);
            return true;
        }
        let takes_no_orders = matches!(
            owners.driver.answer,
            Answer::NotUnderstood | Answer::Failed(_)
        );
        if !takes_no_orders || self.machine.daemon.links.is_empty() {
            return true;
        }
        if restarts_pcscd {
            self.actions
                .push(Action::Service(Verb::Stop, PCSCD_SERVICE));
        } else {
            self.refuse(Obstacle::DriverMayHoldDevices);
        }
        restarts_pcscd
    }

    fn update_driver(&mut self, restarts_pcscd: bool) {
        let driver = &self.machine.owners.driver;
        if restarts_pcscd || driver.has_links_to_change() {
            self.actions.push(Action::AwaitDaemonRelease);
        }
        if restarts_pcscd {
            let restart = Action::Service(Verb::Restart, PCSCD_SERVICE);
            self.actions.push(restart);
        }
        // After a restart this finds nothing to do. It counts when the restart fails.
        if !driver.changes.is_empty() && self.scope != Scope::Withdrawal {
            self.actions.push(Action::Reload(Owner::Driver));
        }
    }

    fn revive_pcscd(&mut self) {
        let pcscd = &self.machine.pcscd;
        if pcscd.has_failed && pcscd.has_broken_conf {
            self.refuse(Obstacle::PcscdWouldFailAgain);
        } else if pcscd.has_failed && self.is_allowed(Verb::Start, PCSCD_SOCKET) {
            self.actions.push(Action::RevivePcscd);
        }
    }

    fn verify(&mut self, restarts_pcscd: bool, is_daemon_served: bool) {
        let owners = &self.machine.owners;
        let mut expected = owners.by_reload();
        let mut waiting = Vec::new();
        if restarts_pcscd {
            expected.extend_from_slice(&owners.by_restart);
        } else {
            waiting.extend_from_slice(&owners.by_restart);
        }
        waiting.extend_from_slice(&owners.left_out);
        if !is_daemon_served && !self.machine.is_staged {
            waiting.extend_from_slice(&self.machine.daemon.links);
        }
        self.actions.push(Action::Verify {
            expected,
            waiting,
            silence: Obstacle::of_silent_owner(owners),
        });
        for (owner, side) in owners.sides() {
            if let Answer::Elsewhere(path) = &side.answer {
                self.warn(Warning::ReadsAnotherFile(owner, path.clone()));
            }
        }
    }
}

#[cfg(test)]
mod tests;
