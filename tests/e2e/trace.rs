//! `ccid-bridge trace`, and its captures in the real tshark.

use std::process::Command;

use ccid_bridge::sim::Model;
use nix::sys::signal::Signal;

use crate::common::*;

cases! {
    a_running_readers_frames_are_shown_without_their_data: binary ascii tcp;
    tshark_dissects_a_capture_as_ccid: binary ascii tcp;
    a_viewer_that_stands_still_loses_lines_and_holds_nothing_up: tcp;
    an_outage_and_the_next_handshake_are_shown: binary;
}

const SECRET: &str = "80 EE 00 00 04 C0 DE C0 DE";

fn trace(arguments: &[&str]) -> Background {
    let _ = std::fs::remove_file(folder().join("trace.log"));
    let viewer = Background::spawn(
        "trace",
        Background::command(PROGRAM)
            .args(["trace", "reader"])
            .args(arguments),
    );
    await_text(&viewer, "tracing reader");
    viewer
}

#[track_caller]
fn await_text(viewer: &Background, text: &str) {
    eventually(&format!("the trace says {text}"), || {
        viewer.log().contains(text)
    });
}

/// A tap with an APDU and an escape.
fn converse(coupler: &Coupler, client: &Client) {
    let events = client.events();
    coupler.order("insert");
    client.await_card_after(events + 2);
    let card = client.connect();
    card.send(&hex(SECRET)).unwrap();
    card.escape(1, &hex("58 20 02")).unwrap();
    coupler.order("remove");
}

fn a_running_readers_frames_are_shown_without_their_data(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    let viewer = trace(&[]);
    converse(&coupler, &client);
    await_text(&viewer, "slot 0 removed");
    let log = viewer.log();
    let mut rest = &*log;
    for part in [
        "< NotifySlotChange, slot 0 inserted",
        "> IccPowerOn slot 0",
        &format!("card powered: {ECHO_ATR}"),
        "> XfrBlock slot 0",
        ": (9 bytes)",
        "< DataBlock",
        ": (7 bytes)",
        "> Escape slot 0",
        ": (3 bytes)",
        "< Escape",
        ": (5 bytes)",
    ] {
        rest = rest
            .split_once(part)
            .unwrap_or_else(|| panic!("no {part} in {log}"))
            .1;
    }
    assert!(!log.contains("C0 DE"));
    let line = Vec::from_iter(log.lines().nth(2).unwrap().split_whitespace());
    assert!(
        line[0].len() == "12:34:56.789012".len() && line[1].parse::<f64>().is_ok(),
        "{line:?}"
    );
    assert_eq!(coupler.stats().starts, 1);
}

#[test]
#[ignore = "needs root"]
fn root_sees_just_the_data_that_it_names() {
    isolated(|| {
        let (coupler, _rig, client) = Setup::in_daemon(Link::tcp()).with_card();
        for (show, apdu, escape) in [
            ("apdu", true, false),
            ("escape", false, true),
            ("apdu,escape", true, true),
        ] {
            let viewer = trace(&["--show", show]);
            converse(&coupler, &client);
            await_text(&viewer, "slot 0 removed");
            let found = [
                SECRET,
                ": 04 C0 DE C0 DE 90 00",
                ": 58 20 02",
                ": 00 45 36 36 33",
            ];
            assert_eq!(
                found.map(|it| viewer.log().contains(it)),
                [apdu, apdu, escape, escape]
            );
            client.await_empty();
            coupler.order("insert");
            client.await_card();
        }
        let program = write_public("program", std::fs::read(PROGRAM).unwrap());
        run(Command::new("chmod").arg("755").arg(&program));
        for (user, refusal) in [("65534", "only root may do that"), ("4711", "not allowed")] {
            let mut other = Command::new("setpriv");
            other
                .args(["--reuid", user, "--regid", user, "--clear-groups"])
                .arg(&program);
            let output = other
                .args(["trace", "reader", "--show", "apdu"])
                .output()
                .unwrap();
            assert!(
                text(&output.stderr).contains(refusal) && output.stdout.is_empty(),
                "{output:?}"
            );
        }
    });
}

fn tshark_dissects_a_capture_as_ccid(setup: Setup) {
    let (coupler, _rig, client) = setup.with_card();
    let file = folder().join("tap.pcapng");
    let mut viewer = trace(&["--output", file.to_str().unwrap()]);
    converse(&coupler, &client);
    let holds = |bytes: &[u8]| {
        std::fs::read(&file)
            .unwrap()
            .windows(bytes.len())
            .any(|it| it == bytes)
    };
    eventually("the removal is captured", || holds(b"removed"));
    viewer.stop(Signal::SIGINT);
    assert!(!holds(&hex("C0 DE C0 DE")));
    let tshark = |arguments: &str| {
        run(Command::new("tshark")
            .arg("-nr")
            .arg(&file)
            .args(arguments.split(' ')))
    };
    let rows =
        tshark("-Y usbccid -T fields -E separator=, -e usbccid.bMessageType -e usbccid.dwLength");
    // Checks of the slot, and pcscd's power-off of an idle card, may come at any time.
    let rows = rows
        .lines()
        .filter(|row| !["0x65", "0x63", "0x81"].contains(&&row[..4]));
    let expected = [
        "0x50,", "0x62,0", "0x80,16", "0x6f,9", "0x80,7", "0x6b,3", "0x83,5", "0x50,",
    ];
    assert_eq!(Vec::from_iter(rows), expected);
    assert_eq!(tshark("-Y _ws.malformed"), "");
    let again = program(&["trace", "reader", "--output"])
        .arg(&file)
        .output()
        .unwrap();
    assert!(text(&again.stderr).contains("--force"), "{again:?}");
}

fn a_viewer_that_stands_still_loses_lines_and_holds_nothing_up(setup: Setup) {
    let (_coupler, _rig, client) = setup.with_card();
    let (viewer, card) = (trace(&[]), client.connect());
    viewer.signal(Signal::SIGSTOP);
    (0..3000).for_each(|mark| card.assert_echoes(mark));
    viewer.signal(Signal::SIGCONT);
    eventually("the loss is told", || {
        card.assert_echoes(0);
        viewer
            .log()
            .contains("lines lost, since this viewer was too slow")
    });
}

fn an_outage_and_the_next_handshake_are_shown(setup: Setup) {
    let coupler = setup.model("reader", Model::M519);
    let mut rig = Rig::start(&(coupler.table() + "fast_baud = 115200\nheartbeat_s = 1\n"));
    eventually("it is up", || rig.status("reader").baud == Some(115_200));
    let mut viewer = trace(&[]);
    coupler.order("restart");
    for text in [
        "- link down: ",
        "> GetDescriptor interface",
        "- port set to 115200 bit/s",
        "- link up: SpringCard M519",
    ] {
        await_text(&viewer, text);
    }
    (rig.pcscd, rig.daemon) = (None, None);
    eventually("it ends", || !viewer.is_running());
    await_text(&viewer, "reader has gone out of service");
    for (name, message) in [
        ("reader", "nothing has reader in service"),
        ("raeder", "no reader raeder"),
    ] {
        let output = program(&["trace", name]).output().unwrap();
        assert!(text(&output.stderr).contains(message), "{output:?}");
    }
}
