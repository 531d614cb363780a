//! `reader`, apart from its registers.

use serde_json::Value;

use crate::bench::*;
use crate::common::*;

cases! {
    a_coupler_is_inspected_and_tested_with_or_without_a_card: binary ascii_half tcp;
    a_stopped_slot_or_a_dead_field_sees_no_card: binary binary_half tcp;
}

fn a_coupler_is_inspected_and_tested_with_or_without_a_card(setup: Setup) {
    let bench = Bench::new(setup, "");
    for has_card in [false, true] {
        let info = cli("reader info --json").json();
        let found = ["vendor", "serial_number", "slot_name"].map(|key| info[key].clone());
        assert_eq!(found, ["SpringCard", "0123ABCD", "Contactless"]);
        assert_eq!(info["card_present"], has_card);

        let report = cli("reader test --count 5 --json").json();
        let found = ["exchanges", "errors", "bytes"].map(|key| report[key].clone());
        assert_eq!(found, [5, 0, 5 * (261 + 257)]);
        assert!(report["bytes_per_second"].is_number());
        assert_eq!(bench.apdus().len(), if has_card { 5 } else { 0 });
        bench.insert("echo");
    }
}

fn a_stopped_slot_or_a_dead_field_sees_no_card(setup: Setup) {
    let bench = Bench::new(setup, "");
    let uid = bench.insert("classic-1k");
    for (off, on) in [("slot stop", "slot start"), ("field off", "field on")] {
        cli(&format!("reader {off}")).ok();
        bench.client.await_empty();
        cli(&format!("reader {on}")).ok();
        bench.client.await_card();
        assert_eq!(bench.client.connect().uid(), uid);
    }
}

#[test]
fn leds_buzzer_and_tracking_do_as_told() {
    isolated(|| {
        let bench = Bench::serial();
        for (options, leds) in [
            ("--green on", &[0, 1][..]),
            ("--red fast --blue heartbeat", &[4, 0, 5]),
            ("", &[]),
        ] {
            assert_eq!(cli(&format!("reader led {options}")).ok(), "");
            assert_eq!(bench.panel().leds, leds);
        }
        let buzzer = || (bench.coupler.stats().last_beep_ms, bench.panel().beep_ms);
        cli("reader beep").ok();
        assert_eq!(buzzer(), (Some(200), None), "the coupler has it back");
        let mut long = command("reader beep 60000").spawn().unwrap();
        eventually("it sounds", || bench.panel().beep_ms == Some(60_000));
        let pid = nix::unistd::Pid::from_raw(long.id().cast_signed());
        nix::sys::signal::kill(pid, nix::sys::signal::SIGTERM).unwrap();
        assert!(!long.wait().unwrap().success());
        assert_eq!(buzzer(), (Some(0), None), "a signal ends the tone");
        cli("reader escape 581C0064").ok();
        cli("reader beep --auto").ok();
        assert_eq!(buzzer(), (Some(100), None));
        cli("reader beep 60001").ends(2, "60001");
        for (word, suspended) in [("off", true), ("on", false)] {
            cli(&format!("reader tracking {word}")).ok();
            assert_eq!(bench.panel().tracking_suspended, suspended);
        }
    });
}

#[test]
fn escapes_are_sent_and_their_status_explained() {
    isolated(|| {
        let _bench = Bench::serial();
        assert_eq!(
            cli("reader escape 58 20 02").ok(),
            "> 58 20 02\n< 00 4B 36 36 33 : success\n"
        );
        assert_eq!(
            piped("reader escape", b"58 0E 67\n# next\n5899\nFF FD 01 00\n").ok(),
            "\
> 58 0E 67
< 16 : the register is not set
> 58 99
< 64 : the coupler does not know the command
> FF FD 01 00
< 00 90 00 : success
"
        );
        let answer = cli("reader escape --json 582002").json();
        assert_eq!([&answer["status"], &answer["data"]], ["00", "4B363633"]);
        cli("reader escape --check 5899").fails("command 1 did not succeed");
    });
}

#[test]
fn the_link_test_counts_each_fault_once_and_fails() {
    isolated(|| {
        let bench = Bench::with("echo");
        bench.coupler.order("fault cut-after");
        let ran = cli("reader test --count 20 --size 16 --json").fails("1 of 20 exchanges failed");
        let report: Value = ran.stdout.parse().unwrap();
        assert_eq!([&report["errors"], &report["bytes"]], [1, 19 * (22 + 18)]);
    });
}

#[test]
fn a_coupler_that_is_off_is_a_failure() {
    isolated(|| {
        let bench = Bench::network();
        bench.coupler.order("off");
        cli("reader test").fails("gate 00 00 does not answer");
        for line in ["reader info", "reader beep", "reader register list"] {
            assert_eq!(cli(line).fails("gate 00 00").stdout, "");
        }
    });
}

#[test]
fn a_couplers_own_text_cannot_drive_the_terminal() {
    isolated(|| {
        let bench = Bench::network();
        let name = "E663\x1b[2J\n\"x";
        bench
            .coupler
            .with(move |coupler, _| coupler.identity().product = name.into());
        bench.preset(0x8E, b"a\x1b[2J");
        assert!(cli("reader info").ok().contains("E663\\u{1b}[2J\\n\"x\n"));
        assert_eq!(cli("reader info --json").json()["product"], name);
        assert!(cli("reader register list").ok().contains("61 1B 5B 32 4A"));
    });
}
