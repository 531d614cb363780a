//! Choosing the reader, and `card info`.

use serde_json::json;

use crate::bench::*;
use crate::common::*;

fn with_atr_list(line: &str, list: &str) -> String {
    write_public("smartcard_list.txt", list);
    run(command(line).env("XDG_CACHE_HOME", folder()))
}

fn without_atr_list(line: &str) -> String {
    with_atr_list(line, "")
}

#[test]
fn a_reader_is_chosen_by_our_name_or_by_words_of_its_label() {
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
            ("-r north~2 --slot 1", "North 2 0", 1),
        ] {
            let info = cli(&format!("reader info --json {options}")).json();
            assert!(
                info["reader"].as_str().unwrap().starts_with(label),
                "{options}: {info}"
            );
            assert_eq!(info["slot"], slot);
        }
        cli("reader info").fails("choose one with --reader:\n  Front gate");
        cli("reader info --reader nor").fails("no reader matches");
        cli("reader info --reader south").fails("no reader matches; pcscd has:");
        cli("reader info --reader desk --slot 1").fails("there is no slot 1");
    });
}

#[test]
fn card_info_gives_the_standard_the_name_the_uid_and_the_size() {
    isolated(|| {
        let bench = Bench::with("classic-1k --uid DEADBEEF");
        assert_eq!(
            without_atr_list("card info"),
            "\
Reader:     gate 00 00
Type:       MIFARE Classic 1K
UID:        DEADBEEF
Standard:   ISO 14443 A, part 3
Memory:     1024 bytes, in 64 blocks of 16
ATR:        3B 8F 80 01 80 4F 0C A0 00 00 03 06 03 00 01 00 00 00 00 6A
Protocols:  T=0, T=1
ATQA:       0004
SAK:        08
Sectors 0-15: access bits FF 07 80
  data 0   read A, write A, increment A, decrement A
  data 1   read A, write A, increment A, decrement A
  data 2   read A, write A, increment A, decrement A
  trailer  write keys A, write access bits A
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
        assert_eq!(bench.coupler.stats().last_beep_ms, None);
        cli("reader beep --dialect springcard").ok();
    });
}

#[test]
fn card_info_tells_smart_cards_apart() {
    isolated(|| {
        let bench = Bench::with("type4");
        let info = cli("card info --json").json();
        let keys = [
            "type",
            "atqa",
            "sak",
            "ats",
            "applications",
            "version",
            "bit_rates",
        ];
        assert_eq!(
            json!(keys.map(|key| &info[key])),
            json!([
                "MIFARE DESFire EV1", "0344", "20", "80", ["000001"],
                { "hardware": "1.0", "software": "1.4", "storage": 4096 },
                { "from_card": 106, "to_card": 106 },
            ])
        );
        assert!(cli("card info").ok().contains("AIDs:       000001\n"));
        for (card, name) in [
            ("plus", "MIFARE Plus X"),
            ("calypso", "Calypso"),
            ("dual", "contactless smart card"),
        ] {
            bench.insert(card);
            assert_eq!(cli("card info --json").json()["type"], name);
        }
        assert_eq!(cli("card info --json").json()["emulates"], "classic-1k");
    });
}

#[test]
fn card_info_sends_nothing_that_changes_a_card_or_that_a_card_counts() {
    isolated(|| {
        let bench = Bench::network();
        for card in [
            "ntag213",
            "ultralight-c",
            "ultralight-ev1",
            "classic-1k",
            "iso15693",
            "desfire",
            "plus",
            "calypso",
            "sle4442",
        ] {
            bench.insert(card);
            cli("card info").ok();
            for apdu in bench.apdus() {
                let is_a_look = matches!(
                    apdu[..],
                    [0xFF, 0xCA | 0xB0, ..]
                        | [0xFF, 0xFE, _, _, 1, 0x60]
                        | [0x90, 0x60 | 0xAF | 0x6A, 0, 0, 0]
                        | [0x90, 0x5A, 0, 0, 3, 0, 0, 0, 0]
                        | [0, 0xA4, ..]
                );
                let opens_a_sector =
                    card == "classic-1k" && matches!(apdu[..], [0xFF, 0xF3, 0, ..]);
                assert!(is_a_look || opens_a_sector, "{card}: {apdu:02X?}");
            }
        }
        cli("card info --password 01020304").ends(2, "--password");
    });
}

#[test]
fn card_info_decodes_the_access_bits_of_each_sector_that_it_can_open() {
    isolated(|| {
        let _bench = Bench::with("classic-mini");
        cli("card write 7 A0A1A2A3A4A5 787788C1 B0B1B2B3B4B5 --force").ok();
        cli("card write 11 111111111111 08778F00 222222222222 --force").ok();
        let text = without_atr_list("card info");
        for part in [
            "Sectors 0, 3-4: access bits FF 07 80\n",
            "Sector 1: access bits 78 77 88\n  data 0   read A or B, write B, increment never, decrement never\n",
            "  trailer  write keys B, write access bits B\nSector 2: no key fits\n",
        ] {
            assert!(text.contains(part), "{text}");
        }
        let sector = &cli("card info --json --key 111111111111").json()["access_bits"][2];
        assert_eq!(sector["bits"], "08778F");
        assert_eq!(
            sector["rights"][0],
            json!({ "read": "AB", "write": "B", "increment": "B", "decrement": "AB" })
        );
    });
}

#[test]
fn card_info_looks_the_atr_up_in_the_list_of_pcsc_tools() {
    isolated(|| {
        let _bench = Bench::with("desfire");
        let list = "# x\n3B 81 80 01 80 80\n\tone\n\n3B 8. 80 0[01] .*\n\ttwo\x1b[2J\n\n3B 81\n\tthree\n3B (\n\tfour\n";
        assert!(with_atr_list("card info", list).ends_with("list:\n  one\n  two\\u{1b}[2J\n"));
        let installed = run(command("card info")
            .env("XDG_CACHE_HOME", "/none")
            .env("HOME", "/none"));
        let (_, names) = installed.split_once("pcsc-tools' list").unwrap();
        assert!(names.contains("DESFire"), "{names}");
    });
}

#[test]
fn card_info_shows_the_atr_of_a_card_that_no_protocol_fits() {
    isolated(|| {
        let bench = Bench::with("t14");
        let ran = cli("card info").ends(0, "only its ATR is known");
        assert!(ran.stdout.contains("3B 80 0E 8E") && ran.stdout.contains("T=14"));
        bench.remove();
        cli("card info").fails("there is no card");
    });
}

#[test]
fn a_uid_is_written_as_access_control_systems_write_it() {
    isolated(|| {
        let bench = Bench::with("classic-1k --uid DEADBEEF");
        for (format, uid) in [
            ("hex", "DEADBEEF"),
            ("reversed", "EFBEADDE"),
            ("decimal", "3735928559"),
            ("reversed-decimal", "4022250974"),
            ("decimal-10", "3735928559"),
            ("wiegand-26", "173,48879"),
            ("reversed-decimal-10", "4022250974"),
            ("reversed-wiegand-26", "190,44510"),
        ] {
            let line = format!("watch --count 1 --uid-format {format}");
            assert!(cli(&line).ok().ends_with(&format!("\t{uid}\n")));
            assert_eq!(cli(&format!("{line} --json")).json()["uid"], uid);
        }
        bench.insert("em4102 --uid 0F0069F0A1");
        let text = cli("card info --dialect twn4").ok();
        assert!(
            text.contains("low-frequency tag")
                && text.contains("As printed: 0006942881 105,61601\n"),
            "{text}"
        );
    });
}

#[derive(Debug)]
struct Taciturn;

impl ccid_bridge::sim::card::Card for Taciturn {
    fn uid(&self) -> &[u8] {
        &[1, 2, 3, 4]
    }

    fn power_on(&mut self) -> Option<Vec<u8>> {
        Some(hex("3B 80 80 01 01"))
    }

    fn transmit(&mut self, _: &[u8]) -> ccid_bridge::sim::card::Answer {
        ccid_bridge::sim::card::Answer::Now(vec![0x1C])
    }
}

#[test]
fn a_card_that_fails_a_question_is_still_shown() {
    isolated(|| {
        let bench = Bench::network();
        bench
            .coupler
            .with(|coupler, now| coupler.insert(now, 0, Box::new(Taciturn)));
        bench.client.await_card();
        let info = cli("card info --json").ends(0, "the card does not say what it is");
        assert_eq!(info.json()["uid"], "01020304");
    });
}
