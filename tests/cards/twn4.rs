//! The cards that only a TWN4 takes, through pcscd.

use serde_json::json;

use crate::bench::*;
use crate::common::*;

fn twn4_with(card: &str) -> Bench {
    let bench = Bench::new(Setup::in_pcscd(Link::tcp()), "TWN4");
    bench.insert(card);
    bench
}

#[test]
fn an_sle_4442s_pin_is_sent_once_and_only_for_writing() {
    isolated(|| {
        let bench = twn4_with("sle4442");
        let pins = || bench.apdus().iter().filter(|apdu| apdu[1] == 0x20).count();
        assert_eq!(dumped("--pin 000000")[..5], hex("A2131091FF"));
        cli("card restore now.bin --dry-run --pin 000000").ok();
        cli("card write 40 0102").fails("needs its --pin");
        cli("card write 40 0102 --pin 0000").fails("a PIN has 3 bytes");
        cli("card sle pin 123456 --pin FFFFFF").fails("--force does it");
        cli("card sle protect 8 --pin FFFFFF").fails("is a guess");
        for refused in [
            "write 300 AA",
            "write 0 AA",
            "ndef write --text a",
            "value get 5",
            "sle protect 40 --force",
        ] {
            cli(&format!("card {refused} --pin 000000")).fails("");
        }
        assert_eq!(pins(), 0);
        cli("card write 40 0102 --pin 000000").fails("tries left: 2");
        assert_eq!(pins(), 1);

        cli("card sle pin 123456 --pin FFFFFF --force").ok();
        cli("card write 40 0102 --pin 123456").ok();
        assert_eq!(pins(), 2);
        assert_eq!(dumped("")[40..42], [1, 2]);
        cli("card write 0 00 --pin 123456").fails("the answer to reset");
    });
}

#[test]
fn an_sle_4442s_first_bytes_can_be_protected() {
    isolated(|| {
        let bench = twn4_with("sle4442");
        assert_eq!(cli("card sle protection").ok(), "protected bytes: 0-3\n");
        cli("card sle protect 30-32 --pin FFFFFF --force").fails("only bytes 0 to 31");
        assert_eq!(
            cli("card sle protect 8-9 --pin FFFFFF --force").ok(),
            "protected bytes: 0-3, 8-9\n"
        );
        cli("card write 9 00 --pin FFFFFF").fails("reads back as FF");
        bench.insert("i2c");
        cli("card sle pin 000000 --pin FFFFFF --force")
            .fails("is not an SLE 4442; nothing was sent");
    });
}

#[test]
fn an_i2c_card_needs_its_size_since_a_write_past_its_end_would_start_over() {
    isolated(|| {
        let bench = twn4_with("i2c");
        cli("card write 2047 0102").fails("give its bytes as --blocks");
        cli("card write 2047 0102 --blocks 2048").fails("there is no block 2048");
        bench.assert_nothing_written();
        cli("card write 2046 0102 --blocks 2048").ok();
        assert_eq!(dumped("--blocks 2048")[2045..], [0xFF, 1, 2]);
    });
}

#[test]
fn a_legic_tags_segments_are_listed_read_and_written_by_number_or_stamp() {
    isolated(|| {
        let bench = twn4_with("legic");
        assert_eq!(
            cli("card legic list").ok(),
            "  1  stamp=2000000001\n  3  stamp=2700010203\n"
        );
        cli("card legic write 1 23 0102").fails("the segment has 24 bytes");
        cli("card legic read 2").fails("cannot select the segment");
        bench.assert_nothing_written();
        cli(&format!("card legic write 3 50 {}", "AB".repeat(250))).ok();
        let expected = json!({ "data": "00".repeat(50) + &"AB".repeat(250) });
        assert_eq!(
            cli("card legic read stamp=2700010203 --json").json(),
            expected
        );
        bench.insert("desfire");
        cli("card legic list").fails("is not a LEGIC tag");
    });
}
