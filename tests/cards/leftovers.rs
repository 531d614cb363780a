//! What a `card` command leaves behind in the reader, in the card and in `/proc`.

use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::bench::*;
use crate::common::*;

const A: &str = "A1A2A3A4A5A6";
const B: &str = "B1B2B3B4B5B6";
/// The simulated K663 lacks the form that this dialect tries first, so it gets keys in slot 00.
const THROUGH_A_SLOT: &str = "--dialect ufr";

cases! {
    no_command_changes_a_key_that_an_application_can_name: binary ufr;
    a_key_is_of_no_use_to_the_next_client: binary ufr;
}

/// Sector 1 gets the keys `A` and `B`.
fn insert_private_card(bench: &Bench) {
    bench.insert("classic-mini");
    cli(&format!("card write 7 {A} 78778800 {B} --force")).ok();
}

fn succeeds(bench: &Bench, apdu: &str) -> bool {
    let answer = bench.client.connect().send(&hex(apdu)).unwrap();
    answer.ends_with(&[0x90, 0x00])
}

/// Whether the reader's key of this number opens sector 1 as key A.
fn opens(bench: &Bench, number: u8) -> bool {
    succeeds(bench, &format!("FF 86 00 00 05 01 00 04 60 {number:02X}"))
}

#[track_caller]
fn assert_locked_out(bench: &Bench) {
    assert!(!succeeds(bench, "FF B0 00 04 10"), "the sector is open");
    assert!(
        !(0..4).any(|number| opens(bench, number)),
        "the key is left"
    );
}

fn no_command_changes_a_key_that_an_application_can_name(setup: Setup) {
    let bench = Bench::new(setup, "");
    bench.insert("classic-mini");
    for number in 0..4 {
        assert!(succeeds(&bench, &format!("FF 82 00 0{number} 06 {A}")));
    }
    for line in [
        "info",
        "read 4",
        "value set 5 1",
        "dump card.mfd",
        "value set 5 2",
        "restore card.mfd",
    ] {
        cli(&format!("card {line}")).ok();
    }
    assert!(!(0..4).any(|number| opens(&bench, number)), "a blank card");
    insert_private_card(&bench);
    assert!((0..4).all(|number| opens(&bench, number)), "a real card");
}

#[test]
fn card_info_does_not_shadow_a_ufrs_stored_key() {
    isolated(|| {
        let bench = Bench::new(Setup::in_pcscd(Link::ufr()), "");
        insert_private_card(&bench);
        cli(&format!("card store-key 0 a {A} --force")).ok();
        cli("card info").ok();
        assert!(opens(&bench, 0));
    });
}

fn a_key_is_of_no_use_to_the_next_client(setup: Setup) {
    let bench = Bench::new(setup, "");
    insert_private_card(&bench);
    let application = bench.client.connect();
    cli(&format!("card read 4 --key {A}")).ok();
    assert_locked_out(&bench);
    cli(&format!("card value get 4 --key {A}")).fails("no value block");
    assert_locked_out(&bench);
    // This would fail if the card had been reset.
    application.uid();
}

#[test]
fn a_slot_that_had_to_be_used_is_wiped() {
    isolated(|| {
        let bench = Bench::network();
        insert_private_card(&bench);
        bench.apdus();
        cli(&format!("card read 4 --key {A} {THROUGH_A_SLOT}")).ok();
        assert!(bench.apdus().contains(&hex(&format!("FF82000006{A}"))));
        assert_locked_out(&bench);
    });
}

/// It opens sector 1 with `A`, and then searches a long list for key B.
fn start_long_search(bench: &Bench) -> Child {
    insert_private_card(bench);
    // A K663 looks for key B in slot 10, which this dialect never loads.
    assert!(succeeds(bench, "FF 82 00 10 06 010101010101"));
    let wrong: String = (0..50_000).map(|key| format!("B {key:012}\n")).collect();
    write_public("keys", format!("A {A}\n{wrong}"));
    bench.apdus();
    let mut program = command(&format!("card read 7 --key-file keys {THROUGH_A_SLOT}"));
    let child = program.stderr(Stdio::piped()).spawn().unwrap();
    eventually("it searches", || {
        bench.apdus().iter().any(|apdu| apdu.ends_with(&[0x61, 0]))
    });
    child
}

#[test]
fn a_signal_ends_the_command_after_it_has_wiped_the_slot() {
    isolated(|| {
        let bench = Bench::network();
        for signal in [Signal::SIGTERM, Signal::SIGUSR1] {
            let mut child = start_long_search(&bench);
            kill(Pid::from_raw(child.id().cast_signed()), signal).unwrap();
            assert_eq!(child.wait().unwrap().signal(), Some(signal as i32));
            let apdus = bench.apdus();
            // The driver itself reads the UID before the reset.
            let last = apdus.iter().rfind(|apdu| apdu[1] != 0xCA).unwrap();
            assert!(last.starts_with(&hex("FF 82 00 00 06")), "{last:02X?}");
            assert!(
                !last[5..].starts_with(&[0, 0, 0]),
                "it is a key of the list"
            );
            assert_locked_out(&bench);
        }
    });
}

#[test]
fn a_slot_is_wiped_with_the_next_card_or_the_user_is_told() {
    isolated(|| {
        let bench = Bench::network();
        let child = start_long_search(&bench);
        bench.coupler.order("insert classic-1k --uid 01020304");
        let complaint = text(&child.wait_with_output().unwrap().stderr);
        assert!(complaint.contains("present any card"), "{complaint}");
        assert!(!complaint.contains("switch the reader off"), "{complaint}");
        let last = bench.coupler.journal().pop().unwrap();
        assert!(last.uid == hex("01020304") && last.apdu.starts_with(&hex("FF 82 00 00 06")));

        let child = start_long_search(&bench);
        bench.remove();
        let complaint = text(&child.wait_with_output().unwrap().stderr);
        assert!(complaint.contains("switch the reader off"), "{complaint}");
    });
}

#[test]
fn a_password_is_of_no_use_to_the_next_client() {
    isolated(|| {
        let bench = Bench::network();
        for (card, secret) in [
            ("ntag213", "C0FFEE42"),
            ("ultralight-c", "000102030405060708090A0B0C0D0E0F"),
        ] {
            bench.insert(card);
            cli(&format!("card password set {secret} --force")).ok();
            cli(&format!("card read 4 --password {secret}")).ok();
            assert!(!succeeds(&bench, "FF D6 00 08 04 01020304"), "{card}");
            cli(&format!("card read 999 --password {secret}")).fails("no block 999");
            assert!(!succeeds(&bench, "FF D6 00 08 04 01020304"), "{card}");
        }
    });
}

#[test]
fn a_pin_is_of_no_use_to_the_next_client() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::tcp()).coupler("twn4");
        coupler.order("insert sle4442");
        // These are another vendor's commands, which our driver takes for the coupler's own.
        let rig = Rig::start(&(coupler.table() + "escapes = 'all'\n"));
        rig.client("twn4", 0).await_card();
        cli("card write 40 01 --pin FFFFFF").ok();
        cli("apdu --check FF2400000301020300").fails("did not succeed");
    });
}

#[test]
fn arguments_are_gone_from_proc_while_a_command_waits() {
    isolated(|| {
        let bench = Bench::network();
        for line in [
            format!("card read 4 --wait 60 --key {A} --key FFFFFFFFFFFF"),
            format!("apdu --wait 60 FF82000006{A}"),
        ] {
            bench.remove();
            let mut child = command(&line).stdout(Stdio::null()).spawn().unwrap();
            eventually("only the command's name is left", || {
                let shown = text(&std::fs::read(format!("/proc/{}/cmdline", child.id())).unwrap());
                shown.trim_end_matches('\0').ends_with(&line[..4]) && !shown.contains(A)
            });
            bench.insert("classic-1k");
            assert!(child.wait().unwrap().success());
        }
    });
}

#[test]
fn a_key_is_shown_in_a_trailer_only_if_its_type_is_known() {
    isolated(|| {
        let bench = Bench::network();
        insert_private_card(&bench);
        let unknown = "000000000000";
        for (options, key_a, key_b) in [
            (format!("--key {B} --key {A}"), unknown, unknown),
            (format!("--key {B} --key-a {A}"), A, B),
            (format!("--key-b {B} --key {A}"), A, B),
            (format!("--key-b {B}"), unknown, B),
        ] {
            let blocks = cli(&format!("card read 7 --json {options}")).json();
            assert_eq!(
                blocks[0]["data"],
                format!("{key_a}78778800{key_b}"),
                "{options}"
            );
        }
    });
}
