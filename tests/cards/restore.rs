//! `card restore`.

use serde_json::json;

use crate::bench::*;
use crate::common::*;
use crate::dumps::files_with_unknown_bytes;

const DATA: &str = "00112233445566778899AABBCCDDEEFF";
const KEYS: &str = "--key FFFFFFFFFFFF --key-a 111111111111 --key-b 222222222222";

/// Saves a Mini with data in blocks 4 and 9, and its own keys in sector 1. Then a blank one takes its place.
fn original(bench: &Bench) -> Vec<u8> {
    bench.insert("classic-mini");
    cli(&format!("card write 4 {DATA}")).ok();
    cli(&format!("card write 9 {DATA}")).ok();
    cli("card write 7 111111111111 78778800 222222222222 --force").ok();
    cli("card dump half.bin --key FFFFFFFFFFFF --key-a 111111111111").ok();
    cli(&format!("card dump card.bin {KEYS}")).ok();
    bench.insert("classic-mini");
    bench.apdus();
    saved("card.bin")
}

#[test]
fn only_the_users_blocks_that_differ_are_written() {
    isolated(|| {
        let bench = Bench::network();
        original(&bench);
        let left = "left alone, different, but not the user's memory: 0, 7\n";
        assert_eq!(
            cli("card restore card.bin --dry-run").ok(),
            format!("would write 2 blocks: 4, 9\n{left}")
        );
        bench.assert_nothing_written();
        assert_eq!(
            cli("card restore card.bin").ok(),
            format!("wrote 2 blocks: 4, 9\n{left}")
        );
        assert_eq!(bench.written(), [4, 9]);
        assert!(
            piped("card restore -", &saved("card.bin"))
                .ok()
                .starts_with("nothing to write")
        );
        bench.assert_nothing_written();
    });
}

#[test]
fn trailers_need_their_option_sound_access_bits_and_both_keys() {
    isolated(|| {
        let bench = Bench::network();
        let image = original(&bench);
        let mut broken = image.clone();
        broken[7 * 16 + 6] ^= 1;
        write_public("broken.bin", broken);
        cli("card restore broken.bin --trailers").fails("would destroy its sector");
        cli("card restore half.bin --trailers").fails("lacks a key");
        bench.assert_nothing_written();

        cli("card restore card.bin --trailers").ok();
        assert_eq!(bench.written(), [4, 9, 7]);
        assert_eq!(dumped(KEYS)[16..], image[16..]);
        // The dump's own keys open the card from now on.
        cli(&format!("card write 4 {} {KEYS}", "AA".repeat(16))).ok();
        assert_eq!(
            cli("card restore card.bin --trailers --force --json").json()["written"],
            json!([4])
        );
    });
}

#[test]
fn blocks_that_a_file_marks_as_unknown_are_never_written() {
    isolated(|| {
        let bench = Bench::network();
        for (_, file) in files_with_unknown_bytes() {
            bench.insert("classic-mini");
            write_public("file", file);
            cli("card restore file --trailers").fails("lacks a key");
            assert!(
                cli("card restore file")
                    .ok()
                    .contains("unknown in the dump: 0-3, 5-6, 8-19")
            );
            assert_eq!(bench.written(), [4]);
        }
        // Our own partial dump has `?` for them.
        original(&bench);
        cli("card restore card.bin --trailers").ok();
        cli("card dump partial.bin --partial").fails("blocks 4-7");
        bench.insert("classic-mini");
        bench.apdus();
        cli("card restore partial.bin --trailers").ok();
        assert_eq!(bench.written(), [9]);
    });
}

#[test]
fn a_tags_serial_number_lock_bytes_and_password_stay_as_they_are() {
    isolated(|| {
        let bench = Bench::with("ntag213");
        let before = dumped("");
        write_public("full.bin", [0xFF; 180]);
        cli("card restore full.bin --trailers --as-is").ok();
        assert_eq!(bench.written(), Vec::from_iter(4..40));
        assert_eq!(
            dumped(""),
            [&before[..16], &[0xFF; 144], &before[160..]].concat()
        );

        write_public("pm3.bin", include_bytes!("files/ntag213-pm3-header.bin"));
        cli("card restore pm3.bin").ok();
        assert_eq!(dumped(""), before);
        bench.insert("ultralight");
        cli("card write 5 01020304").ok();
        write_public("tag.eml", include_bytes!("files/ultralight.eml"));
        assert!(
            cli("card restore tag.eml --force")
                .ok()
                .starts_with("wrote 1 block: 5\n")
        );
    });
}

#[test]
fn a_dump_of_another_type_or_size_is_refused_first() {
    isolated(|| {
        let bench = Bench::with("ntag215");
        write_public("pm3.bin", include_bytes!("files/ntag213-pm3-header.bin"));
        write_public("raw.bin", include_bytes!("files/ntag213.bin"));
        write_public("mini.mct", &files_with_unknown_bytes()[0].1);
        cli("card restore pm3.bin").fails("the dump is of a NTAG213, and this is a NTAG215");
        cli("card restore raw.bin")
            .fails("nothing was written: the dump has 180 bytes, and this card has 540");
        cli("card restore mini.mct").fails("the dump is of a MIFARE Classic card");

        // Raw dumps of the right size.
        for (from, kind, len) in [("ultralight", "sri", 64), ("classic-1k", "iso15693", 1024)] {
            bench.insert(from);
            dumped("");
            bench.insert_image(kind, &vec![0x55; len]);
            cli("card dump other.bin --force").ok();
            cli("card restore now.bin").fails("and this card is not one");
            bench.insert(from);
            cli("card restore other.bin").fails("does not look like");
        }
        bench.assert_nothing_written();
    });
}

#[test]
fn a_block_that_does_not_read_back_stops_it() {
    isolated(|| {
        let bench = Bench::new(Setup::in_pcscd(Link::tcp()), "TWN4");
        bench.insert("sle4442");
        write_public("zeros.bin", [0; 256]);
        cli("card sle protect 6 --pin FFFFFF --force").ok();
        cli("card restore zeros.bin --pin FFFFFF")
            .fails("cannot write block 6, after 2 of 252: it reads back as FF");
    });
}

#[test]
fn a_sector_that_proxmark3_could_not_read_is_not_wiped() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        let mut image = dumped("");
        image[20 * 16..24 * 16].fill(0);
        write_public("pm3.bin", image);
        for block in [16, 20] {
            cli(&format!("card write {block} {DATA}")).ok();
        }
        bench.apdus();
        let json = cli("card restore pm3.bin --trailers --json").json();
        assert_eq!(
            (&json["unknown"], bench.written()),
            (&json!([20, 21, 22, 23]), vec![16])
        );
        cli("card restore pm3.bin --as-is").ok();
        assert_eq!(bench.written(), [20]);
    });
}

#[test]
fn a_run_of_question_marks_is_unknown_on_a_card_with_short_blocks_too() {
    isolated(|| {
        let bench = Bench::new(Setup::in_pcscd(Link::tcp()), "TWN4");
        // It ends as the padding of a MIFARE Classic 1K's image does.
        let mut image = [0xFF; 4096];
        bench.insert_image("i2c", &image);
        image[..8].copy_from_slice(b"a?b????c");
        write_public("image", image);
        assert_eq!(
            cli("card restore image --blocks 4096").ok(),
            "wrote 4 blocks: 0-2, 7\nleft alone, unknown in the dump: 3-6\n"
        );
        cli("card restore image --blocks 4096 --as-is").ok();
        assert_eq!(dumped("--blocks 4096"), image);
    });
}

#[test]
fn another_cards_own_data_is_overwritten_only_by_force() {
    isolated(|| {
        let bench = Bench::network();
        for (card, file, block_len) in [
            ("classic-1k", "alice.nfc", 16),
            ("classic-1k", "alice.mfd", 16),
            ("classic-1k", "alice.mct", 16),
            ("ntag213", "tag.nfc", 4),
            ("ntag213", "tag.bin", 4),
            ("iso15693", "label.json", 4),
        ] {
            let write = |byte: &str| cli(&format!("card write 4 {}", byte.repeat(block_len))).ok();
            let restore = format!("card restore {file}");
            bench.insert(card);
            write("A1");
            cli(&format!("card dump {file}")).ok();
            write("A2");
            assert!(cli(&restore).ok().starts_with("wrote 1 block"), "its own");

            bench.insert(card);
            assert!(cli(&restore).ok().starts_with("wrote 1 block"), "a blank");

            write("B0");
            bench.apdus();
            cli(&restore).fails("data of its own in block 4; --force");
            cli(&format!("{restore} --dry-run")).ends(0, "this needs --force");
            bench.assert_nothing_written();
            cli(&format!("{restore} --force")).ok();
            assert_eq!(bench.written(), [4]);
        }
    });
}
