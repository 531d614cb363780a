//! `status`.

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;
use std::process::{Command, Stdio};
use std::time::UNIX_EPOCH;

use ccid_bridge::reader::{LinkState, Status};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    a_reader_in_pcscd_shows_its_whole_history
    a_reader_in_the_daemon_shows_its_whole_history
    a_closed_switch_is_unknown_on_a_new_link_and_an_open_one_stays_open
    tamper_stays_unknown_on_a_link_that_cannot_tell_it
    readers_that_nothing_runs_or_that_have_a_mistake_are_shown_too
    a_reader_that_only_reader_conf_names_is_shown
    an_owner_that_hangs_is_a_failure_and_hides_no_other_reader
    outside_text_stays_text_in_every_format
    a_battery_is_shown_where_there_is_one
    an_owner_of_another_version_is_to_be_restarted
    a_closed_pipe_is_no_error
    a_stopped_daemon_is_not_taken_for_pcscd
    a_pcscd_that_hangs_does_not_claim_a_free_coupler
    more_readers_than_open_files_are_all_shown
    a_pcscd_with_a_network_of_its_own_is_seen_or_else_unknown
    a_daemon_that_only_pcscd_can_reach_is_unknown
}

tests! { as root, on_a_bare_machine:
    no_other_user_can_fake_a_status
}

/// As the reference parser reads them: `{"NAME": [[LABELS, VALUE], …]}`.
pub fn metrics() -> Value {
    let script = "import json, sys
from prometheus_client.parser import text_string_to_metric_families as parse
families = [family.samples for family in parse(sys.argv[1])]
print(json.dumps({it[0].name: [[s.labels, s.value] for s in it] for it in families if it}))";
    let text = bridge("status --prometheus").stdout;
    Ran::of(Command::new("/usr/bin/python3").args(["-c", script, &text]))
        .exits(0)
        .json()
}

fn a_reader_in_pcscd_shows_its_whole_history() {
    history_is_shown(Setup::in_pcscd(Link::binary()), "pcscd");
}

fn a_reader_in_the_daemon_shows_its_whole_history() {
    history_is_shown(Setup::in_daemon(Link::binary()), "daemon");
}

fn history_is_shown(setup: Setup, owner: &str) {
    let coupler = setup.coupler_with("desk", |it| it.profile.identity.capabilities.slots = 2);
    let _services = Services::start(&(coupler.table() + "slots = 2\n"));
    assert_eq!(await_link("desk", "up")["last_error"], Value::Null);
    let cut_at = UNIX_EPOCH.elapsed().unwrap().as_secs();
    coupler.order("unplug");
    let down = await_link("desk", "down");
    assert!(
        down["since"].as_u64().unwrap() >= cut_at && down["last_error"].is_string(),
        "{down}"
    );
    assert_eq!(
        metrics()["ccid_bridge_up"],
        json!([[{"reader": "desk"}, 0.0]])
    );
    coupler.order("on");
    await_link("desk", "up");
    coupler.order("tamper 2");
    coupler.order("insert");
    let client = Client::new("desk", 0);
    client.await_card();
    let mut card = client.connect().into_card();
    // An application's transaction does not hold `status` up.
    let transaction = card.transaction().unwrap();
    for mark in 0..3 {
        transaction.transmit(&marked(mark), &mut [0; 64]).unwrap();
    }

    let reader = await_link("desk", "up");
    let keys = [
        "owner",
        "slots",
        "tamper",
        "apdus",
        "errors",
        "reconnections",
    ];
    assert_eq!(
        json!(keys.map(|key| &reader[key])),
        json!([owner, ["powered", "empty"], 2, 3, 1, 1])
    );
    assert_eq!(reader["identity"]["vendor"], "SpringCard");

    bridge("status desk")
        .exits(0)
        .prints("  coupler     SpringCard")
        .prints(&format!("  owner       {owner}\n"))
        .prints("  slot 0      powered\n  slot 1      empty\n")
        .prints("  counts      3 APDUs, 1 error, 1 reconnection\n")
        .prints("  last error  20");
    let table = bridge("status").exits(0).stdout;
    let cells: Vec<&str> = table.lines().nth(1).unwrap().split_whitespace().collect();
    let time = |key: &str| shell(&format!("date -u -d @{} +%FT%TZ", reader[key]));
    let since = time("since");
    let tap = time("last_tap_at");
    assert_eq!(
        cells,
        [
            "desk",
            "yes",
            "-",
            "up",
            since.trim(),
            tap.trim(),
            "OPEN",
            "desk"
        ]
    );
    assert_eq!(table.lines().count(), 2);

    let metrics = metrics();
    let names = [
        "up",
        "card_present",
        "tamper",
        "apdus_total",
        "errors_total",
        "reconnections_total",
    ];
    let values = names.map(|name| {
        metrics[format!("ccid_bridge_{name}")][0][1]
            .as_f64()
            .unwrap()
    });
    assert_eq!(values, [1.0, 1.0, 2.0, 3.0, 1.0, 1.0]);
    assert_eq!(
        metrics["ccid_bridge_card_present"][1],
        json!([{"reader": "desk", "slot": "1"}, 0.0])
    );
}

#[track_caller]
fn assert_tamper(link: &str, expected: Option<u8>, cell: &str) {
    assert_eq!(await_link("desk", link)["tamper"], json!(expected));
    let sample = &metrics()["ccid_bridge_tamper"][0][1];
    assert_eq!(sample.as_f64(), expected.map(f64::from));
    let table = bridge("status").exits(0).stdout;
    let mut cells = table.lines().nth(1).unwrap().split_whitespace();
    assert_eq!(cells.nth(6), Some(cell));
}

fn a_closed_switch_is_unknown_on_a_new_link_and_an_open_one_stays_open() {
    for setup in [Setup::in_pcscd, Setup::in_daemon] {
        let coupler = setup(Link::binary()).coupler("desk");
        coupler.order("freeze");
        let services = Services::start(&coupler.table());
        assert_tamper("down", None, "-");
        coupler.order("on");
        assert_tamper("up", None, "-");
        let tell = |order| {
            coupler.order(order);
            eventually("it is told", || {
                !await_link("desk", "up")["tamper"].is_null()
            });
        };
        tell("tamper 2");
        assert_tamper("up", Some(2), "OPEN");
        coupler.order("unplug");
        assert_tamper("down", Some(2), "OPEN");
        coupler.order("tamper 0");
        coupler.order("on");
        assert_tamper("up", Some(2), "OPEN");
        // A card's notice carries the switches too.
        coupler.order("insert");
        eventually("it is told", || await_link("desk", "up")["tamper"] == 0);
        assert_tamper("up", Some(0), "closed");
        coupler.order("remove");
        coupler.order("unplug");
        assert_tamper("down", None, "-");
        coupler.order("on");
        assert_tamper("up", None, "-");
        tell("insert");
        assert_tamper("up", Some(0), "closed");
        services.stop();
    }
}

fn tamper_stays_unknown_on_a_link_that_cannot_tell_it() {
    for link in [Link::ascii(), Link::binary_half(), Link::ufr()] {
        let coupler = Setup::in_pcscd(link).coupler("desk");
        coupler.with(|coupler, now| coupler.set_tamper(now, 1));
        let services = Services::start(&coupler.table());
        await_link("desk", "up");
        coupler.order("insert");
        Client::new("desk", 0).await_card();
        assert_tamper("up", None, "-");
        services.stop();
    }
}

fn readers_that_nothing_runs_or_that_have_a_mistake_are_shown_too() {
    bridge("status").exits(0).says("there are no readers");
    assert_eq!(
        bridge("status --json").exits(0).json(),
        json!({"readers": [], "waiting": [], "mistakes": []})
    );
    bridge("status --config /nowhere.toml")
        .exits(1)
        .says("cannot read /nowhere.toml");
    write(
        CONFIG,
        "[reader.a]\ndevice = '/dev/a'\ndaemon = true\n[reader.b]\ndevice = 'b'\nbaud = 1\n",
    );
    bridge("status a b")
        .exits(0)
        .prints("the daemon is not running")
        .prints("config.toml:5: reader b");
    let readers = &bridge("status --json").exits(0).json()["readers"];
    assert_eq!(
        json!([readers[0]["link"], readers[1]["link"], readers[2]]),
        json!(["stopped", "invalid", null])
    );
    assert_eq!(
        metrics()["ccid_bridge_up"],
        json!([[{"reader": "a"}, 0.0], [{"reader": "b"}, 0.0]])
    );
    bridge("status c")
        .exits(1)
        .says("there is no reader c, only a, b");
    bridge("status --json --prometheus").exits(2);
}

fn a_reader_that_only_reader_conf_names_is_shown() {
    let gate = network("gate");
    let address = gate.device.trim_start_matches("tcp://");
    let entry = format!("FRIENDLYNAME \"Gate\"\nDEVICENAME {address}:0:\nLIBPATH {LIBRARY}\n");
    write("/etc/reader.conf.d/site", entry);
    let _pcscd = start_pcscd();
    assert_eq!(await_link(&gate.device, "up")["label"], "Gate");
    bridge("doctor").exits(0).prints("the link is up");
}

fn an_owner_that_hangs_is_a_failure_and_hides_no_other_reader() {
    let (desk, gate) = (
        Setup::in_daemon(Link::binary()).coupler("desk"),
        network("gate"),
    );
    let services = Services::start(&(desk.table() + &gate.table()));
    await_link("gate", "up");
    services.daemon.as_ref().unwrap().signal(Signal::SIGSTOP);
    let ran = bridge("status --json")
        .exits(1)
        .says("cannot get the state of desk: it does not answer");
    let readers = &ran.json()["readers"];
    assert_eq!(
        [&readers[0]["link"], &readers[1]["link"]],
        ["unknown", "up"]
    );
    let metrics = bridge("status --prometheus")
        .exits(1)
        .prints("ccid_bridge_up{reader=\"gate\"} 1");
    assert!(!metrics.stdout.contains("ccid_bridge_up{reader=\"desk\"}"));
    bridge("doctor")
        .exits(1)
        .prints("desk: the daemon does not answer");
}

fn outside_text_stays_text_in_every_format() {
    let gate = Setup::in_pcscd(Link::tcp()).coupler_with("gate", |options| {
        options.profile.identity.product = "x\"} 1\nup{a=\"\\\x1b[2J".into();
    });
    let rest = "label = \"a\\\\n\\u001B\"\n[reader.bad]\n\"x\\n\\u001B\" = 1\n";
    write(CONFIG, gate.table());
    bridge("apply").exits(0);
    let _pcscd = start_pcscd();
    write(CONFIG, gate.table() + rest);
    // With the copy, the commands would describe that and not this text.
    std::fs::remove_file(COPY).unwrap();
    let shown = "x\"} 1\\nup{a=\"\\\\u{1b}[2J";
    assert_eq!(await_link("gate", "up")["identity"]["product"], shown);
    let info = &metrics()["ccid_bridge_reader_info"];
    assert_eq!(
        [&info[0][0]["product"], &info[0][0]["label"]],
        [shown, "a\\n"]
    );
    assert_eq!(info[1][0]["reader"], "bad");
    for more in ["", "[reader.\"bad\\n\\u001B\\\"\"]\n"] {
        write(CONFIG, gate.table() + rest + more);
        for command in [
            "status",
            "status --json",
            "status --prometheus",
            "doctor",
            "check",
        ] {
            let ran = bridge(command);
            assert!(!(ran.stdout + &ran.stderr).contains('\x1b'), "{command}");
        }
    }
}

/// Takes the place of a daemon that has stopped, and gives every client this reply.
fn answer_in_the_daemons_place(reply: String) {
    let listener = UnixListener::bind("/run/ccid-bridge/status").unwrap();
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            let mut stream = stream.unwrap();
            let _ = stream.read(&mut [0; 1024]);
            let _ = stream.write_all(reply.as_bytes());
        }
    });
}

fn an_owner_of_another_version_is_to_be_restarted() {
    write(CONFIG, "[reader.a]\ndevice = '/dev/a'\ndaemon = true\n");
    start_daemon(PROGRAM).stop(Signal::SIGTERM);
    answer_in_the_daemons_place("\"no_such_reader\"".into());
    bridge("status")
        .exits(1)
        .says("it runs another version of ccid-bridge; restart it");
}

fn a_battery_is_shown_where_there_is_one() {
    write(CONFIG, "[reader.a]\ndevice = '/dev/a'\ndaemon = true\n");
    let mut daemon = start_daemon(PROGRAM);
    assert!(!bridge("status a").exits(0).stdout.contains("battery"));
    // No serial coupler has one, so the test answers in the daemon's place.
    daemon.stop(Signal::SIGTERM);
    let status = Status {
        link: LinkState::Up,
        battery: Some(85),
        ..Status::default()
    };
    answer_in_the_daemons_place(json!({ "statuses": { "/dev/a": status } }).to_string());
    bridge("status a").exits(0).prints("battery     85 %");
    assert_eq!(await_link("a", "up")["battery"], 85);
    assert_eq!(metrics()["ccid_bridge_battery_ratio"][0][1], 0.85);
}

fn a_closed_pipe_is_no_error() {
    for line in [
        "add a /dev/a --offline",
        "check",
        "status",
        "status --json",
        "status --prometheus",
    ] {
        let (reading, writing) = std::io::pipe().unwrap();
        drop(reading);
        let mut command = program(&Vec::from_iter(line.split(' ')));
        Ran::of(command.stdout(Stdio::from(writing))).exits(0);
    }
    assert!(exists(READER_CONF), "`add` stopped halfway");
}

fn a_stopped_daemon_is_not_taken_for_pcscd() {
    let desk = Setup::in_daemon(Link::binary()).coupler("desk");
    let mut services = Services::start(&desk.table());
    await_link("desk", "up");
    services.daemon.take().unwrap().stop(Signal::SIGTERM);
    let reader = await_link("desk", "stopped");
    assert_eq!(reader["owner"], Value::Null);
    bridge("status desk").prints("the daemon is not running");
    bridge(&format!("probe {}", desk.device)).exits(0);
}

/// Runs the program as in a container: with a network of its own, after `script`.
fn apart(script: &str, line: &str) -> Ran {
    let script = format!("{script}\n{PROGRAM} {line}");
    Ran::of(Command::new("unshare").args(["--net", "--mount", "sh", "-ec", &script]))
}

#[track_caller]
fn assert_unknown(script: &str, fix: &str) {
    let ran = apart(script, "status --prometheus").exits(1).says(fix);
    for metric in ["ccid_bridge_up{", "ccid_bridge_running{"] {
        assert!(!ran.stdout.contains(metric), "{ran:?}");
    }
    let ran = apart(script, "doctor").exits(1).says("found 1 problem");
    ran.prints("FAIL  desk: it cannot be examined").prints(fix);
}

fn a_pcscd_with_a_network_of_its_own_is_seen_or_else_unknown() {
    let desk = serial("desk");
    let mut services = Services::start(&desk.table());
    await_link("desk", "up");
    let elsewhere = "mkdir -p /run/host; mount --bind /run/pcscd /run/host
        mount -t tmpfs own /run/pcscd; export PCSCLITE_CSOCK_NAME=/run/host/pcscd.comm";
    for script in ["", elsewhere] {
        let ran = apart(script, "status --prometheus").exits(0);
        ran.prints("ccid_bridge_up{reader=\"desk\"} 1");
    }
    let fix = "share all of /run/pcscd";

    // As in a container that is given only pcscd's own socket.
    shell("rm /run/pcscd/ccid-bridge.status");
    let with_application = "/usr/bin/python3 -c 'import os, time, smartcard.scard as s
assert s.SCardEstablishContext(0)[0] == 0
if os.fork() == 0:
    os.close(1); os.close(2); time.sleep(600)'";
    for script in ["", elsewhere, with_application] {
        assert_unknown(script, fix);
    }
    services.pcscd.stop(Signal::SIGKILL);
    let ran = apart(elsewhere, "status --prometheus").exits(0);
    ran.prints("ccid_bridge_running{reader=\"desk\"} 0");
}

fn a_daemon_that_only_pcscd_can_reach_is_unknown() {
    let desk = Setup::in_daemon(Link::binary()).coupler("desk");
    let _services = Services::start(&desk.table());
    assert_reads_a_card(&desk, "desk");
    apart("", "status").exits(0).prints("desk    yes");
    let own = "mount -t tmpfs own /run/ccid-bridge";
    assert_unknown(own, "share all of /run/ccid-bridge");
    shell("rm /run/pcscd/ccid-bridge.status");
    assert_unknown(own, "share all of /run/pcscd");
}

fn no_other_user_can_fake_a_status() {
    let gate = network("gate");
    write(CONFIG, gate.table());
    let status = Status {
        link: LinkState::Up,
        ..Status::default()
    };
    let reply = json!({ "statuses": { &gate.device: status } }).to_string();
    let script = "import os, socket, sys
listener = socket.socket(socket.AF_UNIX)
listener.bind(sys.argv[1].replace('@', '\\0')); listener.listen()
print('listening', flush=True)
while True:
    try: client = listener.accept()[0]; client.recv(1024); client.send(sys.argv[2].encode())
    except OSError: pass";
    shell("mkdir -m 1777 /run/open; mkdir -m 755 /run/own; chown 4711 /run/own");
    // The last one shows that the others fail for their place alone.
    let places = [
        ("@anyones", "stopped"),
        ("/run/open/socket", "stopped"),
        ("/run/own/socket", "up"),
    ];
    for (number, (socket, link)) in places.into_iter().enumerate() {
        let mut command = Background::command("setpriv");
        command.args(["--reuid=4711", "/usr/bin/python3", "-c", script]);
        let impostor = Background::spawn(&number.to_string(), command.args([socket, &reply]));
        eventually("it listens", || impostor.log().contains("listening"));
        let ran = Ran::of(program(&["status", "--json"]).env("CCID_BRIDGE_DRIVER_SOCKET", socket));
        assert_eq!(ran.json()["readers"][0]["link"], link, "{socket}");
    }
}

fn a_pcscd_that_hangs_does_not_claim_a_free_coupler() {
    let (gate, free) = (network("gate"), network("free"));
    let services = Services::start(&gate.table());
    services.pcscd.signal(Signal::SIGSTOP);
    bridge(&format!("probe {}", free.device)).exits(0);
    bridge(&format!("probe {}", gate.device))
        .exits(1)
        .says("is in service");
}

fn more_readers_than_open_files_are_all_shown() {
    let table = |n| format!("[reader.r{n}]\ndevice = '/dev/r{n}'\ndaemon = true\n");
    write(CONFIG, String::from_iter((0..300).map(table)));
    let _daemon = start_daemon(PROGRAM);
    let ran = Ran::of(Command::new("prlimit").args(["--nofile=200", PROGRAM, "status", "--json"]));
    assert_eq!(
        ran.exits(0).stdout.matches("\"owner\": \"daemon\"").count(),
        300
    );
}
