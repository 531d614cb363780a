//! Type 2 and ISO 15693 tags through pcscd.

use crate::bench::*;
use crate::common::*;

#[test]
fn each_tag_is_dumped_at_its_own_size_and_can_be_loaded_again() {
    isolated(|| {
        let bench = Bench::network();
        for (kind, len) in [
            ("ultralight", 64),
            ("ntag213", 180),
            ("ntag215", 540),
            ("ntag216", 924),
            ("iso15693", 112),
        ] {
            let uid = bench.insert(kind);
            cli("card write 14 CAFEF00D 01020304").ok();
            cli("card dump tag.bin --force").ok();
            let image = saved("tag.bin");
            assert_eq!(
                (image.len(), &image[56..64]),
                (len, &hex("CAFEF00D 01020304")[..])
            );

            let loaded = bench.insert_image("", &image);
            assert!(
                loaded == uid || kind == "iso15693",
                "its UID is not in its memory"
            );
            cli("card dump again.bin --force").ok();
            assert_eq!(saved("again.bin"), image);
        }
    });
}

#[test]
fn a_dump_from_a_released_version_loads_whole() {
    isolated(|| {
        let (bench, image) = (Bench::network(), include_bytes!("files/ntag213.bin"));
        assert_eq!(bench.insert_image("", image), "04A1B2C6808080");
        cli("card dump again.bin").ok();
        assert_eq!(saved("again.bin"), image);
    });
}

#[test]
fn lock_otp_and_configuration_pages_need_force() {
    isolated(|| {
        let bench = Bench::with("ntag213");
        cli("card write 2 0000FFFF").fails("block 2 holds lock bytes");
        cli("card write 3 00000001").fails("block 3 holds OTP bytes");
        cli("card write 39 00000000 FFFFFFFF").fails("block 40 holds lock bytes or settings");
        cli("card write 45 00000000").fails("there is no block 45");
        cli("card value get 4").fails("only MIFARE Classic");
        cli("card read --sector 1").fails("only MIFARE Classic");
        bench.assert_nothing_written();

        cli("card write 39 01020304").ok();
        cli("card write 2 00002000 --force").ok();
        cli("card write 4 01020304 01020304")
            .fails("cannot write block 5, after writing the 1 before it");
    });
}

#[test]
fn pages_behind_a_password_are_unreadable_and_not_the_end_of_the_tag() {
    isolated(|| {
        let _bench = Bench::with("ntag215");
        cli("card dump open.bin").ends(
            0,
            "password is unknown, and the image has zeros in its place, in block 133",
        );
        // Reading is protected from page 16 on, which is where an Ultralight ends.
        cli("card write 132 80000000 --force").ok();
        cli("card write 131 04000010 --force").ok();
        cli("card dump locked.bin")
            .fails("blocks 16-134")
            .fails("119 of 135 blocks are unreadable");
        cli("card dump start.bin --blocks 16").ok();
        assert_eq!(saved("start.bin"), saved("open.bin")[..64]);
    });
}

#[test]
fn an_iso_15693_tag_is_measured_with_or_without_its_system_information() {
    isolated(|| {
        let bench = Bench::network();
        let image: Vec<u8> = (0..=255).cycle().take(316).collect();
        bench.insert_image("iso15693", &image);
        for dialect in ["springcard", "twn4"] {
            cli(&format!("card dump {dialect}.bin --dialect {dialect}")).ok();
            assert_eq!(saved(&format!("{dialect}.bin")), image);
        }
        write_public("data.bin", b"\x1b[2Jtext");
        cli("card write 0 --file data.bin").ok();
        assert_eq!(
            cli("card read 0-1").ok(),
            "   0  1B 5B 32 4A  |.[2J|\n   1  74 65 78 74  |text|\n"
        );
    });
}

#[test]
fn the_simulator_says_why_it_cannot_make_a_card() {
    isolated(|| {
        let bench = Bench::network();
        let odd = write_public("odd.bin", [0; 100]).display().to_string();
        for (order, message) in [
            (format!("insert --dump {odd}"), "no card has 100 bytes"),
            (
                format!("insert classic-1k --dump {odd}"),
                "cannot hold an image of 100 bytes",
            ),
            (format!("insert --dump {odd}.gone"), "cannot read"),
            ("insert ntag213 --uid 01020304".into(), "has 7 bytes"),
        ] {
            assert!(
                bench.coupler.command(&order).unwrap_err().contains(message),
                "{order}"
            );
        }
    });
}

#[test]
fn the_pages_that_fill_up_an_answer_are_not_passed_off_as_later_ones() {
    isolated(|| {
        let _bench = Bench::with("ntag213");
        cli("card read --blocks 48").fails("blocks 45-47");
        cli("card write 42 80000000 --force").ok();
        cli("card write 41 0400001E --force").ok();
        cli("card read").fails("blocks 30-44");
    });
}

#[test]
fn a_tag_that_declares_too_much_still_has_its_lock_bytes_guarded() {
    isolated(|| {
        let _bench = Bench::with("ntag213");
        cli("card write 3 00003E00 --force").ok();
        cli("card write 40 FFFFFFFF").fails("block 40 holds lock bytes");
    });
}
