//! What `trace`, scriptor and pyscard print plays as a script.

use ccid_bridge::card::recording::Recording;

use crate::cards::answers;
use crate::common::*;
use crate::inside;
use crate::machine::read;

const FILES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/simulate/files");

fn assert_plays(file: &str, apdus: &str, expected: &[&str]) {
    let script = format!("order insert --script '{FILES}/{file}'; apdu {apdus}");
    assert_eq!(answers(&inside("", &script).exits(0).stdout), expected);
}

#[test]
fn a_script_of_the_last_release_plays_the_same() {
    isolated(|| {
        let apdus = "FFCA000000 0084000004 00820000040102030405 reset 00B000000E FFCA010000 \
            00B0000001 00B0000001";
        let expected = [
            "04 11 22 33 90 00",
            "1A 2B 3C 4D 90 00",
            "63 C2",
            "3B 02 14 51",
            "00 01 02 03 04 05 06 07 08 09 0A 0B 0C 0D 90 00",
            "80 90 00",
            "07 90 00",
            "08",
        ];
        assert_plays("script-0.2.0.txt", apdus, &expected);
    });
}

#[test]
fn exchanges_as_people_post_them_play() {
    isolated(|| {
        let data = "10 11 12 13 14 15 16 17 18 19 1A 1B 1C 1D 1E 1F 20 21 90 00";
        assert_plays(
            "scriptor-output.txt",
            "reset 00B0000012",
            &["3B 80 80 01 01", data],
        );
        assert_plays("pyscard-observer.txt", "00A4000C023F00", &["90 00"]);
    });
}

/// The program must print the same for the card as for the script that its first run has made.
fn assert_replays(program: &str) -> String {
    let script = format!(
        r#"order insert echo; {program} >first 2>&1
        order insert --script first; {program} >second 2>&1; order status"#
    );
    inside("", &script).exits(0).prints("\"unplayed\":0");
    let first = read(folder().join("first"));
    assert_eq!(read(folder().join("second")), first);
    first
}

#[test]
fn what_scriptor_prints_plays_wherever_it_breaks_a_line() {
    isolated(|| {
        let mut commands =
            String::from("# a remark\nreset\n00A4040002AABB\n\n00 A4 04 00 \\\n01 CC\n");
        for len in [12, 13, 14, 15, 16, 29, 30, 31, 200] {
            commands += &format!("00 D6 00 00 {len:02X}{}\n", " 5A".repeat(len));
        }
        for ending in ["exit\n", "00 B0 00 00 00", "reset"] {
            write_public("commands", commands.clone() + ending);
            for program in [
                "scriptor -u commands",
                "scriptor -p T=1 -r 'sim 00 00' <commands",
            ] {
                assert!(assert_replays(program).contains("5A \n5A"));
            }
        }
    });
}

#[test]
fn what_pyscards_observer_prints_plays() {
    isolated(|| {
        write_public(
            "observe.py",
            "from smartcard.CardConnectionObserver import ConsoleCardConnectionObserver\n\
             from smartcard.System import readers\n\
             card = readers()[0].createConnection()\n\
             card.addObserver(ConsoleCardConnectionObserver())\n\
             card.connect()\n\
             card.transmit([0, 0xA4, 0, 0])\n\
             card.reconnect()\n\
             card.transmit([0, 0xD6, 0, 0, 20] + [7] * 20)\n\
             card.disconnect()\n",
        );
        assert!(assert_replays("/usr/bin/python3 observe.py").contains("[] 90 00"));
    });
}

/// The ticket is torn away from its write, and the SAM answers after a time extension.
const TRACED: &str = r#"
    application() {
        apdu --slot 0 FFCA000000 FFB0000404
        apdu --slot 1 FFFD008201 8010000001AA reset 8010000001BB
        apdu --slot 0 FFD600080400000001 || echo torn
    }
    ccid-bridge trace --show apdu >trace 2>&1 &
    until grep -q tracing trace; do sleep 0.02; done
    order insert ntag213; order insert echo-t0 --slot 1; order fault remove --slot 0 --after 2
    application >first
    until grep -q 'no card, failed' trace; do sleep 0.02; done; kill $!
    order insert --script trace; order insert --script trace --slot 1
    application >second; order status"#;

#[test]
fn a_trace_plays_as_the_ticket_and_as_the_sam() {
    isolated(|| {
        for options in ["", "--framing ascii", "--tcp 0"] {
            let ran = inside(&format!("--slots 2 {options}"), TRACED).exits(0);
            assert_eq!(ran.stdout.matches("\"unplayed\":0").count(), 2);
            let first = read(folder().join("first"));
            assert!(
                first.contains("< 3B 02 14 50") && first.ends_with("torn\n"),
                "{first}"
            );
            assert_eq!(read(folder().join("second")), first);
        }
    });
}

fn trace_of(entries: &[&str]) -> String {
    let lines = entries
        .iter()
        .map(|entry| format!("12:00:00.000001    +0.100 {entry}\n"));
    lines.collect()
}

fn answers_in(text: &str, slot: u8) -> Vec<Option<Vec<u8>>> {
    let steps = Recording::parse(text, slot).unwrap().steps;
    steps.into_iter().map(|step| step.answer).collect()
}

#[test]
fn only_a_commands_own_reply_is_its_answer_in_a_trace() {
    let trace = trace_of(&[
        "> XfrBlock slot 2 #01: 00 B0 .. 00  # any block",
        "< echo of XfrBlock slot 2 #01: 00 B0 00 00",
        "< DataBlock slot 2 #00, card powered: 6A 82",
        "< DataBlock slot 2 #01, card powered, time extension",
        "< DataBlock slot 2 #01, card powered: 01 90 00",
        "< DataBlock slot 2 #01, card powered: 02 90 00",
        "> XfrBlock slot 2 #02: 00 B0 00 00",
        "- link down: no answer",
    ]);
    for text in [trace.replace(' ', "\u{a0}"), trace] {
        assert_eq!(answers_in(&text, 0), [Some(hex("019000")), None]);
    }
}

#[test]
fn a_status_word_may_lack_a_zero_where_pyscard_printed_it() {
    let text = "> 00C00000\n< 01 90 0\n";
    assert_eq!(answers_in(text, 0), [Some(hex("019000"))]);
    assert_eq!(answers_in("> 00A40000\n< [] 61 C", 0), [Some(hex("610C"))]);
    assert!(Recording::parse("> 00A40000\n< 63 C", 0).is_err());
}

#[test]
fn a_recording_that_lacks_something_is_refused() {
    let hidden = trace_of(&["> XfrBlock slot 0 #01: (5 bytes)"]);
    let lossy = format!("{:26}- 3 lines lost, since this viewer was too slow", "");
    let others = trace_of(&[
        "> XfrBlock slot 1 #01: 00 B0 00 00",
        "> XfrBlock slot 2 #02: 00 B0 00 00",
    ]);
    let row = "00 ".repeat(16);
    for (text, reason) in [
        (
            &*hidden,
            "line 1: the trace hides this data; record it with --show apdu",
        ),
        (&lossy, "line 1: the trace has lost lines"),
        (&others, "the trace has APDUs for the slots {1, 2}"),
        (
            "00B00000\n> 00A40000\n< 9000",
            "line 1: a line begins with >",
        ),
        (
            &format!("> 00A40000\n< {row}\n00B00000"),
            "line 3: a line begins with >",
        ),
    ] {
        let error = format!("{:#}", Recording::parse(text, 0).expect_err(text));
        assert!(error.starts_with(reason), "{text}: {error}");
    }
}
