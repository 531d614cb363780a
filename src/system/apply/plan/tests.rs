use super::super::derived::DerivedFile;
use super::*;
use crate::reader::control_socket::InForce;
use crate::system::change::{Change, Interrupts, Kind};

const RESTART_PCSCD: Action = Action::Service(Verb::Restart, PCSCD_SERVICE);
const UPGRADE: Scope<'_> = Scope::Install {
    is_upgrade: true,
    is_daemon_outdated: true,
};

/// Under systemd, both owners run the configuration. The daemon has the reader `desk`.
fn in_line() -> Machine {
    let mut machine = Machine {
        has_systemd: true,
        ..Machine::default()
    };
    machine.owners.daemon.answer = Answer::InForce(InForce::default());
    machine.owners.driver.answer = Answer::InForce(InForce::default());
    machine.daemon.is_needed = true;
    machine.daemon.links = vec![open("desk")];
    machine.daemon.is_enabled = true;
    machine.daemon.is_active = true;
    machine.pcscd.is_installed = true;
    machine.pcscd.is_active = true;
    machine
}

/// The same after an upgrade has replaced the files under both owners.
fn with_old_owners() -> Machine {
    let mut machine = in_line();
    machine.owners.daemon.answer = Answer::NotUnderstood;
    machine.owners.driver.answer = Answer::NotUnderstood;
    machine.owners.by_restart = vec![load_library()];
    machine
}

fn open(reader: &str) -> Change {
    Change::new(Kind::OpenLink).about(reader)
}

fn new_link(key: &str) -> Change {
    Change::of_keys(Some("gate"), &[key]).interrupting(Interrupts::Reader)
}

fn new_label() -> Change {
    Change::of_keys(Some("gate"), &["label"]).interrupting(Interrupts::Pcscd)
}

fn load_library() -> Change {
    Change::new(Kind::LoadLibrary).interrupting(Interrupts::Pcscd)
}

fn verify(expected: &[Change], waiting: &[Change]) -> Action {
    Action::Verify {
        expected: expected.into(),
        waiting: waiting.into(),
        silence: None,
    }
}

fn reader_conf(state: State) -> Vec<DerivedFile> {
    vec![DerivedFile {
        role: Role::ReaderConf,
        path: "reader.conf".into(),
        state,
    }]
}

#[test]
fn a_machine_that_is_in_line_is_left_alone() {
    assert_eq!(plan(&in_line(), Scope::Everything), [verify(&[], &[])]);
}

#[test]
fn a_device_leaves_the_driver_before_the_daemon_opens_it() {
    let mut machine = in_line();
    machine.owners.driver.changes = vec![new_link("daemon")];
    machine.owners.daemon.changes = vec![open("gate")];
    assert_eq!(
        plan(&machine, Scope::Everything),
        [
            Action::CheckDaemon,
            Action::ReleaseDriver,
            Action::Reload(Owner::Daemon),
            Action::AwaitDaemonRelease,
            Action::Reload(Owner::Driver),
            verify(&[new_link("daemon"), open("gate")], &[]),
        ]
    );
}

#[test]
fn the_scope_decides_whether_a_new_label_restarts_pcscd() {
    let mut machine = in_line();
    machine.owners.by_restart = vec![new_label()];
    for scope in [Scope::Everything, Scope::Edit(Some("gate"))] {
        let verified = verify(&[new_label()], &[]);
        let expected = [Action::AwaitDaemonRelease, RESTART_PCSCD, verified];
        assert_eq!(plan(&machine, scope), expected);
    }
    for scope in [
        Scope::NoRestart,
        Scope::Edit(None),
        Scope::Edit(Some("desk")),
    ] {
        assert_eq!(plan(&machine, scope), [verify(&[], &[new_label()])]);
    }
}

#[test]
fn a_blocked_reader_conf_stops_the_restart_and_not_the_reload() {
    let mut machine = in_line();
    machine.files = reader_conf(State::Blocked("why".into()));
    machine.owners.by_restart = vec![new_label()];
    machine.owners.driver.changes = vec![new_link("enabled")];
    assert_eq!(
        plan(&machine, Scope::Everything),
        [
            Action::Refuse(Obstacle::File("why".into())),
            Action::AwaitDaemonRelease,
            Action::Reload(Owner::Driver),
            verify(&[new_link("enabled")], &[new_label()]),
        ]
    );
}

#[test]
fn a_pcscd_that_would_not_come_back_is_not_restarted() {
    let mut machine = in_line();
    machine.owners.by_restart = vec![new_label()];
    machine.pcscd.has_broken_conf = true;
    let refusal = Action::Refuse(Obstacle::PcscdWouldNotRestart);
    assert_eq!(
        plan(&machine, Scope::Everything),
        [refusal, verify(&[], &[new_label()])]
    );
}

#[test]
fn owners_that_are_not_understood_are_restarted() {
    for scope in [UPGRADE, Scope::Everything, Scope::Edit(None)] {
        assert_eq!(
            plan(&with_old_owners(), scope),
            [
                Action::Service(Verb::Stop, PCSCD_SERVICE),
                Action::Service(Verb::Restart, SERVICE),
                Action::AwaitDaemonRelease,
                RESTART_PCSCD,
                verify(&[load_library()], &[]),
            ]
        );
    }
}

#[test]
fn a_driver_that_takes_no_orders_keeps_its_devices_while_it_runs() {
    assert_eq!(
        plan(&with_old_owners(), Scope::NoRestart),
        [
            Action::Refuse(Obstacle::DriverMayHoldDevices),
            verify(&[], &[load_library(), open("desk")]),
        ]
    );
}

#[test]
fn what_policy_forbids_is_left_waiting() {
    let mut machine = with_old_owners();
    machine.forbidden = vec![(Verb::Restart, PCSCD_SERVICE), (Verb::Restart, SERVICE)];
    assert_eq!(
        plan(&machine, UPGRADE),
        [
            Action::Warn(Warning::Forbidden(Verb::Restart, PCSCD_SERVICE)),
            Action::Warn(Warning::Forbidden(Verb::Restart, SERVICE)),
            verify(&[], &[load_library(), open("desk")]),
        ]
    );
}

#[test]
fn apply_enables_a_disabled_service_and_an_upgrade_does_not() {
    let mut machine = in_line();
    machine.owners.daemon.answer = Answer::Absent;
    machine.daemon.is_enabled = false;
    machine.daemon.is_active = false;
    let warning = Action::Warn(Warning::ServiceIsDisabled);
    assert_eq!(
        plan(&machine, UPGRADE),
        [warning, verify(&[], &[open("desk")])]
    );
    assert_eq!(
        plan(&machine, Scope::Everything),
        [
            Action::Service(Verb::Enable, SERVICE),
            Action::Service(Verb::Start, SERVICE),
            verify(&[], &[]),
        ]
    );
}

#[test]
fn a_withdrawal_reloads_no_owner() {
    let mut machine = in_line();
    machine.files = reader_conf(State::LeftOver);
    machine.daemon.is_needed = false;
    machine.owners.driver.changes = vec![new_link("enabled")];
    machine.owners.daemon.changes = vec![new_link("enabled")];
    machine.owners.by_restart = vec![Change::new(Kind::Unlist).about("gate")];
    assert_eq!(
        plan(&machine, Scope::Withdrawal),
        [
            Action::Remove {
                role: Role::ReaderConf,
                path: "reader.conf".into()
            },
            Action::Service(Verb::Disable, SERVICE),
            Action::Service(Verb::Stop, SERVICE),
            Action::AwaitDaemonRelease,
            RESTART_PCSCD,
        ]
    );
}
