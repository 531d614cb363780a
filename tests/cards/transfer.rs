//! `reader register export` and `import`.

use std::collections::BTreeMap;

use crate::bench::*;
use crate::common::*;

/// As the first release writes it. Every later one must read it, so it is never edited.
const FORMAT_1: &str = include_str!("files/registers-format-1.toml");

fn format_1_registers() -> BTreeMap<u16, Vec<u8>> {
    BTreeMap::from([
        (0x6E, hex("00")),
        (0x80, hex("C000020A FFFFFF00 C0000201")),
        (0x81, hex("0F A0")),
        (0x8E, b"North gate".into()),
        (0xB0, hex("00 01")),
        (0xCC, hex("8C")),
        (0xCF, hex("10 0B 00 09")),
    ])
}

#[test]
fn a_file_of_the_first_format_restores_its_coupler_however_it_was_saved() {
    isolated(|| {
        let bench = Bench::network();
        bench.preset(0x8D, &[1]);
        write_public("gate.toml", as_on_windows(FORMAT_1));
        cli("reader register import gate.toml --yes").ok();
        assert_eq!(
            (bench.panel().registers, bench.writes()),
            (format_1_registers(), 8)
        );
        piped("reader register import - --yes", FORMAT_1.as_bytes()).ends(0, "nothing to change");
        assert_eq!(bench.writes(), 8);
    });
}

#[test]
fn an_export_sets_a_fleet_alike_but_for_addresses_and_passwords() {
    isolated(|| {
        let bench = Bench::network();
        format_1_registers()
            .iter()
            .for_each(|(address, bytes)| bench.preset(*address, bytes));
        cli("reader register export gate.toml").ok();
        cli("reader register export gate.toml").fails("exists; --force replaces it");
        assert_eq!(
            cli("reader register export").ok().as_bytes(),
            saved("gate.toml")
        );

        bench.coupler.with(|coupler, _| {
            coupler.identity().serial_number = "0000BEEF".into();
            coupler.panel().registers = [(0x8F, b"mine".into()), (0xCA, vec![0x12, 0])].into();
        });
        cli("reader register import gate.toml --yes").ends(0, "ip is left alone");
        let mut expected = format_1_registers();
        expected.insert(0x8F, b"mine".into());
        let mut shared = expected.clone();
        shared.retain(|address, _| ![0x80, 0x8E].contains(address));
        assert_eq!(bench.panel().registers, shared);
        cli("reader register import gate.toml --yes --with-address").ok();
        assert_eq!(bench.panel().registers, expected);
    });
}

#[test]
fn an_import_shows_the_difference_before_it_writes() {
    isolated(|| {
        let bench = Bench::serial();
        write_public(
            "fleet.toml",
            "[registers]\nuart = 115200\nclass = \"FF\"\nsignals = { beep_ms = 0 }\n",
        );
        let difference = "\
signals: leds=on beep-ms=80 (default) -> leds=on beep-ms=0
uart: baud=38400 echo=on (default) -> baud=115200 echo=on
";
        let import = "reader register import fleet.toml";
        assert_eq!(
            cli(&format!("{import} --dry-run"))
                .ends(0, "can cut the link")
                .stdout,
            difference
        );
        assert_eq!(cli(import).fails("--yes is needed").stdout, difference);
        assert_eq!(
            typed(import, "no\n").fails("nothing was changed").stdout,
            difference
        );
        assert_eq!(
            cli(&format!("{import} --dry-run --json")).json()[1]["to"]["hex"],
            "07"
        );
        assert_eq!(unread(&format!("{import} --yes")), Some(1));
        assert_eq!(bench.writes(), 0);
        typed(import, "yes\n").ends(0, "written and read back");
        assert_eq!(
            bench.panel().registers,
            [(0x67, vec![0x07]), (0xCC, vec![0x80])].into()
        );
    });
}

#[test]
fn one_bad_entry_keeps_the_whole_file_from_being_written() {
    isolated(|| {
        let bench = Bench::serial();
        for (text, message) in [
            (
                "[registers]\nclass = \"F0\"\nsignals = { hex = \"C8\" }",
                "bit 6 is reserved",
            ),
            ("[registers]\nclass = \"F0\"\n0x55 = \"01\"", "undocumented"),
            (
                "[registers]\nclass = \"F0\"\nuart = { baud = 9600 }",
                "baud takes",
            ),
            (FORMAT_1, "the file is for network couplers"),
        ] {
            piped("reader register import - --yes", text.as_bytes()).fails(message);
        }
        assert_eq!(bench.writes(), 0);
    });
}
