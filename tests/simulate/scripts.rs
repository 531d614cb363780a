//! `insert --script`.

use ccid_bridge::card::recording::Recording;
use ccid_bridge::text::decode_text;

use crate::common::*;
use crate::inside;
use crate::machine::read;

const SCRIPT: &str = "# Café ticket
atr 3B 02 14 50
uid 04 11 22 33
> 00 84 00 00 04
< 1A 2B 3C 4D 90 00 : success
> 00 82 00 00 02 .. .. *   # a cryptogram
< 63 C2
";

#[test]
fn playing_a_recording_prints_the_same() {
    isolated(|| {
        for (options, card, json) in [
            ("", "ntag213", ""),
            ("", "desfire", "--json"),
            ("", "echo-t0", ""),
            ("--framing ufr", "echo", ""),
        ] {
            let apdus = "reset FFCA000000 FFCA000020 FFB0000410 FFB000FF04 9060000000 90AF000000 \
                reset 00A4040002AABB FFCA000000";
            // A uFR's driver answers class FF itself.
            let is_played = |it: &&str| options.is_empty() || !it.starts_with("FFB0");
            let apdus = Vec::from_iter(apdus.split(' ').filter(is_played)).join(" ");
            let script = format!(
                "order insert {card}; apdu {json} {apdus} >'my card.txt'
                order insert --script 'my card.txt'; apdu {json} {apdus} >again"
            );
            inside(options, &script).exits(0);
            let recorded = read(folder().join("my card.txt"));
            assert!(recorded.lines().count() >= 8, "{recorded}");
            assert_eq!(read(folder().join("again")), recorded);
        }
    });
}

#[test]
fn a_script_gives_the_atr_and_uid_lets_bytes_vary_and_keeps_its_place() {
    isolated(|| {
        write_public("card.txt", SCRIPT);
        let script = "order insert --script card.txt; apdu FFCA000000 0084000004 reset
            order unplug; order on; apdu 0082000002ABCD00
            order insert --script card.txt --uid 0A0B0C0D; apdu 0084000004 00820000020102";
        let played = inside("", script).exits(0).stdout;
        let answers = played.lines().filter(|line| !line.starts_with('>'));
        let answers = Vec::from_iter(answers.map(|line| line.split(" : ").next().unwrap()));
        let (challenge, refusal) = ("< 1A 2B 3C 4D 90 00", "< 63 C2");
        let first = [
            "04112233",
            "< 04 11 22 33 90 00",
            challenge,
            "< 3B 02 14 50",
            refusal,
        ];
        assert_eq!(
            answers,
            [&first[..], &["0A0B0C0D", challenge, refusal]].concat()
        );
    });
}

#[test]
fn a_script_may_come_from_the_orders_own_input_or_a_pipe() {
    isolated(|| {
        write_public("card.txt", "uid 01020304");
        let script = "order insert --script /dev/stdin <<<'uid 0A0B0C0D'
            order insert --script=<(echo uid 05060708)
            yes '#' | order insert --script /dev/stdin";
        let ran = inside("<card.txt", script).exits(1).says("limit of 1 MiB");
        assert_eq!(ran.stdout, "0A0B0C0D\n05060708\n");
    });
}

#[test]
fn an_unexpected_apdu_gets_an_error_and_fails_the_run() {
    isolated(|| {
        write_public("card.txt", SCRIPT);
        let played = |script| inside("--do 'insert --script card.txt'", script).prints("< 6F 00");
        let wrong =
            "card.txt: line 6 expects 00 82 00 00 02 .. .. *, but the card got 00 82 00 00 02 AA";
        played("apdu 0084000004 0082000002AA").exits(1).says(wrong);
        played("apdu 0084000004 0082000002AA; order remove; exit 7")
            .exits(7)
            .says(wrong);
        let storage = "line 4 expects 00 84 00 00 04, but the card got FF B0 00 04 04";
        played("apdu FFB0000404").exits(1).says(storage);
        let extra = "nothing is expected after line 6, but the card got 00 84 00 00 04";
        played("apdu 0084000004 0082000002AABB 0084000004")
            .exits(1)
            .says(extra);
    });
}

#[test]
fn a_file_that_cannot_be_played_is_refused_when_it_is_inserted() {
    isolated(|| {
        write_public("typo.txt", SCRIPT.replace("63 C2", "63 CZ"));
        write_public("long.txt", SCRIPT.to_owned() + &"#".repeat(1 << 20));
        for (file, reason) in [
            ("typo.txt", "typo.txt: line 7: \"CZ\" is not hexadecimal"),
            ("long.txt", "limit of 1 MiB"),
            (".", "not a regular file"),
        ] {
            inside("", &format!("order insert --script {file}"))
                .exits(1)
                .says(reason);
        }
    });
}

#[test]
fn files_as_people_save_and_type_them_read_the_same() {
    let expected = Recording::parse(SCRIPT, 0).unwrap();
    assert_eq!(expected.steps[0].answer, Some(hex("1A2B3C4D9000")));
    let utf16 = format!("\u{feff}{SCRIPT}").replace('\n', "\r\n");
    let mut files = vec![
        Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes)),
        SCRIPT.chars().map(|it| u8::try_from(it).unwrap()).collect(),
        utf16.into(),
        SCRIPT.to_lowercase().into(),
        SCRIPT.to_uppercase().into(),
        SCRIPT.trim_end().into(),
    ];
    for (usual, other) in [
        ("\n", "\r"),
        ("\n", " \t\n  "),
        (" ", "\t"),
        (" ", "\u{a0}"),
        ("> 00 84 00 00 04", ">0084000004"),
        (" .. .. *", "....*"),
        ("atr 3B 02 14 50", "atr3B021450"),
        ("#", "//"),
        ("..", "??"),
        (".. ..", "XXxx"),
        ("atr ", "ATR: "),
        ("uid ", "UID = "),
        ("1A 2B 3C 4D 90 00 :", "1A:2B:3C:4D:90:00:"),
        ("1A 2B", "0x1A, 0x2B,"),
        ("success", "AB: a remark that looks like bytes"),
    ] {
        files.push(SCRIPT.replace(usual, other).into());
    }
    for text in files.iter().map(|file| decode_text(file).unwrap()) {
        assert_eq!(Recording::parse(&text, 0).expect(&text), expected, "{text}");
    }
}

#[test]
fn utf16_without_a_mark_is_named() {
    isolated(|| {
        let file: Vec<u8> = SCRIPT.encode_utf16().flat_map(u16::to_le_bytes).collect();
        std::fs::write(folder().join("card.txt"), file).unwrap();
        inside("", "order insert --script card.txt")
            .exits(1)
            .says("card.txt: it has zero bytes, as UTF-16 without a byte-order mark");
    });
}

#[test]
fn a_mistake_is_named_by_its_line() {
    for (text, reason) in [
        ("# nothing", "it holds no exchange"),
        ("\n00 A4 00 00", "line 2: a line begins with >"),
        ("\n> 00A40000", "line 2: no answer"),
        ("> 00A40000\n> 00A40000\n< 9000", "line 1: no answer"),
        ("> 00A40000\n< 9000\n< 9000", "line 3: no command"),
        ("> 00A4\n< 9000", "line 1: an APDU has at least 4 bytes"),
        ("> 00A4 * 00\n< 9000", "line 1: \"*\" is not hexadecimal"),
        (
            "> 00A4000..0\n< 9000",
            "line 1: \"00A4000\" is not hexadecimal",
        ),
        (
            "> 00A40000\n< 90",
            "line 2: an answer ends in the two bytes",
        ),
        ("> 00A40000\n< .. 9000", "line 2: only a command may have"),
        (
            "> 00A40000\n< 01 : 02 : 90 : 00",
            "line 2: an answer ends in the two bytes",
        ),
        ("> reset\n< 3B", "line 2: an ATR has 2 to 33 bytes"),
        ("uid", "line 1: a UID has 1 to 10 bytes"),
        ("atr 3B00\natr 3B00", "line 2: the ATR is given twice"),
        (
            "{\"command\": \"00A40000\"}",
            "line 1: it has no \"status\"",
        ),
    ] {
        let error = format!("{:#}", Recording::parse(text, 0).expect_err(text));
        assert!(error.starts_with(reason), "{text}: {error}");
    }
}

#[test]
fn the_drivers_own_question_for_the_uid_does_not_skip_a_reset() {
    isolated(|| {
        let script = "atr 3B 80 80 01 01\n> reset\n< 3B 81 80 01 80 80\n\
            > FF CA 00 00 00\n< 01 02 03 04 90 00\n";
        write_public("card.txt", script);
        inside("", "order insert --script card.txt; apdu reset FFCA000000")
            .exits(0)
            .prints("< 3B 81 80 01 80 80")
            .prints("< 01 02 03 04 90 00");
    });
}
