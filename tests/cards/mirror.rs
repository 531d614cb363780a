//! An NTAG that shows its UID or its counter in place of stored bytes.

use serde_json::json;

use crate::bench::*;
use crate::common::*;

const UID: &str = "04010203040506";
/// It ends just before page 11.
const LINK: &str = "https://example.org/a?u=";

/// An NTAG213 with a link, and with these two pages of settings.
fn tag(settings: &str) -> Vec<u8> {
    let mut image = hex("0401028F 03040506 04480000 E1101200 0103A00C34 0323 D1011F5504");
    image.extend(b"example.org/a?u=00000000000000\xFE");
    image.resize(160, 0);
    image.extend(hex(&format!("000000BD {settings} FFFFFFFF 00000000")));
    image
}

#[test]
fn a_message_is_written_under_a_mirror_with_a_warning() {
    isolated(|| {
        let bench = Bench::network();
        let zeros = "0".repeat(24);
        for (settings, what, shown) in [
            (
                "44000BFF 00050000",
                "its UID in blocks 11-14",
                format!("{UID}0000000000"),
            ),
            (
                "74000BFF 00050000",
                "its UID in blocks 11-15",
                format!("000{UID}0000000"),
            ),
            (
                "84000BFF 10050000",
                "its counter in blocks 11-12",
                format!("000001{}", &zeros[6..]),
            ),
            (
                "C4000BFF 10050000",
                "its UID and counter in blocks 11-16",
                format!("{UID}x000001000"),
            ),
            // The counter is off, or behind the password.
            (
                "C4000BFF 00050000",
                "its UID in blocks 11-14",
                format!("{UID}0000000000"),
            ),
            (
                "C4000BFF 18050000",
                "its UID in blocks 11-14",
                format!("{UID}0000000000"),
            ),
        ] {
            bench.insert_image("", &tag(settings));
            cli(&format!("card ndef write --uri {LINK}{zeros}"))
                .ends(0, &format!("mirrors {what}"));
            assert_eq!(cli("card ndef read").ok(), format!("URI: {LINK}{shown}\n"));
        }
        let short = cli("card ndef write --uri tel:1");
        assert_eq!((short.code, &short.stderr[..]), (Some(0), ""));
    });
}

#[test]
fn a_mirror_is_allowed_for_where_its_settings_cannot_be_read() {
    isolated(|| {
        let bench = Bench::network();
        let line = format!("card ndef write --uri {LINK}00000000000000&b");
        // Its settings are behind a password; and a TWN4 knows a tag only by its size.
        for (settings, dialect) in [
            ("44000B29 80050000", "springcard"),
            ("44000BFF 00050000", "twn4"),
        ] {
            bench.insert_image("", &tag(settings));
            cli(&format!("{line} --dialect {dialect}")).ends(0, "mirror");
            assert_eq!(cli("card ndef read").ok(), format!("URI: {LINK}{UID}&b\n"));
        }
    });
}

#[test]
fn a_message_that_the_mirror_would_break_is_refused_first() {
    isolated(|| {
        let bench = Bench::with("ntag213");
        // Over the TLV's length, the record's header, and the URI's prefix.
        for settings in ["540004FF", "740004FF", "640005FF"] {
            cli(&format!("card write 41 {settings} --force")).ok();
            bench.apdus();
            cli("card ndef write --uri https://example.org/0123456789")
                .fails("mirrors its UID")
                .fails("nothing was written");
            bench.assert_nothing_written();
        }
    });
}

#[test]
fn write_read_and_dump_name_the_mirrored_blocks() {
    isolated(|| {
        let bench = Bench::network();
        bench.insert_image("", &tag("44000BFF 00050000"));
        let note = "mirrors its UID in blocks 11-14";
        cli("card write 14 01020304").ends(0, note);
        assert!(
            cli("card read 14")
                .ends(0, note)
                .stdout
                .contains("30 36 03 04")
        );
        assert_eq!(cli("card read 15").stderr, "");
        assert_eq!(
            cli("card dump tag.bin --json").ends(0, note).json()["mirrored"],
            json!({ "what": "UID", "offset": 44, "bytes": 14 })
        );
        assert_eq!(&saved("tag.bin")[44..58], UID.as_bytes());

        // A mirror that is off, that has no page, or that would pass the user's pages, shows nothing.
        for settings in ["04000BFF", "440000FF", "440025FF", "84000BFF"] {
            cli(&format!("card write 41 {settings} --force")).ok();
            let json = cli("card dump tag.bin --force --json").json();
            assert_eq!(json.get("mirrored"), Some(&json!(null)), "{settings}");
            assert_eq!(saved("tag.bin")[56..60], [1, 2, 3, 4]);
        }
    });
}

#[test]
fn restore_does_not_take_a_mirror_for_a_difference() {
    isolated(|| {
        let bench = Bench::network();
        bench.insert_image("", &tag("C4000BFF 10050000"));
        cli("card dump tag.bin").ok();
        bench.tap_again();
        assert_ne!(dumped(""), saved("tag.bin"));
        assert_eq!(cli("card restore tag.bin").ok(), "nothing to write\n");

        // Data that belongs under the mirror is stored there.
        let mut plain = tag("04000BFF 10050000");
        plain[44..48].copy_from_slice(b"data");
        write_public("plain.bin", &plain);
        cli("card restore plain.bin").ends(0, "the tag mirrors");
        cli("card write 41 04000BFF --force").ok();
        assert_eq!(dumped("")[..160], plain[..160]);

        cli("card restore tag.bin").fails("as fixed text");
        assert_eq!(dumped("")[..160], plain[..160]);
        cli("card restore tag.bin --force").ok();
    });
}

#[test]
fn an_ntag212_has_no_mode_and_mirrors_once_a_page_is_named() {
    isolated(|| {
        let bench = Bench::network();
        let mut image = tag("");
        image.truncate(144);
        image[14] = 0x10;
        image.extend(hex("000000BD 200008FF 00050000 FFFFFFFF 00000000"));
        bench.insert_image("", &image);
        let mirrored = |dialect| {
            cli(&format!(
                "card dump tag.bin --force --json --dialect {dialect}"
            ))
            .json()["mirrored"]
                .clone()
        };
        assert_eq!(
            mirrored("twn4"),
            json!({ "what": "UID", "offset": 34, "bytes": 14 })
        );
        // By its version, the simulator's tag of that size is an Ultralight EV1.
        assert_eq!(mirrored("springcard"), json!(null));
    });
}
