//! The card and reader commands on a uFR, whatever its label.

use crate::bench::*;
use crate::common::*;

cases! {
    the_card_commands_work: ufr ufr_over_tcp;
    the_reader_commands_that_it_can_follow_work: ufr;
}

fn the_card_commands_work(setup: Setup) {
    let bench = Bench::new(setup, "SpringCard gate");
    for (card, model, len) in [
        ("ntag213", "NTAG213", 180),
        ("ultralight", "Ultralight", 64),
        ("ultralight-c", "Ultralight C", 176),
        ("classic-1k", "", 1024),
    ] {
        let uid = bench.insert(card);
        assert!(cli("watch --count 1").ok().ends_with(&format!("\t{uid}\n")));
        let info = cli("card info --json").json();
        assert_eq!([&info["dialect"], &info["uid"]], ["ufr", &uid]);
        assert_eq!(info["model"].as_str().unwrap_or_default(), model);
        cli("card ndef format --force").ok();
        cli("card ndef write --uri https://example.org").ok();
        assert!(cli("card dump card.bin --force --json").json()["may_be_incomplete"].is_null());
        assert_eq!(saved("card.bin").len(), len);
        cli("card ndef write --text other").ok();
        cli("card restore card.bin").ok();
        assert_eq!(cli("card ndef read").ok(), "URI: https://example.org\n");
    }
    assert_eq!(bench.coupler.stats().stored_keys, 0);
    cli("card store-key 31 a D3F7D3F7D3F7 --force").ok();
    cli("card read 4 --stored-key 31").ok();

    bench.insert("desfire");
    assert_eq!(cli("card info --json").json()["type"], "MIFARE DESFire EV1");
    cli("card ndef format --force").ok();
    cli("card ndef write --text hello").ok();
    assert_eq!(cli("card ndef read").ok(), "Text (en): hello\n");

    bench.insert("ntag213");
    cli("card read 4 --password 01020304").fails("needs a springcard reader");
    cli("card read 4 --type classic-1k --key-b 010203040506").fails("no key fits");
    assert_eq!(bench.coupler.stats().password_attempts, 0);
}

fn the_reader_commands_that_it_can_follow_work(setup: Setup) {
    let bench = Bench::new(setup, "");
    let info = cli("reader info --json").json();
    let keys = ["vendor", "product", "serial_number", "firmware", "dialect"];
    assert_eq!(
        keys.map(|key| &info[key]),
        ["Digital Logic", "uFR", "0123ABCD", "5.0.51", "ufr"]
    );
    for (line, leds) in [
        ("--red on", &[1][..]),
        ("--green on", &[0, 1]),
        ("--red fast", &[0, 4]),
        ("", &[0]),
    ] {
        cli(&format!("reader led {line}")).ok();
        assert_eq!(bench.panel().leds, leds);
    }
    for (line, ms) in [("reader beep", 100), ("reader beep 1000", 500)] {
        cli(line).ok();
        assert_eq!(bench.coupler.stats().last_beep_ms, Some(ms));
    }
    for line in [
        "reader field off",
        "reader test",
        "reader register list",
        "reader restart",
        "reader led --blue on",
    ] {
        cli(line).fails("is taken for a ufr");
    }
    assert_eq!(bench.coupler.stats().violations, 0);
}
