//! Cards that have a name, SAMs, and external cards.

use crate::common::*;
use crate::inside;

/// Returns the cards' answers in what `apdu` has printed, without their remarks.
pub fn answers(printed: &str) -> Vec<&str> {
    let answers = printed.lines().filter_map(|line| line.strip_prefix("< "));
    let bytes = answers.map(|answer| answer.split(" : ").next().unwrap());
    bytes.collect()
}

#[test]
fn a_named_card_comes_back_as_it_was_left_on_any_reader() {
    isolated(|| {
        let script = "order insert ntag213 --name ann -r in --uid 04010203040506
            apdu -r in FFD600080400000001
            order insert ntag213 -r in; apdu -r in FFB0000804
            order tap --name ann -r in --ms 0
            order insert --name ann -r in; order insert --name ann -r in; apdu -r in FFB0000804
            order insert --name ann -r out --slot 1; apdu -r out --slot 1 FFB0000804 FFCA000000
            apdu -r in FFCA000000 && exit 9
            order insert ntag213 --name ann -r in; order remove -r in
            order insert --name ann -r in; apdu -r in FFB0000804";
        let ran = inside("--label in --label out --slots 2", script).exits(0);
        let blank = "00 00 00 00 90 00";
        let used = "00 00 00 01 90 00";
        let uid = "04 01 02 03 04 05 06 90 00";
        assert_eq!(
            answers(&ran.stdout),
            ["90 00", blank, used, used, uid, blank]
        );
    });
}

#[test]
fn a_named_card_keeps_the_write_during_which_a_fault_took_it_away() {
    isolated(|| {
        for options in ["", "--framing ufr"] {
            for fault in ["remove", "swap"] {
                let script = format!(
                    "order insert ntag213 --name ann; order fault {fault}
                    apdu FFD600080400000001 >torn || true; grep '< 90 00' torn && exit 9
                    order insert --name ann; apdu FFB0000804"
                );
                let ran = inside(options, &script).exits(0);
                assert_eq!(answers(&ran.stdout), ["00 00 00 01 90 00"]);
            }
        }
    });
}

#[test]
fn a_named_card_is_no_longer_authenticated_when_it_comes_back() {
    isolated(|| {
        let script = "order insert classic-1k --name ann
            apdu FF82000006FFFFFFFFFFFF FF860000050100046000 FFB0000410
            order insert --name ann; apdu FFB0000410";
        let ran = inside("", script).exits(0);
        let answers = answers(&ran.stdout);
        assert!(answers[2].ends_with("90 00"));
        assert_eq!(answers[3], "69 82");
    });
}

#[test]
fn cards_that_are_made_on_different_readers_have_different_uids() {
    isolated(|| {
        let script = "order insert -r a; order insert -r b";
        let ran = inside("--label a --label b", script).exits(0);
        assert_eq!(ran.stdout, "04A1B2C3\n04A1B2C4\n");
    });
}

#[test]
fn a_mistaken_order_leaves_a_named_card_where_it_is() {
    isolated(|| {
        for (order, reason) in [
            ("insert --name bob", "no card is named bob"),
            ("insert --name ann --slot 1", "there is no slot 1"),
            ("insert --name ann --uid 0A0B0C0D", "keeps its UID"),
            ("insert --name ann --script missing", "cannot read"),
            ("fault mute --slot 1", "there is no slot 1"),
            ("insert --any-order", "--script"),
        ] {
            let script = format!(
                "order {order} && exit 9; apdu FFCA000000; order insert --name ann; apdu FFCA000000"
            );
            let ran = inside("--do 'insert echo --name ann --uid 01020304'", &script);
            assert_eq!(
                answers(&ran.exits(0).says(reason).stdout),
                ["01 02 03 04 90 00"; 2]
            );
        }
        let twice = inside("--label a --label b --do 'insert echo --name ann'", "");
        twice.exits(1).says("choose it with --reader");
    });
}

const SAM: &str = "> 00 84 00 00 01\n< 01 90 00\n> 80 10 00 00 01 BB\n< 69 85
    > 80 10 *\n< 90 00\n> 00 84 00 00 01\n< 02 90 00\n> FF CA 01 00 00\n< 80 90 00";

#[test]
fn a_script_in_any_order_answers_by_its_first_line_that_fits() {
    isolated(|| {
        write_public("sam.txt", SAM);
        let options = "--slots 2 --do 'insert --script sam.txt --any-order --slot 1'";
        let script = "apdu --slot 1 8010000001AA 8010000001BB 8010000001BB 8010000001AA \
            0084000001 0084000001 0084000001";
        let ran = inside(options, script).exits(0);
        let expected = [
            "90 00", "69 85", "69 85", "90 00", "01 90 00", "02 90 00", "02 90 00",
        ];
        assert_eq!(answers(&ran.stdout), expected);

        let ran = inside(options, "apdu --slot 1 00B00000").exits(1);
        ran.prints("< 6F 00")
            .says("sam.txt: no line expects 00 B0 00 00");
    });
}

#[test]
fn status_counts_the_unplayed_commands_also_after_the_card_has_left() {
    isolated(|| {
        write_public("sam.txt", SAM);
        let script = r#"count() { order status | grep -o '"unplayed":[0-9]*' || echo none; }
            count; order insert --script sam.txt $mode >&2; count
            apdu 0084000001 >&2; count; apdu 8010000001BB >&2; order remove; count
            order insert >&2; count"#;
        for mode in ["", "--any-order"] {
            let ran = inside("", &format!("mode={mode}\n{script}")).exits(0);
            assert_eq!(
                ran.stdout.replace("\"unplayed\":", ""),
                "none\n4\n3\n2\nnone\n"
            );
        }
    });
}

#[test]
fn a_fault_for_one_slot_spoils_and_counts_only_that_slots_commands() {
    isolated(|| {
        let script = "try() { apdu --slot $1 ${2:-00000000} >&2 && echo -n + || echo -n -; }
            order fault mute --slot 1 --after 1; try 0; try 0; try 1; try 0; try 1; try 1
            order fault mute; try 1; try 0
            order fault mute --slot 1 --power-on; order fault mute --slot 1 --power-on
            order status >before; try 0 reset; order status >after";
        let ran = inside("--slots 2 --do insert --do 'insert --slot 1'", script).exits(0);
        assert_eq!(ran.stdout, "++++-+-++");
        // The driver would have repeated a spoiled power-on.
        let power_ons = |file| {
            let status = std::fs::read(folder().join(file)).unwrap();
            serde_json::from_slice::<serde_json::Value>(&status).unwrap()["power_ons"]
                .as_u64()
                .unwrap()
        };
        assert_eq!(power_ons("after") - power_ons("before"), 1);
    });
}

/// Its ATR ends in the count of its power-ons, and it answers any APDU with its second argument.
const EXTERNAL_CARD: &str = r#"
import socket, sys
link = socket.create_connection(("127.0.0.1", int(sys.argv[1]))).makefile("rwb")
power_ons = 0
while message := link.read(int.from_bytes(link.read(2), "big")):
    power_ons += message == b"\x01"
    if message == b"\x04" or len(message) > 1:
        answer = bytes([0x3B, 1, power_ons] if len(message) == 1 else [int(sys.argv[2]), 0x90, 0])
        link.write(len(answer).to_bytes(2, "big") + answer)
        link.flush()
"#;

#[test]
fn each_slot_of_each_reader_takes_an_external_card_and_asks_for_each_atr() {
    isolated(|| {
        write_public("card.py", EXTERNAL_CARD);
        let script = "/usr/bin/python3 card.py $CCID_BRIDGE_VPCD_0_1 1 &
            /usr/bin/python3 card.py $CCID_BRIDGE_VPCD_1_0 2 &
            apdu --wait 30 -r a --slot 1 00000000; apdu --wait 30 -r b --slot 0 00000000 reset reset";
        let ran = inside("--vpcd 0 --label a --label b --slots 2", script).exits(0);
        let answers = answers(&ran.stdout);
        assert_eq!(answers[..2], ["01 90 00", "02 90 00"]);
        assert_eq!(hex(answers[3])[2], hex(answers[2])[2] + 1);
        let beyond = inside("--vpcd 65535 --slots 2", "");
        beyond.exits(1).says("65535");
    });
}

#[test]
fn vicc_serves_as_a_sam() {
    isolated(|| {
        let script = "ln -s /usr/lib/python3/dist-packages/Cryptodome Crypto
            export PYTHONPATH=$PWD:/usr/lib/python3/site-packages/virtualsmartcard
            /usr/bin/python3 /usr/bin/vicc --type iso7816 --port $CCID_BRIDGE_VPCD_0_1 >&2 &
            apdu --wait 30 --slot 1 00A4000C023F00 reset 00A4000C021234";
        let ran = inside("--vpcd 0 --slots 2", script).exits(0);
        let answers = answers(&ran.stdout);
        assert_eq!(
            [answers[0], &answers[1][..2], answers[2]],
            ["90 00", "3B", "6A 82"]
        );
    });
}

#[test]
fn the_manuals_apdus_debit_a_mifare_classic() {
    isolated(|| {
        let manual = include_str!("../../docs/reference/applications.md");
        let (_, section) = manual.split_once("## Debiting a MIFARE Classic").unwrap();
        let exchange = section.split("```").nth(1).unwrap();
        let exchange: Vec<&str> = exchange
            .lines()
            .map(|line| line.split('#').next().unwrap().trim())
            .collect();
        let marked = |mark| {
            exchange
                .iter()
                .filter_map(move |line| line.strip_prefix(mark))
        };
        let apdus: Vec<String> = marked("> ").map(|apdu| apdu.replace(' ', "")).collect();
        let expected: Vec<&str> = marked("< ").collect();
        assert!(expected.len() >= 4);
        for options in ["", "--model M519"] {
            let script = format!("order insert classic-1k; apdu {}", apdus.join(" "));
            let ran = inside(&format!("--escapes safe {options}"), &script).exits(0);
            assert_eq!(answers(&ran.stdout), expected, "{options}");
        }
        // A uFR refuses the decrement, and takes a write of the new value.
        let debited = expected[4].replace(' ', "");
        let write = format!("FFD6000410{}", &debited[..32]);
        let script = format!(
            "order insert classic-1k; apdu {} {write} {}",
            apdus[..4].join(" "),
            apdus[4]
        );
        let ran = inside("--escapes safe --framing ufr", &script).exits(0);
        assert_eq!(answers(&ran.stdout)[3..], ["6A 81", "90 00", expected[4]]);
    });
}
