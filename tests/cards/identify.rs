//! Choosing the reader, and `card info`.

use serde_json::json;

use crate::bench::*;
use crate::common::*;

#[test]
fn a_reader_is_chosen_by_our_name_or_by_part_of_its_pcsc_name() {
    isolated(|| {
        let setup = Setup::in_pcscd(Link::tcp());
        let (desk, gate) = (setup.coupler("desk"), setup.coupler("gate"));
        let two = setup.coupler_with("two", |options| {
            options.profile.identity.capabilities.slots = 2
        });
        let rig = Rig::start(&format!(
            "{}label = \"Front gate\"\n{}label = \"North\"\n{}label = \"North 2\"\nslots = 2\n",
            desk.table(),
            gate.table(),
            two.table()
        ));
        for coupler in [&desk, &gate, &two] {
            rig.await_online(coupler);
        }
        for (options, label, slot) in [
            ("--reader desk", "Front gate 0", 0),
            ("--reader gate", "North 0", 0),
            ("--reader FRONT", "Front gate 0", 0),
            ("--reader north", "North 0", 0),
            ("-r two", "North 2 0", 0),
            ("-r th~2 --slot 1", "North 2 0", 1),
        ] {
            let info = cli(&format!("reader info --json {options}")).json();
            assert!(
                info["reader"].as_str().unwrap().starts_with(label),
                "{options}: {info}"
            );
            assert_eq!(info["slot"], slot);
        }
        cli("reader info").fails("choose one with --reader:\n  Front gate");
        cli("reader info --reader nor").fails("choose one");
        cli("reader info --reader south").fails("no reader matches; pcscd has:");
        cli("reader info --reader desk --slot 1").fails("there is no slot 1");
    });
}

#[test]
fn card_info_gives_the_standard_the_name_the_uid_and_the_size() {
    isolated(|| {
        let bench = Bench::with("classic-1k --uid DEADBEEF");
        assert_eq!(
            cli("card info").ok(),
            "\
Reader:     gate 00 00
Type:       MIFARE Classic 1K
UID:        DEADBEEF
Standard:   ISO 14443 A, part 3
Memory:     1024 bytes, in 64 blocks of 16
ATR:        3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A
Protocols:  T=0, T=1
"
        );
        for (card, kind, model, blocks) in [
            (
                "ntag215",
                "MIFARE Ultralight C or NTAG",
                json!("NTAG215"),
                json!(135),
            ),
            ("iso15693", "NXP ICODE SLI", json!(null), json!(28)),
            ("echo", "contactless smart card", json!(null), json!(null)),
        ] {
            let uid = bench.insert(card);
            let info = cli("card info --json").json();
            let found = ["type", "uid", "model", "blocks"].map(|key| info[key].clone());
            assert_eq!(found, [kind.into(), uid.into(), model, blocks]);
        }
        cli("card read 0").fails("the memory of this contactless smart card is not known");
    });
}

#[test]
fn the_dialect_follows_the_readers_name_unless_an_option_says_otherwise() {
    isolated(|| {
        let bench = Bench::new(Setup::in_pcscd(Link::tcp()), "ELATEC TWN4");
        bench.insert("ntag213");
        let longest_read = |line| {
            cli(line).ok();
            bench
                .apdus()
                .iter()
                .filter(|apdu| apdu[1] == 0xB0)
                .map(|apdu| apdu[4])
                .max()
        };
        assert_eq!(longest_read("card dump twn4.bin"), Some(4));
        assert_eq!(longest_read("card dump ufr.bin --dialect uFR"), Some(64));
        assert_eq!(saved("twn4.bin"), saved("ufr.bin"));

        assert_eq!(cli("reader info --json").json()["dialect"], "twn4");
        cli("reader beep").fails("only SpringCard's couplers have this command");
        assert_eq!(bench.panel().beep_ms, None);
        cli("reader beep --dialect springcard").ok();
    });
}
