//! SpringCard's further commands through pcscd: stored keys, passwords, backups, T=CL and ISO 15693 locks.

use serde_json::json;

use crate::bench::*;
use crate::common::*;

#[test]
fn a_key_is_stored_in_the_reader_only_when_asked_and_then_used_by_its_number() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        cli("card write 7 111111111111 78778800 222222222222 --force").ok();
        assert!(
            !bench
                .apdus()
                .iter()
                .any(|apdu| apdu.starts_with(&hex("FF8220")))
        );
        cli("card store-key 5 a 111111111111").fails("--force does it");
        cli("card store-key 16 a 111111111111 --force").fails("numbered from 0 to 15");
        cli("card store-key 5 a 111111111111 --force --dialect twn4").fails("stores no keys");
        assert!(
            !cli("card store-key 5 a 11111111111X --force")
                .fails("not hexadecimal")
                .stderr
                .contains("1111")
        );
        assert_eq!(bench.apdus(), [[0; 0]; 0]);

        write_public("key", as_on_windows("22 22 22 22 22 22\n"));
        cli("card store-key 5 A 111111111111 --force").ok();
        cli("card store-key 5 B @key --force").ok();
        bench.apdus();
        cli("card value set 4 7 --stored-key 5").ok();
        assert!(
            cli("card read 7 --stored-key 5")
                .ok()
                .contains("?? 78 77 88 00 ??")
        );
        assert!(bench.apdus().iter().all(|apdu| apdu[1] != 0x82));
        cli("card read 4 --stored-key 6").fails("no key fits");
    });
}

fn attempts(bench: &Bench) -> usize {
    bench
        .apdus()
        .iter()
        .filter(|apdu| apdu[1] == 0xFE && [0x1B, 0xAF].contains(&apdu[5]))
        .count()
}

#[test]
fn a_password_or_a_3des_key_is_set_used_once_for_each_command_and_removed() {
    isolated(|| {
        let bench = Bench::network();
        let key = "000102030405060708090A0B0C0D0E0F";
        for (card, secret) in [
            ("ntag213", "C0FFEE42"),
            ("ultralight-ev1", "C0FFEE42"),
            ("ultralight-c", key),
        ] {
            bench.insert(card);
            cli("card write 8 01020304").ok();
            bench.apdus();
            cli(&format!("card password set {secret}")).fails("--force does it");
            bench.assert_nothing_written();
            cli(&format!(
                "card password set {secret} --from 8 --protect-reading --force"
            ))
            .ok();
            bench.tap_again();
            cli("card read 7").ok();
            cli("card read 8").fails("unreadable");
            cli("card write 8 00000000").fails("cannot write block 8");
            assert_eq!(attempts(&bench), 0);

            cli(&format!(
                "card dump x --password {}",
                secret.replace('0', "2")
            ))
            .fails("the tag refuses");
            assert_eq!(attempts(&bench), 1);
            write_public("secret", format!("{secret}\n"));
            assert_eq!(dumped("--password @secret")[32..36], [1, 2, 3, 4]);
            assert_eq!(attempts(&bench), 1);
            cli("card write 8 05060708 --password @secret").ok();
            let apdus = bench.apdus();
            assert_eq!(
                [&apdus[0], apdus.last().unwrap()],
                [&hex("FFFB0100"), &hex("FFFB0000")]
            );
            cli("card ndef format --force --password @secret").ok();
            assert!(!bench.panel().tracking_suspended);

            bench.tap_again();
            cli("card password remove").fails("--password");
            cli("card password remove --password @secret").ok();
            bench.tap_again();
            cli("card write 8 00000000").ok();
        }
    });
}

#[test]
fn a_password_opens_a_tag_that_is_protected_from_page_0() {
    isolated(|| {
        let bench = Bench::with("ntag213");
        let mut image = dumped("");
        (image[41 * 4 + 3], image[42 * 4]) = (0, 0x80);
        image[43 * 4..][..4].copy_from_slice(&[1, 2, 3, 4]);
        bench.insert_image("type2", &image);
        cli("card dump x").fails("45 of 45 blocks are unreadable");
        cli("card password remove --password 01020304").ok();
        bench.tap_again();
        assert_eq!(dumped("")[..160], image[..160]);
    });
}

#[test]
fn a_secret_goes_only_to_a_tag_that_has_one_of_its_kind() {
    isolated(|| {
        let bench = Bench::network();
        for (card, option, message) in [
            ("ultralight", "--password 01020304", "has no password"),
            (
                "ultralight-c",
                "--password 01020304",
                "a 3DES key of 16 bytes",
            ),
            ("ntag213", "--password 010203", "this has 3"),
            ("ntag213", "--pin 010203", "only an SLE 4442"),
            ("classic-1k", "--password 01020304", "only Type 2 tags"),
        ] {
            bench.insert(card);
            cli(&format!("card read 4 {option}")).fails(message);
            assert_eq!(attempts(&bench), 0);
        }
    });
}

#[test]
fn a_value_is_backed_up_and_restored_by_the_card() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        for (line, value) in [
            ("set 4 100", 100),
            ("backup 4 5", 100),
            ("decrement 4 30", 70),
            ("increment 4 5 --to 6", 75),
            ("get 4", 70),
            ("restore 4 5", 100),
            ("get 4", 100),
        ] {
            assert_eq!(
                cli(&format!("card value {line}")).ok(),
                format!("{value}\n"),
                "{line}"
            );
        }
        bench.apdus();
        cli("card value backup 4 8").fails("different sectors");
        cli("card value backup 4 7").fails("cannot hold a value");
        cli("card value restore 1 2").fails("block 2 is no value block");
        bench.assert_nothing_written();
    });
}

#[test]
fn a_smart_card_is_a_classic_while_tcl_is_suspended_and_a_smart_card_again_after() {
    isolated(|| {
        let bench = Bench::with("dual");
        let assert_smart = || assert!(cli("apdu 00A4040000").ok().contains("< 6A 82"));
        cli("card read 4").fails("is not known");
        cli("card value set 4 9 --as-classic").ok();
        assert_smart();
        cli("card read 4 --as-classic --key 000000000000").fails("no key fits");
        assert_smart();
        assert_eq!(dumped("--as-classic")[64], 9);
        bench.insert("desfire");
        cli("card read 4 --as-classic").fails("does not say that it emulates");
    });
}

#[test]
fn an_iso_15693_tags_blocks_and_identifiers_are_locked_only_by_force() {
    isolated(|| {
        let bench = Bench::with("iso15693");
        cli("card iso15693 lock 2").fails("--force does it");
        cli("card iso15693 lock 27-28 --force").fails("nothing was locked");
        assert_eq!(
            cli("card iso15693 status").ok(),
            "AFI:    00\nDSFID:  00\nBlocks: 28\nLocked: none\n"
        );
        for line in [
            "lock 2 --force",
            "lock 1-3 --force",
            "set afi 07",
            "set DSFID 0A",
            "lock afi --force",
        ] {
            cli(&format!("card iso15693 {line}")).ok();
        }
        cli("card iso15693 set afi 08").fails("refuses it with error 12");
        cli("card write 2 01020304").fails("cannot write block 2");
        assert_eq!(
            cli("card iso15693 status --json").json(),
            json!({ "afi": "07", "dsfid": "0A", "blocks": 28, "locked": [1, 2, 3] })
        );
        bench.insert("ntag213");
        cli("card iso15693 status").fails("is not an ISO 15693 tag");
    });
}
