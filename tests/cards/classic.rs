//! MIFARE Classic through pcscd.

use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::bench::*;
use crate::common::*;

const DATA: &str = "00112233445566778899AABBCCDDEEFF";
const A: &str = "A1A2A3A4A5A6";
const B: &str = "B1B2B3B4B5B6";
const FACTORY: &str = "FFFFFFFFFFFF FF078069 FFFFFFFFFFFF";
/// Both keys read, and only B writes.
const B_WRITES: &str = "78778800";

/// Every block is different, and every sector has this trailer.
fn image(len: usize, trailer: &str) -> Vec<u8> {
    let block = |n: u8| match n {
        0 => hex("01 02 03 04 04 08 04 00 62 63 64 65 66 67 68 69"),
        _ if n % (if n < 128 { 4 } else { 16 }) == (if n < 128 { 3 } else { 15 }) => hex(trailer),
        _ => vec![n; 16],
    };
    (0..=255).flat_map(block).take(len).collect()
}

/// A 1K card whose sector 1 has keys of its own.
fn with_private_sector(access: &str) -> (Bench, Vec<u8>) {
    let (bench, mut image) = (Bench::network(), image(1024, FACTORY));
    image[112..128].copy_from_slice(&hex(&format!("{A} {access} {B}")));
    assert_eq!(bench.insert_image("", &image), "01020304");
    (bench, image)
}

fn block(options: &str) -> Value {
    cli(&format!("card read --json {options}")).json()[0].take()
}

cases! {
    a_dump_is_the_raw_image_with_its_keys: binary ascii tcp;
}

fn a_dump_is_the_raw_image_with_its_keys(setup: Setup) {
    let bench = Bench::new(setup, "");
    for len in [320, 1024, 2048, 4096] {
        let image = image(len, &format!("{A} {B_WRITES} {B}"));
        bench.insert_image("", &image);
        let ran = cli(&format!("card dump {len}.mfd --key-a {A} --key-b {B}"));
        assert_eq!(ran.stderr, "", "no progress bar without a terminal");
        assert_eq!(ran.ok(), format!("saved {len} bytes to {len}.mfd\n"));
        assert_eq!(saved(&format!("{len}.mfd")), image);
    }
}

#[test]
fn a_blank_card_needs_no_key_and_takes_blocks_across_its_large_sectors() {
    isolated(|| {
        let _bench = Bench::with("classic-4k");
        assert_eq!(
            cli(&format!("card write 0xFD {DATA} {DATA}")).ok(),
            "wrote blocks 253-254\n"
        );
        assert_eq!(
            cli("card read 254-255").ok(),
            " \
254  00 11 22 33 44 55 66 77 88 99 AA BB CC DD EE FF  |..\"3DUfw........|
 255  FF FF FF FF FF FF FF 07 80 69 FF FF FF FF FF FF  trailer of sector 39
"
        );
        assert_eq!(cli("card read --sector 39").ok().lines().count(), 16);
        cli("card read 255-256").fails("there is no block 256: this card's last is 255");
        cli("card write 4 0011").fails("blocks have 16 bytes, and the data has 2");
        cli("card write 4 XY").ends(2, "not hexadecimal");
        cli("card read 4 --key FFFF").ends(2, "a key has 6 bytes");
    });
}

#[test]
fn the_key_that_the_access_bits_ask_for_is_used() {
    isolated(|| {
        let _card = with_private_sector(B_WRITES);
        cli("card read 4").fails("sector 1, block 4: no key fits the sector");
        cli(&format!("card read 4 --key-b {B_WRITES}0000")).fails("no key fits");
        cli(&format!("card write 4 {DATA} --key {A}"))
            .fails("refused with the one key that fits: access denied");
        assert_eq!(block(&format!("4 --key {A}"))["data"], "04".repeat(16));
        cli(&format!("card write 4 {DATA} --key {A} --key {B}")).ok();
        assert_eq!(block(&format!("4 --key-b {B}"))["data"], DATA);
    });
}

#[test]
fn keys_come_from_a_list_or_from_an_earlier_dump() {
    isolated(|| {
        let (_bench, image) = with_private_sector(B_WRITES);
        write_public("keys.txt", as_on_windows(include_str!("files/keys.txt")));
        cli("card dump first.mfd --key-file keys.txt").ok();
        cli("card dump second.mfd --key-file first.mfd").ok();
        assert_eq!(
            [saved("first.mfd"), saved("second.mfd")],
            [image.clone(), image]
        );
        let mode = folder()
            .join("first.mfd")
            .metadata()
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o077, 0, "it holds keys");
    });
}

#[test]
fn an_unreadable_sector_is_reported_and_never_saved_as_zeros() {
    isolated(|| {
        let (_bench, mut image) = with_private_sector(B_WRITES);
        cli("card dump card.mfd")
            .fails("sector 1, blocks 4-7: no key fits")
            .fails("4 of 64 blocks are unreadable: nothing was saved");
        assert!(!folder().join("card.mfd").exists());

        let ran = cli("card dump card.mfd --partial --json").fails("sector 1");
        let report: Value = ran.stdout.parse().unwrap();
        assert_eq!(
            (&report["complete"], &report["unreadable"][0]["block"]),
            (&json!(false), &json!(4))
        );
        image[64..128].fill(b'?');
        // Another tool that wrote this trailer would not destroy the sector.
        image[118..121].copy_from_slice(&hex("FF0780"));
        assert_eq!(saved("card.mfd"), image);
        assert_eq!(
            cli("card read 4").fails("unreadable").stdout,
            "   4  unreadable\n"
        );
    });
}

#[test]
fn one_forbidden_block_does_not_cost_its_sector() {
    isolated(|| {
        // Block 5 can be read with neither key.
        let _card = with_private_sector("5D25AA00");
        let ran = cli(&format!("card read --sector 1 --key {A} --key {B}"));
        let ran = ran
            .fails("block 5: refused with key A and key B")
            .fails("1 of 4 blocks");
        assert!(ran.stdout.contains("   6  06 06"), "{ran:?}");
    });
}

#[test]
fn a_key_that_is_not_known_is_said_to_be_missing() {
    isolated(|| {
        let _card = with_private_sector(B_WRITES);
        assert!(
            cli(&format!("card read 7 --key-a {A}"))
                .ok()
                .contains("A6 78 77 88 00 ?? ?? ?? ?? ?? ??")
        );
        cli(&format!(
            "card dump card.mfd --key-a {A} --key FFFFFFFFFFFF"
        ))
        .ends(
            0,
            "key B is unknown, and the image has zeros in its place, in block 7",
        );
    });
}

#[test]
fn a_good_dump_is_never_lost_to_a_failed_one() {
    isolated(|| {
        let (bench, image) = with_private_sector(B_WRITES);
        write_public("good.mfd", "good");
        let keys = format!("--key-a {A} --key {B} --key FFFFFFFFFFFF");
        cli(&format!("card dump good.mfd {keys}")).fails("good.mfd exists; --force replaces it");
        cli("card dump good.mfd --force").fails("nothing was saved");
        cli("card dump good.mfd --force --partial").fails("a partial image never replaces a file");
        bench.coupler.order("fault remove");
        assert_eq!(
            cli(&format!("card dump good.mfd --force {keys}")).code,
            Some(1)
        );
        assert_eq!(saved("good.mfd"), b"good");

        bench.insert_image("classic-1k", &image);
        cli("card dump nowhere/card.mfd").fails("cannot write nowhere/card.mfd");
        cli("card dump . --force").fails("is not a regular file");
        cli(&format!("card dump good.mfd --force {keys}")).ok();
        assert_eq!(saved("good.mfd"), image);
        assert_eq!(
            command(&format!("card dump - {keys}"))
                .output()
                .unwrap()
                .stdout,
            image
        );
    });
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    isolated(|| {
        let _bench = Bench::with("classic-1k");
        typed("card dump card.mfd", "").ends(0, "/64 blocks");
    });
}

#[test]
fn a_trailer_needs_force_and_sound_access_bits() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        cli(&format!("card write 6 {DATA} {A} {B_WRITES} {B}"))
            .fails("block 7 holds its sector's keys");
        cli(&format!("card write 0 {DATA}")).fails("block 0 holds the serial number");
        cli(&format!("card write 6 {DATA} {A} 78778900 {B} --force"))
            .fails("would destroy sector 1");
        cli(&format!("card write 7 {A} 00000000 {B} --force")).fails("not even --force");
        cli(&format!("card write 7 {A} {B_WRITES} {B} --type cryptorf")).fails("not of the type");
        bench.assert_nothing_written();

        cli(&format!("card write 7 {A} {B_WRITES} {B} {DATA} --force")).ok();
        cli("card read 4").fails("no key fits");
        assert_eq!(
            block(&format!("7 --key {A} --key-b {B}"))["data"],
            format!("{A}{B_WRITES}{B}")
        );
        assert_eq!(block("8")["data"], DATA);
    });
}

#[test]
fn a_trailer_that_the_card_takes_only_in_part_is_a_failure() {
    isolated(|| {
        // Key B may change the keys, and nothing may change the access bits.
        let _card = with_private_sector("F78F0000");
        cli(&format!(
            "card write 7 {A} {B_WRITES} {B} --force --key {B}"
        ))
        .fails("kept the old access bits");
    });
}

#[test]
fn the_simulated_card_is_destroyed_by_malformed_access_bits_as_a_real_one_is() {
    isolated(|| {
        let _bench = Bench::with("classic-1k");
        let open = "FF82000006FFFFFFFFFFFF FF860000050100046000";
        cli(&format!(
            "apdu --check {open} FFD6000710FFFFFFFFFFFFFF078169FFFFFFFFFFFF"
        ))
        .ok();
        cli("card read --sector 1").fails("4 of 4 blocks are unreadable");
    });
}

#[test]
fn value_blocks_are_set_read_and_changed_by_the_card() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        cli("card value get 5").fails("block 5 is no value block");
        assert_eq!(cli("card value set 5 -2").ok(), "-2\n");
        assert_eq!(block("5")["data"], "FEFFFFFF01000000FEFFFFFF05FA05FA");
        assert_eq!(cli("card value increment 5 1000").ok(), "998\n");
        assert_eq!(
            cli("card value decrement 5 --json").json(),
            json!({ "block": 5, "value": 997 })
        );
        assert!(cli("card read 5").ok().ends_with("value 997\n"));
        bench.apdus();
        cli("card value increment 5 2147483647").fails("would not fit");
        cli("card value set 7 1").fails("cannot hold a value");
        bench.assert_nothing_written();
    });
}

#[test]
fn only_key_b_adds_to_a_purse() {
    isolated(|| {
        let _card = with_private_sector("08778F00");
        cli(&format!("card value set 4 10 --key {B}")).ok();
        cli(&format!("card value increment 4 --key {A}"))
            .fails("which holds 10: refused with the one key that fits");
        assert_eq!(
            cli(&format!("card value decrement 4 3 --key {A}")).ok(),
            "7\n"
        );
        assert_eq!(
            cli(&format!("card value increment 4 --key {A} --key {B}")).ok(),
            "8\n"
        );
    });
}
