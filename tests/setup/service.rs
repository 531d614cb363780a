//! The installed service, its sandbox and `apply`, under a real systemd.

use std::process::Command;

use crate::common::*;
use crate::machine::*;

tests! { as root, under_systemd:
    the_sandbox_allows_ports_tcp_the_system_bus_and_the_peer_check
    a_pcscd_with_a_user_and_sandbox_of_its_own_reaches_both_kinds_of_reader
    apply_restarts_only_what_needs_it
    a_daemon_that_dies_or_hangs_is_replaced
    a_broken_reader_conf_does_not_cost_a_running_pcscd
    doctor_gives_fixes_that_work_for_the_services_user
    a_pcscd_that_systemd_has_given_up_is_named_and_revived
    a_port_that_the_service_may_not_open_is_refused
    an_upgrade_says_that_it_restarted_the_service
    an_upgrade_leaves_a_disabled_service_disabled
    an_upgrade_over_a_mistake_restarts_nothing
    a_package_script_obeys_policy_rc_d
    both_sandboxes_can_read_the_applied_copy
    a_killed_daemons_exclusive_mode_does_not_lock_the_next_one_out
    a_pcscd_that_must_not_call_capset_survives_and_respects_a_lock
}

/// What pcsc-lite's unit asks for from version 2.4 on, as far as systemd 252 has it.
const PCSCD_SANDBOX: &str = "[Service]
User=pcscd
RuntimeDirectory=pcscd
RuntimeDirectoryPreserve=yes
CapabilityBoundingSet=
NoNewPrivileges=yes
PrivateUsers=yes
PrivateTmp=yes
ProtectSystem=strict
ProtectHome=yes
ProtectProc=invisible
RestrictNamespaces=yes
MemoryDenyWriteExecute=yes
SystemCallFilter=@system-service
SystemCallFilter=~@resources @privileged
UMask=0077
";

fn drop_in(unit: &str, settings: &str) {
    write(
        format!("/etc/systemd/system/{unit}.service.d/test.conf"),
        settings,
    );
    shell("systemctl daemon-reload");
}

fn user_of(unit: &str) -> String {
    shell(&format!("stat -c %U /proc/{}", property(unit, "MainPID")))
        .trim()
        .into()
}

/// The installed program and a serial reader in service, with a card on it.
fn with_desk() -> Coupler {
    let desk = dialout_port("port");
    bridge("install").exits(0);
    bridge(&format!("add desk {}", desk.device))
        .exits(0)
        .prints("started ccid-bridge.service");
    assert_reads_a_card(&desk, "desk");
    desk
}

fn the_sandbox_allows_ports_tcp_the_system_bus_and_the_peer_check() {
    let ask_bus = "busctl call org.freedesktop.DBus / org.freedesktop.DBus GetId";
    drop_in(
        "ccid-bridge",
        &format!("[Service]\nExecStartPre={ask_bus}\nLimitNOFILE=100:2000\n"),
    );
    let (_desk, gate) = (with_desk(), network("gate"));
    close_telnet(&gate);
    let by_name = gate.device.replace("127.0.0.1", "localhost");
    bridge(&format!("add gate {by_name} --daemon")).exits(0);
    assert_reads_a_card(&gate, "gate");
    assert_eq!(
        [user_of("ccid-bridge"), user_of("pcscd")],
        ["ccid-bridge", "root"]
    );
    assert!(property("ccid-bridge", "Before").contains("pcscd.service"));
    let pid = property("ccid-bridge", "MainPID").parse().unwrap();
    assert_eq!(figure_in_proc(pid, "status", "Seccomp"), 2);
    assert_eq!(
        shell(&format!(
            "awk '/open files/ {{print $4}}' /proc/{pid}/limits"
        )),
        "2000\n"
    );
    assert!(!bridge("doctor").exits(0).stdout.contains("warn"));

    shell("useradd kiosk");
    let as_kiosk = || {
        let mut status = Command::new("setpriv");
        Ran::of(status.args(["--reuid=kiosk", "/usr/local/bin/ccid-bridge", "status"]))
    };
    as_kiosk().exits(1).says("add this user to allow_users");
    write(CONFIG, format!("allow_users = ['kiosk']\n{}", read(CONFIG)));
    bridge("apply").exits(0);
    eventually("the daemon admits the user", || as_kiosk().code == 0);
}

fn a_pcscd_with_a_user_and_sandbox_of_its_own_reaches_both_kinds_of_reader() {
    shell("id pcscd || useradd --system pcscd");
    drop_in("pcscd", PCSCD_SANDBOX);
    let (_desk, gate) = (with_desk(), network("gate"));
    bridge(&format!("add gate {} --no-daemon", gate.device))
        .exits(0)
        .prints("restarted pcscd.service");
    assert_reads_a_card(&gate, "gate");
    assert_eq!(user_of("pcscd"), "pcscd");
    assert_eq!(await_link("gate", "up")["owner"], "pcscd");
    bridge("doctor").exits(0);

    // This is why `add` picks the daemon.
    let other = dialout_port("other");
    bridge(&format!("add other {} --no-daemon", other.device)).exits(0);
    bridge("doctor")
        .exits(1)
        .prints("other: pcscd has no permission to open")
        .prints("set daemon = true");
}

fn apply_restarts_only_what_needs_it() {
    let desk = with_desk();
    let pids = || ["ccid-bridge", "pcscd"].map(|unit| property(unit, "MainPID"));
    let (before, card) = (pids(), Client::new("desk", 0).connect());
    bridge("apply").exits(0);
    card.assert_echoes(1);
    assert_eq!((pids(), desk.stats().starts), (before.clone(), 1));

    write(CONFIG, read(CONFIG) + "duplex = 'half'\n");
    bridge("doctor")
        .exits(1)
        .prints("still waiting: change duplex of desk\n");
    bridge("apply").exits(0).prints("changed duplex of desk");
    assert_eq!(desk.stats().mode, Some("half"));
    assert_eq!(pids(), before);

    // More restarts in a row than systemd allows by itself.
    let config = read(CONFIG);
    for round in 0..8 {
        write(CONFIG, format!("{config}label = 'desk {round}'\n"));
        bridge("apply").exits(0).prints("restarted pcscd.service");
    }
    assert_reads_a_card(&desk, "desk 7");
    assert_eq!((&pids()[0], desk.stats().starts), (&before[0], 2));

    write(CONFIG, format!("{config}bad = 1\n"));
    Ran::of(Command::new("systemctl").args(["reload", "ccid-bridge"])).exits(1);
    assert_eq!(pids()[0], before[0]);
    bridge("remove desk")
        .exits(0)
        .prints("stopped ccid-bridge.service");
    assert_eq!((reader_names(), desk.stats().mode), (vec![], None));
    assert_eq!(property("ccid-bridge", "UnitFileState"), "disabled");
}

fn a_daemon_that_dies_or_hangs_is_replaced() {
    let desk = with_desk();
    for (signal, restarts) in [("KILL", "1"), ("STOP", "2")] {
        shell(&format!("systemctl kill --signal={signal} ccid-bridge"));
        eventually("systemd restarts it", || {
            property("ccid-bridge", "NRestarts") == restarts
        });
        eventually("pcscd is back", || {
            await_link("desk", "up")["pcscd_attached"] == true
        });
        assert_reads_a_card(&desk, "desk");
    }
    let fed = || property("ccid-bridge", "WatchdogTimestampMonotonic");
    let first = fed();
    eventually("a healthy daemon feeds the watchdog", || fed() != first);
    assert_eq!(property("ccid-bridge", "NRestarts"), "2");
}

fn a_broken_reader_conf_does_not_cost_a_running_pcscd() {
    let _desk = with_desk();
    let card = Client::new("desk", 0).connect();
    let_the_clock_tick();
    write("/etc/reader.conf.d/old", "LIBPATH /gone.so\n");
    let ran = bridge("add two /dev/ttyTwo --offline").exits(1);
    ran.says("/etc/reader.conf.d/old:1")
        .says("pcscd was not restarted");
    card.assert_echoes(1);
    shell("rm /etc/reader.conf.d/old");
    bridge("apply").exits(0).prints("restarted pcscd.service");
    assert_eq!(reader_names(), ["desk 00 00", "two 01 00"]);
}

fn doctor_gives_fixes_that_work_for_the_services_user() {
    let desk = with_desk();
    shell(&format!(
        "groupadd ports; chgrp ports {}; systemctl restart ccid-bridge",
        desk.device
    ));
    let fix = "usermod -aG ports ccid-bridge";
    bridge("doctor").exits(1).prints(fix);
    shell("systemctl stop ccid-bridge");
    bridge("doctor")
        .exits(1)
        .prints(fix)
        .prints("daemon: it is not running");
    shell(fix);
    bridge("apply").exits(0);
    bridge("doctor").exits(0);
    let restart = "systemctl restart pcscd.socket pcscd";
    shell("systemctl stop pcscd.socket pcscd");
    bridge("doctor").exits(1).prints(restart);
    // It is also the fix for a pcscd that is running.
    shell(&format!("{restart}; {restart}"));
    shell("systemctl disable ccid-bridge");
    bridge("doctor")
        .exits(0)
        .prints("will not start at the next boot");
    set_mode(CONFIG, 0o600);
    bridge("doctor")
        .exits(1)
        .prints("the user ccid-bridge cannot read");
}

fn a_pcscd_that_systemd_has_given_up_is_named_and_revived() {
    let desk = with_desk();
    write("/etc/reader.conf.d/old", "LIBPATH /gone.so\n");
    shell("systemctl stop pcscd.service");
    assert!(!bridge("doctor").exits(1).stdout.contains("run as root"));
    eventually("systemd gives up", || {
        property("pcscd.socket", "ActiveState") == "failed"
    });
    bridge("apply").exits(1).says("pcscd has failed");
    shell("rm /etc/reader.conf.d/old");
    bridge("apply").exits(0).prints("started pcscd.socket");
    assert_reads_a_card(&desk, "desk");
}

fn a_port_that_the_service_may_not_open_is_refused() {
    let desk = dialout_port("port");
    set_mode(&desk.device, 0o600);
    bridge("install").exits(0);
    let add = format!("add desk {}", desk.device);
    bridge(&add)
        .exits(1)
        .says("the user ccid-bridge may not open");
    bridge(&format!("{add} --force")).exits(0);
    bridge("check")
        .exits(1)
        .says("the user ccid-bridge may not open");
    bridge("doctor").exits(1).prints("--mode 666");
}

fn an_upgrade_says_that_it_restarted_the_service() {
    let _desk = with_desk();
    let before = property("ccid-bridge", "MainPID");
    shell("rm /usr/local/share/man/man1/ccid-bridge.1");
    let ran = bridge("install")
        .exits(0)
        .prints("restarted ccid-bridge.service");
    assert!(!ran.stdout.contains("reloaded"));
    assert_ne!(property("ccid-bridge", "MainPID"), before);
}

fn an_upgrade_leaves_a_disabled_service_disabled() {
    let _desk = with_desk();
    shell("systemctl disable --now ccid-bridge");
    bridge("install")
        .exits(0)
        .says("is disabled, and was left so");
    assert_eq!(property("ccid-bridge", "UnitFileState"), "disabled");
    assert_eq!(property("ccid-bridge", "MainPID"), "0");

    // Here it was `uninstall` that disabled it.
    bridge("uninstall").exits(0);
    bridge("install")
        .exits(0)
        .prints("enabled ccid-bridge.service");
}

fn an_upgrade_over_a_mistake_restarts_nothing() {
    let _desk = with_desk();
    let card = Client::new("desk", 0).connect();
    shell("rm /usr/local/share/man/man1/ccid-bridge.1");
    write(CONFIG, read(CONFIG) + "; no comment\n");
    bridge("install").exits(1).says("1 mistake");
    card.assert_echoes(1);
}

fn a_package_script_obeys_policy_rc_d() {
    let _desk = with_desk();
    let card = Client::new("desk", 0).connect();
    write("/usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n");
    set_mode("/usr/sbin/policy-rc.d", 0o755);
    shell("rm /usr/local/share/man/man1/ccid-bridge.1");
    bridge("set desk label=east --no-apply").exits(0);
    Ran::of(program(&["install"]).env("DPKG_MAINTSCRIPT_PACKAGE", "ccid-bridge"))
        .exits(0)
        .says("does not let a package restart ccid-bridge.service")
        .says("does not let a package restart pcscd.service");
    card.assert_echoes(1);
    bridge("apply").exits(0).prints("restarted pcscd.service");
}

fn both_sandboxes_can_read_the_applied_copy() {
    shell("id pcscd || useradd --system pcscd");
    drop_in("pcscd", PCSCD_SANDBOX);
    let desk = with_desk();
    write(CONFIG, read(CONFIG) + "; no comment\n");
    shell("systemctl restart ccid-bridge pcscd");
    assert_reads_a_card(&desk, "desk");
    for unit in ["ccid-bridge", "pcscd"] {
        eventually("it is logged", || {
            shell(&format!("journalctl --unit {unit}")).contains("applied.toml")
        });
    }
}

fn a_killed_daemons_exclusive_mode_does_not_lock_the_next_one_out() {
    let shim = compile_library("real.so", include_str!("../e2e/real_port_shim.c"), &[]);
    std::fs::copy(shim, "/usr/lib/real.so").unwrap();
    drop_in(
        "ccid-bridge",
        "[Service]\nEnvironment=LD_PRELOAD=/usr/lib/real.so\n",
    );
    let desk = with_desk();
    let _holder = hold(&desk.device, "holder");
    let open = format!("runuser -u ccid-bridge -- head -c0 {}", desk.device);
    assert!(shell(&format!("! {open} 2>&1")).contains("busy"));
    shell("systemctl kill --signal=KILL ccid-bridge");
    eventually("the next daemon starts the coupler", || {
        desk.stats().starts == 2
    });
}

fn a_pcscd_that_must_not_call_capset_survives_and_respects_a_lock() {
    drop_in("pcscd", "[Service]\nSystemCallFilter=~@privileged\n");
    let desk = dialout_port("port");
    let port = |script: &str| shell(&format!("exec <{}; {script}", desk.device));
    let ioctl = |name: &str| {
        port(&format!(
            "/usr/bin/python3 -c 'import fcntl, termios; fcntl.ioctl(0, termios.{name})'"
        ))
    };
    port("stty 9600");
    ioctl("TIOCEXCL");
    bridge("install").exits(0);
    bridge(&format!("add desk {} --no-daemon --offline", desk.device)).exits(0);
    assert_eq!(reader_names(), ["desk 00 00"]);
    assert_eq!(await_link("desk", "down")["last_error_cause"], "in_use");
    assert_eq!(port("stty speed"), "9600\n");
    ioctl("TIOCNXCL");
    assert_reads_a_card(&desk, "desk");
}
