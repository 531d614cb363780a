//! Other tools' files: reading them, writing them, and loading them into the simulator.

use ccid_bridge::card::dump::{Dump, Family, Format};
use ccid_bridge::card::script::{self, Kind, Statement};

use crate::bench::*;
use crate::common::*;
use crate::dialects::assert_fails;

const BLOCK: &str = "00112233445566778899AABBCCDDEEFF";
const TRAILER: &str = "A0A1A2A3A4A5787788C1B0B1B2B3B4B5";

fn known(text: &str) -> Vec<Option<u8>> {
    hex(text).into_iter().map(Some).collect()
}

/// Each is a Mini whose block 4 is known, whose block 5 is not, and whose sector 1 lacks key B.
pub fn files_with_unknown_bytes() -> [(Format, String); 3] {
    let (unknown, half) = ("-".repeat(32), format!("{}------------", &TRAILER[..20]));
    let spaced = |digits: &str| {
        Vec::from_iter(digits.replace('-', "?").as_bytes().chunks(2).map(text)).join(" ")
    };
    let block = |number| match number {
        4 => BLOCK,
        7 => &half,
        _ => &unknown,
    };
    let flipper = String::from_iter(
        (0..20).map(|number| format!("Block {number}: {}\n", spaced(block(number)))),
    );
    [
        (
            Format::Mct,
            format!(
                "+Sector: 0\n*No keys found or dead sector\n+Sector: 1\n{BLOCK}\n{unknown}\n{unknown}\n{half}\n"
            ),
        ),
        (
            Format::Flipper,
            format!(
                "Filetype: Flipper NFC device\nVersion: 4\n# A comment\nDevice type: Mifare Classic\nUID: 01 02 03 04\n\
             ATQA: 00 04\nSAK: 09\nMifare Classic type: MINI\nData format version: 2\n{flipper}"
            ),
        ),
        (
            Format::Json,
            format!(
                r#"{{ "Created": "x", "FileType": "mfcard", "blocks": {{ "4": "{BLOCK}", "7": "{half}" }} }}"#
            ),
        ),
    ]
}

#[test]
fn each_format_keeps_unknown_bytes_unknown_however_it_was_saved() {
    for (format, file) in files_with_unknown_bytes() {
        for bytes in [
            file.clone().into(),
            as_on_windows(&file),
            format!("\u{feff}\n{file}\n\n").into(),
        ] {
            let dump = Dump::parse(&bytes).unwrap();
            let blocks = dump.blocks(16);
            assert_eq!(
                (dump.format, dump.family, blocks.len()),
                (format, Some(Family::Classic), 20)
            );
            assert_eq!(blocks[4..6], [known(BLOCK), vec![None; 16]]);
            assert_eq!(blocks[7], [known(&TRAILER[..20]), vec![None; 6]].concat());
        }
    }
}

#[test]
fn proxmarks_header_is_no_part_of_the_memory() {
    let file = include_bytes!("files/ntag213-pm3-header.bin");
    let eml = String::from_iter(file.chunks(4).map(|line| ::hex::encode(line) + "\r\n"));
    for (file, format) in [(&file[..], Format::Proxmark), (eml.as_bytes(), Format::Eml)] {
        let dump = Dump::parse(file).unwrap();
        assert_eq!(
            (dump.format, dump.len(), &dump.bytes[..4]),
            (format, 180, &known("04010288")[..])
        );
        assert_eq!(dump.version.unwrap(), hex("0004040201000F03")[..]);
    }
    let own = include_bytes!("files/ntag213.bin");
    let old = Dump::parse(&[&[0; 48][..], own].concat()).unwrap();
    assert_eq!((old.format, old.filled()), (Format::Proxmark, own.into()));
    assert_eq!(Dump::format_of(own), Format::Raw);
}

#[test]
fn a_flippers_pages_that_were_not_read_are_unknown() {
    let pages =
        String::from_iter((0..16).map(|number| format!("Page {number}: 00 00 00 {number:02X}\n")));
    let file = format!(
        "Filetype: Flipper NFC device\nVersion: 3\nDevice type: Mifare Ultralight\nPages total: 16\nPages read: 5\n{pages}"
    );
    assert_eq!(
        Dump::parse(file.as_bytes()).unwrap().blocks(4)[4..6],
        [known("00000004"), vec![None; 4]]
    );
}

#[test]
fn a_damaged_file_is_an_error_that_names_its_format_and_the_place() {
    let [(_, mct), (_, flipper), (_, json)] = files_with_unknown_bytes();
    for (file, message) in [
        (mct.replace("EEFF", "EE"), "MifareClassicTool dump: line 4"),
        (mct.replace("Sector: 1", "Sector: 0"), "comes once"),
        (
            flipper.replace("Block 19", "Block 20"),
            "Flipper .nfc dump: it has no \"Block 19\"",
        ),
        (
            flipper.replace("type: Mifare Classic", "type: FeliCa\x1b"),
            "of a FeliCa\\u{1b}",
        ),
        (
            json.replace("EEFF", "EEFG"),
            "Proxmark3 .json dump: block 4",
        ),
        (json[..60].into(), "Proxmark3 .json dump"),
        (
            format!("{BLOCK}\n").repeat(5) + "0011",
            "Proxmark3 .eml dump: line 6",
        ),
        (String::new(), "holds no memory"),
    ] {
        assert_fails(Dump::parse(file.as_bytes()), message);
    }
}

#[test]
fn a_script_may_have_comments_after_two_slashes() {
    let statements = script::parse(Kind::Apdus, "// UID\nFF CA 00 00 00 // exit\n").unwrap();
    assert_eq!(statements, [Statement::Send(hex("FFCA000000"))]);
}

#[test]
fn every_format_that_dump_writes_loads_into_the_simulator_as_the_same_card() {
    isolated(|| {
        let bench = Bench::network();
        for (card, data, formats) in [
            (
                "classic-4k",
                BLOCK,
                &["proxmark", "eml", "json", "flipper", "mct"][..],
            ),
            (
                "ntag215",
                "CAFEF00D",
                &["proxmark", "eml", "json", "flipper"],
            ),
            ("iso15693", "CAFEF00D", &["json", "flipper"]),
        ] {
            let uid = bench.insert(card);
            cli(&format!("card write 9 {data}")).ok();
            let image = dumped("");
            for format in formats {
                let json = cli(&format!("card dump file --force --json --format {format}")).json();
                assert_eq!(json["format"], *format);
                assert_eq!(
                    bench.insert_image("", &saved("file")),
                    uid,
                    "{card} as {format}"
                );
                assert!(dumped("") == image, "{card} as {format}");
            }
        }
        cli("card dump tag.mct --format mct").fails("has no place for this card");
        assert!(!folder().join("tag.mct").exists());

        bench.insert("classic-1k");
        for (file, format) in [
            ("x.json", Format::Json),
            ("x.NFC", Format::Flipper),
            ("x.eml", Format::Eml),
            ("x.mct", Format::Mct),
            ("x.dump", Format::Raw),
        ] {
            cli(&format!("card dump {file}")).ok();
            assert_eq!(Dump::format_of(&saved(file)), format);
        }
        cli("card dump raw.json --format raw").ok();
        assert_eq!(saved("raw.json").len(), 1024);
    });
}

#[test]
fn the_simulator_takes_a_raw_dump_of_every_type_of_card() {
    isolated(|| {
        let bench = Bench::network();
        let by_size = [
            "classic-2k",
            "ultralight-ev1",
            "ultralight-c",
            "ntag-i2c",
            "type2",
        ];
        let by_name = ccid_bridge::card::layout::LAYOUTS
            .iter()
            .map(|layout| layout.name);
        for (kind, name) in by_size
            .map(|kind| (kind, ""))
            .into_iter()
            .chain(by_name.map(|kind| (kind, kind)))
        {
            let options = if kind == "i2c" { "--blocks 2048" } else { "" };
            bench.insert(kind);
            let image = dumped(options);
            bench.insert_image(name, &image);
            assert!(dumped(options) == image, "{kind}");
        }
        bench.insert_image("", include_bytes!("files/ev1-20-pages.eml"));
        assert_eq!(
            cli("card info --json").json()["model"],
            "Ultralight EV1 (MF0UL11)"
        );
    });
}

#[test]
fn a_1k_image_with_padding_is_not_taken_for_a_4k_card() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        cli(&format!("card write 4 {BLOCK}")).ok();
        let image = dumped("");
        let padded = [&image[..], &[0; 3072]].concat();
        let path = write_public("padded.mfd", &padded);
        let refusal = bench
            .coupler
            .command(&format!("insert --dump {}", path.display()));
        assert!(refusal.unwrap_err().contains("1K image padded"));
        bench.insert_image("classic-1k", &padded);
        assert_eq!(dumped(""), image);

        bench.insert("classic-4k");
        cli("card restore padded.mfd").fails("1024 bytes and padding, and this card has 4096");
        bench.insert("classic-1k");
        assert!(
            cli("card restore padded.mfd")
                .ok()
                .starts_with("wrote 1 block: 4\n")
        );
    });
}

#[test]
fn a_key_file_may_be_a_dump_in_any_format_or_proxmarks_key_file() {
    isolated(|| {
        let _bench = Bench::with("classic-1k");
        cli("card write 7 111111111111 78778800 222222222222 --force").ok();
        let keys = "--key FFFFFFFFFFFF --key-a 111111111111 --key-b 222222222222";
        let image = dumped(keys);
        let mut binary = [0xFF; 192];
        binary[6..12].fill(0x11);
        binary[102..108].fill(0x22);
        write_public("binary", binary);
        for format in Format::ALL.map(Format::name) {
            cli(&format!("card dump {format} --format {format} {keys}")).ok();
        }
        for file in Format::ALL.map(Format::name).into_iter().chain(["binary"]) {
            assert!(dumped(&format!("--key-file {file}")) == image, "{file}");
        }
        write_public("tag", include_bytes!("files/ntag213-pm3-header.bin"));
        cli("card read --key-file tag").fails("holds no MIFARE Classic key");
    });
}
