//! The ways in which a careless command could ruin a card.

use crate::bench::*;
use crate::common::*;

#[test]
fn a_dump_in_a_known_format_is_not_written_as_data() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        for format in ["json", "flipper", "mct"] {
            cli(&format!("card dump {format} --format {format}")).ok();
        }
        bench.insert("ntag213");
        write_public("eml", include_bytes!("files/ultralight.eml"));
        write_public(
            "windows",
            as_on_windows(include_str!("files/ultralight.eml")),
        );
        write_public("bin", include_bytes!("files/ntag213-pm3-header.bin"));
        for (file, name) in [
            ("eml", "Proxmark3 .eml"),
            ("windows", "Proxmark3 .eml"),
            ("bin", "Proxmark3 .bin"),
            ("json", "Proxmark3 .json"),
            ("flipper", "Flipper .nfc"),
            ("mct", "MifareClassicTool"),
        ] {
            cli(&format!("card write 4 --force --file {file}"))
                .fails(name)
                .fails("`card restore`");
        }
        bench.assert_nothing_written();
        assert_eq!(
            cli("card write 4 --file eml --raw").ok(),
            "wrote blocks 4-39\n"
        );
    });
}

#[test]
fn bare_digits_are_written_as_text_only_with_raw() {
    isolated(|| {
        let bench = Bench::with("ntag213");
        let digits = b"00112233445566778899AABBCCDDEEFF";
        write_public("digits.txt", digits);
        write_public("windows.txt", as_on_windows("00 11 22 33 44 55\n"));
        cli("card write 4 --file digits.txt").fails("card write 4 $(cat FILE)");
        cli("card write 4 --file windows.txt").fails("only hexadecimal digits");
        bench.assert_nothing_written();
        assert_eq!(cli("card write 4 --file digits.txt --raw").stderr, "");
        assert_eq!(&dumped("")[16..48], digits);
    });
}

#[test]
fn force_writes_nothing_unless_all_of_it_fits() {
    isolated(|| {
        let bench = Bench::with("ntag213");
        write_public("own.bin", include_bytes!("files/ntag213.bin"));
        cli("card write 4 --force --file own.bin")
            .fails("nothing was written: there is no block 45");
        bench.assert_nothing_written();

        // The size that the user declares takes the place of the measured one.
        bench.insert_image("sri", &[0; 128]);
        cli("card write 20 01020304 --blocks 16").fails("there is no block 20");
        cli("card write 40 01020304 --blocks 64").fails("cannot write block 40");
        assert_eq!(bench.written(), [40]);
    });
}

#[test]
fn a_long_write_stops_short_of_an_ntag_i2cs_lock_bytes_in_every_dialect() {
    isolated(|| {
        let bench = Bench::with("ntag-i2c");
        assert_eq!(cli("card info --json").json()["model"], "NTAG I2C plus 2K");
        assert!(cli("card read 3").ok().contains("E1 10 EA 00"));
        write_public("long.bin", [0x55; 4 * 228]);
        for dialect in ["springcard", "twn4", "ufr"] {
            cli(&format!("card write 4 --file long.bin --dialect {dialect}"))
                .fails("block 226 holds lock bytes");
            cli(&format!(
                "card write 4 --file long.bin --dialect {dialect} --blocks 492"
            ))
            .fails("block 226 holds lock bytes");
        }
        bench.assert_nothing_written();
        cli("card write 225 01020304").ok();
        cli("card dump tag.bin").ends(0, "only its first sector is read");
    });
}

#[test]
fn format_declares_no_memory_past_an_ntag_i2cs_lock_bytes() {
    isolated(|| {
        let bench = Bench::with("ntag-i2c");
        let mut blank = dumped("");
        blank[12..32].fill(0);
        bench.insert_image("ntag-i2c", &blank);
        cli("card ndef format --force").ok();
        assert!(cli("card read 3").ok().contains("E1 10 6D 00"));
    });
}

/// A tag of no known make, with these bytes from its capability container on.
pub fn foreign_tag(pages: usize, contents: &str) -> Vec<u8> {
    let mut image = hex(&format!("1D010296 03040506 04480000 {contents}"));
    image.resize(4 * pages, 0);
    image
}

#[test]
fn an_unknown_tag_is_guarded_by_its_control_tlvs_and_past_what_it_declares() {
    isolated(|| {
        let bench = Bench::network();
        // Lock bytes at 80 and 81, and eight reserved bytes from 96 on.
        bench.insert_image(
            "type2",
            &foreign_tag(60, "E1101200 0103501044 0203600804 0300FE"),
        );
        for (page, message) in [
            (20, "a control TLV reserves"),
            (25, "a control TLV reserves"),
            (40, "for all that is known"),
            (59, "for all that is known"),
        ] {
            cli(&format!("card write {page} FFFFFFFF")).fails(message);
        }
        bench.insert_image("type2", &foreign_tag(60, ""));
        cli("card write 16 FFFFFFFF").fails("for all that is known");
        bench.assert_nothing_written();
        cli("card write 15 FFFFFFFF").ok();
    });
}

#[test]
fn a_read_protected_ultralight_c_is_not_saved_as_a_smaller_card() {
    isolated(|| {
        let bench = Bench::network();
        for (first, dialect) in [
            (0x10, "springcard"),
            (0x14, "springcard"),
            (0x2A, "springcard"),
            (0x10, "twn4"),
        ] {
            bench.insert("ultralight-c");
            cli(&format!("card write 42 {first:02X}000000 --force")).ok();
            cli(&format!("card dump tag.bin --dialect {dialect}"))
                .fails(&format!("blocks {first}-43"))
                .fails("nothing was saved");
        }
    });
}

#[test]
fn a_dump_whose_end_was_found_by_a_refusal_says_that_it_may_be_incomplete() {
    isolated(|| {
        let bench = Bench::network();
        bench.insert_image("type2", &foreign_tag(30, ""));
        let json = cli("card dump tag.bin --json")
            .ends(0, "the card may have more blocks")
            .json();
        assert!(json["may_be_incomplete"].is_string());
        for card in [
            "ultralight",
            "ntag213",
            "ultralight-c",
            "classic-1k",
            "iso15693",
        ] {
            bench.insert(card);
            assert!(
                cli("card dump tag.bin --force --json").json()["may_be_incomplete"].is_null(),
                "{card}"
            );
        }
    });
}

#[test]
fn a_large_tags_atr_alone_does_not_make_its_settings_an_ultralight_cs_user_pages() {
    isolated(|| {
        let bench = Bench::network();
        let tag = |pages: usize| {
            let mut image = hex("0401028F 03040506 04480000");
            image.resize(4 * pages, 0);
            image
        };
        // An NTAG212, open or protected from its second page of settings on.
        for auth0 in [0xFF, 38] {
            let mut image = tag(41);
            (image[37 * 4 + 3], image[38 * 4]) = (auth0, 0x80);
            bench.insert_image("type2", &image);
            for page in 36..40 {
                cli(&format!("card write {page} FFFFFFFF --dialect twn4")).fails("lock bytes");
            }
        }
        bench.assert_nothing_written();
        bench.insert_image("type2", &tag(42));
        assert_eq!(dumped("--dialect twn4"), tag(42));
    });
}

#[test]
fn lock_bits_past_the_usual_end_are_guarded_when_blocks_reaches_them() {
    isolated(|| {
        let bench = Bench::with("sri");
        cli("card write 255 00000000 --blocks 256").fails("block 255 holds lock bits");
        bench.insert("type1");
        cli("card write 122 FF --blocks 512").fails("block 122 holds lock and OTP bytes");
        bench.assert_nothing_written();
    });
}

#[test]
fn restore_writes_access_bits_that_are_final_only_by_force() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        let mut image = dumped("");
        image[7 * 16 + 6..][..3].copy_from_slice(&hex("078F0F"));
        image[11 * 16 + 6..][..3].copy_from_slice(&hex("787788"));
        write_public("final.mfd", image);
        let ran = cli("card restore final.mfd --trailers --dry-run");
        assert_eq!(
            ran.stderr,
            "ccid-bridge: this needs --force: the access bits for block 7 can never be changed again\n"
        );
        assert_eq!(ran.ok(), "would write 2 blocks: 7, 11\n");
        cli("card restore final.mfd --trailers").fails("block 7 can never be changed again");
        bench.assert_nothing_written();
        cli("card restore final.mfd --trailers --force").ok();
        assert_eq!(bench.written(), [7, 11]);
    });
}

#[test]
fn a_trailer_whose_general_purpose_byte_was_kept_is_not_reported_as_written() {
    isolated(|| {
        let _bench = Bench::with("classic-1k");
        // Key A may then change the keys, and nothing else.
        cli("card write 7 FFFFFFFFFFFF FF0F0069 FFFFFFFFFFFF --force").ok();
        cli("card write 7 FFFFFFFFFFFF FF0F0040 FFFFFFFFFFFF --force")
            .fails("kept the old general purpose byte");
    });
}
