//! The verdict: each kind of dead gate is red in `status`, in `doctor` and in the metrics alike.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::*;
use crate::doctor::follow;
use crate::machine::*;
use crate::site::status_of;
use crate::status::metrics;

tests! { on_a_machine:
    a_sam_that_is_missing_or_mute_is_found
    a_sam_that_stops_answering_an_application_is_found
    a_sam_that_dies_while_nobody_uses_it_is_found
    a_blinded_reader_is_found_and_its_fix_works
    a_reader_that_pcscd_has_no_room_for_is_found
    a_required_slot_that_pcscd_does_not_list_is_found
    a_pcscd_that_is_stopped_hung_or_cut_off_is_found
    tampering_leaves_a_trace_that_outlasts_the_owner
    a_damaged_history_counts_as_tampering
    only_a_card_that_arrives_in_a_free_slot_is_a_tap
}

tests! { as root, under_systemd:
    a_reader_is_ready_while_pcscd_would_start_and_list_it
    a_sam_and_the_slot_limit_count_while_pcscd_is_not_running
}

fn sample(name: &str, reader: &str) -> Option<(Value, f64)> {
    let metrics = metrics();
    let mut samples = metrics[format!("ccid_bridge_{name}")].as_array()?.iter();
    let sample = samples.find(|sample| sample[0]["reader"] == reader)?;
    Some((sample[0].clone(), sample[1].as_f64()?))
}

fn value(name: &str, reader: &str) -> Option<f64> {
    sample(name, reader).map(|(_, value)| value)
}

/// Waits for this verdict in `status`, which starts no pcscd. `None` stands for ready.
#[track_caller]
fn await_in_status(name: &str, cause: Option<&str>) {
    eventually(&format!("{name} has the cause {cause:?}"), || {
        let reader = status_of(name);
        reader["ready"] == cause.is_none() && reader["not_ready_cause"] == json!(cause)
    });
    assert_eq!(value("ready", name), Some(cause.is_none().into()));
    let in_metrics = sample("not_ready_info", name).map(|(labels, _)| labels["cause"].clone());
    assert_eq!(json!(in_metrics), json!(cause));
    let table = bridge("status").stdout;
    let line = table
        .lines()
        .find(|line| line.starts_with(&format!("{name} ")));
    let cells: Vec<&str> = line.unwrap().split_whitespace().collect();
    assert_eq!(
        cells[1..3],
        cause.map_or(["yes", "-"], |cause| ["NO", cause])
    );
}

/// The same, and `doctor` must agree.
#[track_caller]
fn await_verdict(name: &str, cause: Option<&str>) {
    await_in_status(name, cause);
    let ran = bridge(&format!("doctor --json {name}")).exits(cause.is_some().into());
    let report = ran.json();
    let mut findings = report["findings"].as_array().unwrap().iter();
    let verdict = findings.find(|finding| finding["subject"] == name).unwrap();
    assert_eq!(verdict["cause"], json!(cause), "{report}");
    assert_eq!(verdict["level"], cause.map_or("ok", |_| "fail"), "{report}");
}

fn with_slots(setup: Setup, name: &str, slots: u8) -> Coupler {
    setup.coupler_with(name, |options| {
        options.profile.identity.capabilities.slots = slots
    })
}

fn gate_with_sam(setup: Setup) -> (Coupler, String) {
    let gate = with_slots(setup, "gate", 2);
    gate.order("insert --slot 1");
    let table = gate.table() + "slots = 2\nrequired_slots = [1]\n";
    (gate, table)
}

fn replace_sam(gate: &Coupler, kind: &str) {
    gate.order("remove --slot 1");
    await_in_status("gate", Some("card_missing"));
    gate.order(&format!("insert {kind} --slot 1"));
}

fn both_owners() -> [Setup; 2] {
    [
        Setup::in_pcscd(Link::binary()),
        Setup::in_daemon(Link::tcp()),
    ]
}

fn a_sam_that_is_missing_or_mute_is_found() {
    for setup in both_owners() {
        let (gate, table) = gate_with_sam(setup);
        let services = Services::start(&table);
        await_verdict("gate", None);
        gate.order("remove --slot 1");
        await_verdict("gate", Some("card_missing"));
        gate.order("insert mute --slot 1");
        await_verdict("gate", Some("card_mute"));
        let error = status_of("gate")["last_error"].take();
        assert!(error.as_str().unwrap().starts_with("slot 1: "), "{error}");
        bridge("status gate").prints("slot 1      mute (required)");

        // A passenger's broken ticket is not the gate's fault.
        replace_sam(&gate, "echo");
        gate.order("insert mute");
        eventually("the ticket has failed", || {
            bridge("status gate").stdout.contains("slot 0      mute\n")
        });
        await_verdict("gate", None);
        bridge("set gate required_slots=0").exits(0);
        await_verdict("gate", Some("card_mute"));
        services.stop();
    }
}

fn a_sam_that_stops_answering_an_application_is_found() {
    for setup in both_owners() {
        let (gate, table) = gate_with_sam(setup);
        let services = Services::start(&table);
        let client = Client::new("gate", 1);
        client.await_card();
        let sam = client.connect();
        gate.order("fault mute");
        sam.send(&marked(1)).unwrap_err();
        await_verdict("gate", Some("card_mute"));
        sam.assert_echoes(2);
        await_verdict("gate", None);
        drop((sam, client));
        services.stop();
    }
}

/// One SAM is powered down by pcscd, and the other is held by an application all the while.
fn a_sam_that_dies_while_nobody_uses_it_is_found() {
    let (gate, table) = gate_with_sam(Setup::in_daemon(Link::tcp()));
    let busy = with_slots(Setup::in_pcscd(Link::binary()), "busy", 2);
    busy.order("insert --slot 1");
    let _services = Services::start(&(table + &busy.table() + "slots = 2\nrequired_slots = 1\n"));
    let client = Client::new("busy", 1);
    client.await_card();
    let held = client.connect();
    let power_ons = busy.stats().power_ons;
    await_verdict("gate", None);
    eventually("pcscd powers the SAM down", || {
        status_of("gate")["slots"][1] == "present"
    });
    // A power-on is tried four times.
    for _ in 0..4 {
        gate.order("fault mute --power-on");
    }
    std::thread::sleep(Duration::from_secs(60));
    await_verdict("gate", Some("card_mute"));
    assert_eq!(busy.stats().power_ons, power_ons);
    held.assert_echoes(1);
}

fn a_blinded_reader_is_found_and_its_fix_works() {
    let blindings = [
        ("FF FB 10 00", "its field is off"),
        ("FF FB 01 00", "its card tracking is suspended"),
        ("FF FB DE AD", "it is stopped"),
    ];
    for setup in both_owners() {
        let gate = setup.coupler("gate");
        // With any other setting the owner refuses these commands, or undoes them.
        let services = Services::start(&(gate.table() + "escapes = 'all'\n"));
        for (command, finding) in blindings {
            await_in_status("gate", None);
            let application = Client::new("gate", 0).connect_direct();
            application.escape(1, &hex(command)).unwrap();
            drop(application);
            await_verdict("gate", Some("blinded"));
            let reason = status_of("gate")["not_ready_reason"].to_string();
            assert!(reason.contains(finding), "{reason}");
            follow(&reason, &[]);
        }
        await_verdict("gate", None);
        assert_reads_a_card(&gate, "gate");
        services.stop();
    }
}

fn a_reader_that_pcscd_has_no_room_for_is_found() {
    let full = network("full");
    let big = with_slots(Setup::in_daemon(Link::tcp()), "big", 3);
    let small = network("small");
    let config =
        |slots: &str| full.table() + "slots = 14\n" + &big.table() + slots + &small.table();
    for slots in ["", "slots = 3\n"] {
        let services = Services::start(&config(slots));
        // From 2.5 on there is no limit.
        if reader_names().len() == 18 {
            return await_verdict("big", None);
        }
        assert_eq!(reader_names().len(), 15);
        await_verdict("big", Some("no_room"));
        await_verdict("small", None);
        let report = bridge("doctor").prints("fix: list fewer slots").stdout;
        assert!(!report.contains("restart pcscd"), "{report}");
        services.stop();
    }
    bridge("check").exits(1).says("leaves out reader big,");
    let _services = Services::start(&config("slots = 1\n"));
    await_verdict("big", None);
    assert!(!bridge("doctor big").stdout.contains("slots = "));
}

fn a_required_slot_that_pcscd_does_not_list_is_found() {
    let (gate, _) = gate_with_sam(Setup::in_daemon(Link::tcp()));
    gate.order("off");
    let _services = Services::start(&(gate.table() + "required_slots = [1]\n"));
    await_verdict("gate", Some("connection_refused"));
    gate.order("on");
    await_verdict("gate", Some("slots_missing"));
}

fn a_pcscd_that_is_stopped_hung_or_cut_off_is_found() {
    let gate = Setup::in_daemon(Link::tcp()).coupler("gate");
    let mut services = Services::start(&gate.table());
    await_verdict("gate", None);
    services.pcscd.signal(Signal::SIGSTOP);
    assert_eq!(status_of("gate")["ready"], Value::Null);
    assert_eq!(value("ready", "gate"), None);
    services.pcscd.signal(Signal::SIGCONT);
    await_verdict("gate", None);
    shell("mv /run/pcscd/pcscd.comm /run/pcscd/away");
    await_verdict("gate", Some("pcscd_stopped"));
    shell("mv /run/pcscd/away /run/pcscd/pcscd.comm");
    services.pcscd.stop(Signal::SIGKILL);
    await_verdict("gate", Some("pcscd_stopped"));

    shell("rm /run/ccid-bridge/gate.sock");
    services.pcscd = start_pcscd();
    await_verdict("gate", Some("not_attached"));
    bridge("disable gate").exits(0);
    assert_eq!(status_of("gate")["ready"], Value::Null);
}

fn tampering_leaves_a_trace_that_outlasts_the_owner() {
    let gate = Setup::in_daemon(Link::tcp()).coupler("gate");
    let mut services = Services::start(&gate.table());
    await_link("gate", "up");
    assert_eq!(value("tamper_events_total", "gate"), Some(0.0));
    gate.order("tamper 1");
    gate.order("tamper 0");
    eventually("the switch is closed again", || {
        let reader = status_of("gate");
        reader["tamper"] == 0 && reader["tamper_events"] == 1
    });
    let at = status_of("gate")["last_tamper_at"].as_f64().unwrap();
    assert_eq!(value("last_tamper_timestamp_seconds", "gate"), Some(at));
    bridge("doctor").prints("warn  gate: a tamper switch opened at 20");

    gate.order("tamper 2");
    let is_remembered = || {
        value("tamper", "gate") == Some(2.0) && value("tamper_events_total", "gate") == Some(2.0)
    };
    eventually("the switch is open", is_remembered);
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        services.daemon.take().unwrap().stop(signal);
        assert!(is_remembered());
        services.daemon = Some(start_daemon(PROGRAM));
        await_link("gate", "up");
        assert!(is_remembered());
    }
    // Hearing of the same open switch is no new event.
    assert_reads_a_card(&gate, "gate");
    assert!(is_remembered());
}

fn a_damaged_history_counts_as_tampering() {
    let gate = Setup::in_daemon(Link::tcp()).coupler("gate");
    let services = Services::start(&gate.table());
    await_link("gate", "up");
    services.stop();
    shell("truncate --size=5 /var/lib/ccid-bridge/daemon/*.history");
    let daemon = start_daemon(PROGRAM);
    assert_eq!(await_link("gate", "up")["tamper_events"], 1);
    eventually("it says why", || {
        daemon.log().contains("counts as a tamper event")
    });
}

fn only_a_card_that_arrives_in_a_free_slot_is_a_tap() {
    let (gate, table) = gate_with_sam(Setup::in_pcscd(Link::tcp()));
    gate.order("insert");
    let _services = Services::start(&table);
    await_in_status("gate", None);
    replace_sam(&gate, "mute");
    await_in_status("gate", Some("card_mute"));
    assert_eq!(value("last_tap_timestamp_seconds", "gate"), None);
    gate.order("remove");
    eventually("the slot is empty", || {
        status_of("gate")["slots"][0] == "empty"
    });
    gate.order("insert");
    eventually("the tap is seen", || {
        status_of("gate")["last_tap_at"].is_u64()
    });
    let at = status_of("gate")["last_tap_at"].as_f64();
    assert_eq!(value("last_tap_timestamp_seconds", "gate"), at);
}

fn install_without_a_running_pcscd(config: &str) {
    write(CONFIG, config);
    bridge("install").exits(0);
    shell("systemctl stop pcscd.service");
}

fn a_reader_is_ready_while_pcscd_would_start_and_list_it() {
    let gate = Setup::in_daemon(Link::tcp()).coupler("gate");
    let direct = network("direct");
    install_without_a_running_pcscd(&(gate.table() + &direct.table()));
    await_in_status("gate", None);
    await_in_status("direct", Some("stopped"));
    let other_file = "/etc/reader.conf.d/old";
    let faults = [
        (
            "systemctl stop pcscd.socket".into(),
            "systemctl start pcscd.socket".into(),
            "pcscd_stopped",
        ),
        (
            "systemctl mask pcscd.service".into(),
            "systemctl unmask pcscd.service; systemctl restart pcscd.socket".into(),
            "pcscd_stopped",
        ),
        (
            format!("echo LIBPATH /gone.so >{other_file}"),
            format!("rm {other_file}"),
            "pcscd_stopped",
        ),
        (
            format!("mv {READER_CONF} /run/away"),
            format!("mv /run/away {READER_CONF}"),
            "not_listed",
        ),
        (
            format!("mv {LIBRARY} /run/away"),
            format!("mv /run/away {LIBRARY}"),
            "not_listed",
        ),
    ];
    for (fault, cure, cause) in faults {
        shell(&fault);
        await_in_status("gate", Some(cause));
        shell(&cure);
        await_in_status("gate", None);
    }
    assert_eq!(property("pcscd", "ActiveState"), "inactive");
    assert_reads_a_card(&gate, "gate");
    await_verdict("gate", None);
    await_verdict("direct", None);
    shell("systemctl stop pcscd.socket pcscd.service");
    await_verdict("gate", Some("pcscd_stopped"));
}

fn a_sam_and_the_slot_limit_count_while_pcscd_is_not_running() {
    let (gate, table) = gate_with_sam(Setup::in_daemon(Link::tcp()));
    let full = with_slots(Setup::in_daemon(Link::tcp()), "full", 12);
    let extra = with_slots(Setup::in_daemon(Link::tcp()), "extra", 3);
    install_without_a_running_pcscd(&(table + &full.table() + &extra.table()));
    replace_sam(&gate, "mute");
    await_in_status("gate", Some("card_mute"));
    replace_sam(&gate, "echo");
    await_in_status("gate", None);
    eventually("the check leaves the SAM unpowered", || {
        status_of("gate")["slots"][1] == "present"
    });
    await_link("full", "up");
    await_link("extra", "up");
    let foretold = status_of("extra")["not_ready_cause"].take();
    assert_eq!(property("pcscd", "ActiveState"), "inactive");
    // From 2.5 on there is no limit.
    let is_listed = reader_names().iter().any(|name| name.starts_with("extra"));
    let cause = (!is_listed).then_some("no_room");
    assert_eq!(foretold, json!(cause));
    await_verdict("extra", cause);
}
