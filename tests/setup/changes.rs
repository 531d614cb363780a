//! `apply` changes one reader in place, through a real pcscd, while a neighbour keeps working.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Command;
use std::time::Duration;

use nix::sys::signal::Signal;
use pcsc::{Error, State};

use crate::common::*;
use crate::machine::*;
use crate::site::*;

tests! { on_a_machine:
    a_new_link_is_an_outage_of_that_reader_alone
    a_change_that_needs_no_new_link_keeps_the_card_and_its_handles
    escapes_set_in_place_know_a_class_that_a_register_has_moved
    a_timeout_set_in_place_is_in_force
    the_old_owner_lets_go_before_the_new_one_opens
    two_readers_trade_devices
    a_new_key_reopens_the_link_and_a_touch_does_not
    an_edit_changes_nothing_until_apply_and_a_mistake_nothing_at_all
    a_link_that_does_not_come_up_is_named
    an_owner_that_hangs_is_named
    an_owner_that_hangs_keeps_its_device
    a_file_that_the_daemon_cannot_read_costs_no_link
    an_apply_that_is_cut_short_is_mended_by_the_next
    a_library_that_takes_no_orders_needs_a_restart_and_keeps_its_device_until_then
    a_device_that_another_reader_conf_has_is_not_opened_twice
    a_signal_does_not_leave_a_device_between_two_owners
    a_reader_is_disabled_though_reader_conf_cannot_be_written
}

tests! { as root, with_other_users:
    only_root_and_the_owners_user_give_orders
    users_are_admitted_and_shut_out_in_place
}

const DRIVER_SOCKET: &str = "/run/pcscd/ccid-bridge.status";
const DAEMON_SOCKET: &str = "/run/ccid-bridge/status";
/// Reads a register, which `none` forbids.
const ESCAPE: &str = "58 20 80";

fn ask(socket: &str, order: &str) -> String {
    let (mut stream, mut reply) = (UnixStream::connect(socket).unwrap(), String::new());
    writeln!(stream, r#"{{"order": "{order}"}}"#).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply.trim_end().into()
}

fn a_new_link_is_an_outage_of_that_reader_alone() {
    let (old, new) = (serial("gate"), network("new"));
    let site = Site::start(&old.table());
    for daemon in [false, true] {
        for (coupler, keys) in [
            (&old, "framing=binary duplex=half"),
            (&old, "duplex= baud=115200"),
            (&new, "framing= baud="),
        ] {
            let (events, uid) = (site.gate.events(), coupler.order("insert"));
            let stale = site.gate.try_connect().ok();
            let line = format!("set gate daemon={daemon} device={} {keys}", coupler.device);
            assert_eq!(bridge(&line).exits(0).stderr, "");
            // It has returned, so the link is up, and no handle from before gets to a card.
            let status = status_of("gate");
            assert_eq!(
                (&status["link"], &status["errors"]),
                (&"up".into(), &0.into())
            );
            assert_eq!(status["owner"], if daemon { "daemon" } else { "pcscd" });
            stale.inspect(Handle::assert_removed);
            site.gate.await_card_after(events);
            eventually("the card answers", || {
                let reply =
                    (site.gate.try_connect()).and_then(|it| it.send(&hex("FF CA 00 00 00")));
                reply == Ok(hex(&format!("{uid} 9000")))
            });
            let is_half = keys.contains("half");
            assert_eq!(
                coupler.stats().mode,
                Some(if is_half { "half" } else { "full" })
            );
            site.assert_undisturbed();
        }
        assert_eq!(old.stats().mode, None);
    }
}

fn a_change_that_needs_no_new_link_keeps_the_card_and_its_handles() {
    for mode in MODES {
        let (gate, site) = Site::with_gate(mode, Link::binary_half());
        let (card, events) = (site.card_on(&gate), site.gate.events());
        assert!(card.escape(1, &hex(ESCAPE)).is_ok());
        bridge("set gate escapes=none")
            .exits(0)
            .prints("changed escapes of gate\n");
        let (config, owner) = (read(CONFIG), site.owner(mode));
        for head in ["log = 'off'\n", ""] {
            write(CONFIG, format!("{head}{config}"));
            bridge("apply").exits(0).prints("changed log\n");
            assert!(card.escape(1, &hex(ESCAPE)).is_err());
        }
        eventually("it is logged", || owner.log().contains("forbids"));
        bridge("set gate escapes= reply_timeout_ms=900 command_timeout_s=9 heartbeat_s=2 poll_interval_ms=30").exits(0);
        assert!(card.escape(1, &hex(ESCAPE)).is_ok());
        assert_eq!(owner.log().matches("forbids").count(), 1);
        card.assert_echoes(1);

        assert_eq!(
            (
                gate.stats().starts,
                gate.stats().power_ons,
                site.gate.events()
            ),
            (1, 1, events)
        );
        site.assert_undisturbed();
    }
}

fn escapes_set_in_place_know_a_class_that_a_register_has_moved() {
    let gate = Setup::in_pcscd(Link::sealed_tcp()).coupler("gate");
    gate.with(|coupler, _| {
        coupler.panel().registers.insert(0x02BF, vec![0xFE]);
        coupler.restart(false);
    });
    let site = Site::start(&(gate.table() + "escapes = 'all'\n"));
    let (card, write) = (site.card_on(&gate), hex("FE F0 58 82 03 02 30 01"));
    assert!(card.send(&write).is_ok());
    bridge("set gate escapes=safe").exits(0);
    assert_eq!(card.send(&write), Err(Error::NotTransacted));
    card.assert_echoes(1);
    assert_eq!(gate.with(|it, _| it.panel().register_writes.len()), 1);
}

fn a_timeout_set_in_place_is_in_force() {
    for mode in MODES {
        let (gate, site) = Site::with_gate(mode, Link::tcp());
        let card = site.card_on(&gate);
        bridge("set gate reply_timeout_ms=20000").exits(0);
        gate.order("quirk slow-replies");
        card.assert_echoes(1);
    }
}

/// Keeps the coupler busy, so that its owner takes a second to let go.
fn while_busy(gate: &Coupler, card: Handle, change: impl FnOnce()) {
    let apdus = gate.stats().apdus;
    gate.with(|coupler, _| coupler.delays.apdu = Duration::from_millis(900));
    std::thread::scope(|scope| {
        scope.spawn(move || card.send(&marked(1)));
        eventually("the APDU has arrived", || gate.stats().apdus > apdus);
        gate.with(|coupler, _| coupler.delays.apdu = Duration::ZERO);
        change();
    });
}

fn the_old_owner_lets_go_before_the_new_one_opens() {
    for link in [Link::binary(), Link::tcp()] {
        let gate = Setup::in_pcscd(link).coupler("gate");
        let site = Site::start(&gate.table());
        for (round, daemon) in [(1, true), (2, false)] {
            while_busy(&gate, site.card_on(&gate), || {
                assert_eq!(
                    bridge(&format!("set gate daemon={daemon}")).exits(0).stderr,
                    ""
                );
            });
            // A second owner would have found the port locked, or thrown the first off unstopped.
            let stats = gate.stats();
            assert_eq!(
                (stats.stops, stats.starts, stats.collisions),
                (round, round + 1, 0)
            );
            assert_eq!(status_of("gate")["errors"], 0);
        }
        site.assert_undisturbed();
    }
}

fn a_signal_does_not_leave_a_device_between_two_owners() {
    let (gate, site) = Site::with_gate(Mode::InPcscd, Link::tcp());
    let card = site.card_on(&gate);
    bridge("set gate daemon=true --no-apply").exits(0);
    // The driver lets go only once this APDU has had its second, and `apply` waits meanwhile.
    gate.with(|coupler, _| coupler.delays.apdu = Duration::from_secs(2));
    let apdus = gate.stats().apdus;
    std::thread::scope(|scope| {
        scope.spawn(move || card.send(&marked(1)));
        eventually("the APDU has arrived", || gate.stats().apdus > apdus);
        gate.with(|coupler, _| coupler.delays.apdu = Duration::ZERO);
        let mut apply = Background::spawn("apply", &mut program(&["apply"]));
        eventually("apply has begun", || apply.log().contains("wrote"));
        apply.stop(Signal::SIGTERM);
    });
    assert_eq!(await_link("gate", "up")["owner"], "daemon");
    assert_reads_a_card(&gate, "gate");
}

fn a_reader_is_disabled_though_reader_conf_cannot_be_written() {
    for mode in MODES {
        let (gate, site) = Site::with_gate(mode, Link::tcp());
        let card = site.card_on(&gate);
        bridge("set in-pcscd label=other --no-apply").exits(0);
        shell("mount -o remount,ro /etc/reader.conf.d");
        bridge("disable gate")
            .exits(1)
            .says("cannot write /etc/reader.conf.d/ccid-bridge");
        card.assert_removed();
        assert_eq!(gate.stats().stops, 1);

        bridge("enable gate --no-apply").exits(0);
        let report = bridge("apply --json").exits(1).json();
        assert!(report["error"].as_str().unwrap().contains("cannot write"));
        assert!(report["changes"].to_string().contains("enabled of gate"));
        assert_eq!(report["waiting"][0]["what"], "change label of in-pcscd");
        site.assert_undisturbed();
        shell("mount -o remount,rw /etc/reader.conf.d");
    }
}

fn two_readers_trade_devices() {
    let couplers = [serial("one"), serial("two")];
    let tables = |turn: usize, daemons: [bool; 2]| {
        let table = |(at, name): (usize, &str)| {
            let (device, daemon) = (&couplers[(at + turn) % 2].device, daemons[at]);
            format!("[reader.{name}]\ndevice = '{device}'\ndaemon = {daemon}\n")
        };
        String::from_iter(["gate", "exit"].into_iter().enumerate().map(table))
    };
    let site = Site::start(&tables(0, [false; 2]));
    let owners = [
        [false, false],
        [false, true],
        [false, true],
        [true, true],
        [true, true],
    ];
    for (turn, daemons) in (1..).zip(owners) {
        site.configure(&tables(turn, daemons));
        assert_eq!(bridge("apply").exits(0).stderr, "");
        for (at, name) in ["gate", "exit"].into_iter().enumerate() {
            assert_eq!(status_of(name)["errors"], 0);
            assert_reads_a_card(&couplers[(at + turn) % 2], name);
        }
    }
    site.assert_undisturbed();
}

fn a_new_key_reopens_the_link_and_a_touch_does_not() {
    for mode in MODES {
        let (gate, site) = Site::with_gate(mode, Link::sealed_tcp());
        let card = site.card_on(&gate);
        write_public("test.key", format!("# the same\n{}\n", KEY.to_lowercase()));
        bridge("apply").exits(0).prints("nothing needed a change");
        card.assert_echoes(1);

        write_public("test.key", OTHER_KEY);
        bridge("status").prints("change key of gate");
        bridge("apply")
            .exits(0)
            .prints("changed key of gate")
            .says("refuses the key");
        card.assert_removed();
        // Another link to the same coupler spends no attempt on the same key.
        bridge("set gate duplex=half")
            .exits(0)
            .says("refuses the key");
        bridge("apply").exits(0).prints("nothing needed a change");
        assert_eq!(gate.stats().refused_keys, 1);

        bridge("disable gate").exits(0);
        bridge("enable gate").exits(0).says("refuses the key");
        assert_eq!(gate.stats().refused_keys, 1);

        write_public("test.key", KEY);
        await_link("gate", "up");
        site.assert_undisturbed();
    }
}

fn an_edit_changes_nothing_until_apply_and_a_mistake_nothing_at_all() {
    for mode in MODES {
        let (gate, site) = Site::with_gate(mode, Link::binary());
        let card = site.card_on(&gate);
        bridge("set gate duplex=half escapes=none --no-apply").exits(0);
        bridge("doctor")
            .exits(1)
            .prints("gate: still waiting: change duplex, escapes of gate\n");
        write(CONFIG, read(CONFIG) + "[reader.new]\ndevice = 'nowhere'\n");
        bridge("apply").exits(1).says("1 mistake");
        // As if the mistake were made just after `apply` had checked the file.
        for (socket, order) in [
            (DRIVER_SOCKET, "release"),
            (DRIVER_SOCKET, "reload"),
            (DAEMON_SOCKET, "reload"),
        ] {
            assert!(ask(socket, order).contains("device cannot be"));
        }
        assert!(card.escape(1, &hex(ESCAPE)).is_ok());
        card.assert_echoes(1);
        assert_eq!((gate.stats().mode, gate.stats().starts), (Some("full"), 1));
    }
}

fn a_link_that_does_not_come_up_is_named() {
    let gate = serial("gate");
    let site = Site::start(&gate.table());
    site.card_on(&gate);
    bridge("set gate device=/dev/ttyNone")
        .exits(0)
        .says("the link of gate is not up: cannot open /dev/ttyNone");
    site.gate.await_empty();
    site.assert_undisturbed();
}

fn an_owner_that_hangs_is_named() {
    let gate = serial("gate");
    let site = Site::start(&gate.table());
    let pcscd = site.owner(Mode::InPcscd);
    pcscd.signal(Signal::SIGSTOP);
    bridge("set gate duplex=half")
        .exits(1)
        .says("the configuration is saved")
        .says("cannot tell what is in force in pcscd: it does not answer");
    pcscd.signal(Signal::SIGCONT);
    bridge("apply").exits(0).prints("changed duplex of gate");
}

fn an_owner_that_hangs_keeps_its_device() {
    for mode in MODES {
        let (gate, site) = Site::with_gate(mode, Link::tcp());
        site.card_on(&gate);
        site.owner(mode).signal(Signal::SIGSTOP);
        let line = format!("set gate daemon={}", mode == Mode::InPcscd);
        assert!(
            !bridge(&line)
                .exits(1)
                .says("may ")
                .stdout
                .contains("changed")
        );
        assert_eq!(gate.stats().connections, 1);
        site.owner(mode).signal(Signal::SIGCONT);
        bridge("apply").exits(0).prints("changed daemon");
    }
}

fn a_file_that_the_daemon_cannot_read_costs_no_link() {
    let gate = Setup::in_daemon(Link::tcp()).coupler("gate");
    let site = Site::start(&gate.table());
    let card = site.card_on(&gate);
    bridge("set gate daemon=false --no-apply").exits(0);
    bridge("set in-pcscd duplex=half --no-apply").exits(0);
    // The owners here have no capabilities.
    set_mode(CONFIG, 0);
    bridge("apply")
        .exits(1)
        .says("the daemon has not taken every change");
    card.assert_echoes(1);
    site.assert_undisturbed();
}

fn an_apply_that_is_cut_short_is_mended_by_the_next() {
    let gate = serial("gate");
    let site = Site::start(&gate.table());
    let orders = [(DRIVER_SOCKET, "release"), (DAEMON_SOCKET, "reload")];
    // After each of its orders, in each direction, and whether or not the edit is then undone.
    for (given, is_undone) in [(1, false), (2, false), (1, true), (2, true)] {
        for (before, after) in [(false, true), (true, false)] {
            bridge(&format!("set gate daemon={before}")).exits(0);
            bridge(&format!("set gate daemon={after} --no-apply")).exits(0);
            for (socket, order) in &orders[..given] {
                assert_eq!(ask(socket, order), r#"{"obeyed":{"done":[]}}"#);
            }
            if is_undone {
                bridge(&format!("set gate daemon={before} --no-apply")).exits(0);
            }
            assert_eq!(bridge("apply --json").exits(0).json()["changed"], true);
            assert_reads_a_card(&gate, "gate");
            bridge("apply").exits(0).prints("nothing needed a change");
        }
    }
    site.assert_undisturbed();
}

fn a_library_that_takes_no_orders_needs_a_restart_and_keeps_its_device_until_then() {
    let gate = serial("gate");
    let site = Site::start(&gate.table());
    let card = site.card_on(&gate);
    // What released libraries answer to a key that is no device's.
    std::fs::remove_file(DRIVER_SOCKET).unwrap();
    let listener = UnixListener::bind(DRIVER_SOCKET).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let _ = stream.read_exact(&mut [0; 8]);
            let _ = stream.write_all(b"\"no_such_reader\"");
        }
    });
    bridge("apply")
        .exits(0)
        .says("still waiting: load the new library");
    bridge("set gate escapes=none")
        .exits(0)
        .says("restart pcscd yourself");
    bridge("set gate daemon=true")
        .exits(1)
        .says("until it is restarted");
    card.assert_echoes(1);
}

fn a_device_that_another_reader_conf_has_is_not_opened_twice() {
    let (gate, other) = (network("gate"), network("other"));
    let entry = reader_conf_entry("other", &other.device, LIBRARY.as_ref());
    write("/etc/reader.conf.d/other", entry);
    let _site = Site::start(&gate.table());
    let set = format!("set gate device={}", other.device);
    bridge(&set).exits(1).says("is in service");
    let ran = bridge(&format!("{set} --offline --force"))
        .exits(1)
        .says("gate: reader tcp://127.0.0.1")
        .says("still waiting: change enabled of gate");
    assert!(!ran.stdout.contains("changed"), "{ran:?}");
    assert_eq!(other.stats().connections, 1);
}

fn as_nobody(script: &str) -> Ran {
    let mut command = Command::new("setpriv");
    Ran::of(command.args([
        "--reuid=nobody",
        "--clear-groups",
        "--regid=nogroup",
        "sh",
        "-c",
        script,
    ]))
}

fn only_root_and_the_owners_user_give_orders() {
    let gate = Setup::in_pcscd(Link::sealed_tcp()).coupler("gate");
    let site = Site::start(&gate.table());
    site.card_on(&gate);
    let order = |socket: &str, order: &str| {
        let code = format!(
            "import json, socket; s = socket.socket(socket.AF_UNIX); s.connect('{socket}'); s.send(json.dumps(dict(order='{order}')).encode() + bytes([10])); print(s.makefile().read().strip())"
        );
        as_nobody(&format!("/usr/bin/python3 -c \"{code}\""))
            .exits(0)
            .stdout
    };
    assert_eq!(order(DRIVER_SOCKET, "tell"), "{\"needs\":\"admitted\"}\n");
    write(
        CONFIG,
        format!("allow_users = ['nobody']\n{}", read(CONFIG)),
    );
    bridge("apply").exits(0);
    bridge("set gate duplex=half --no-apply").exits(0);
    for socket in [DRIVER_SOCKET, DAEMON_SOCKET] {
        assert_eq!(order(socket, "reload"), "{\"needs\":\"in_charge\"}\n");
        assert_eq!(order(socket, "release"), "{\"needs\":\"in_charge\"}\n");
    }
    assert_eq!(gate.stats().starts, 1);
    // An admitted user learns the settings, but nothing by which to test a guess at the key.
    let (told, to_root) = (order(DRIVER_SOCKET, "tell"), ask(DRIVER_SOCKET, "tell"));
    assert!(
        told.contains("\"key_role\"") && !told.contains("\"key\""),
        "{told}"
    );
    assert!(to_root.contains("\"key\""));
}

fn users_are_admitted_and_shut_out_in_place() {
    let gate = serial("gate");
    let site = Site::start(&gate.table());
    let (card, program) = (
        site.card_on(&gate),
        write_public("program", std::fs::read(PROGRAM).unwrap()),
    );
    set_mode(&program, 0o755);
    let sees = |name: &str| as_nobody(&format!("{} status {name}", program.display())).code == 0;
    for (line, is_admitted) in [("allow nobody", true), ("disallow nobody", false)] {
        let ran = bridge(line).exits(0).prints("changed pcsc_users\n");
        assert!(!ran.stderr.contains("restart"), "{ran:?}");
        assert_eq!([sees("gate"), sees("in-daemon")], [is_admitted; 2]);
    }
    card.assert_echoes(1);
    assert!(site.gate.state().event_state().contains(State::PRESENT));
    site.assert_undisturbed();
}
