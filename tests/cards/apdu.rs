//! `apdu`, and what all the PC/SC commands share.

use serde_json::{Value, json};

use crate::bench::*;
use crate::common::*;

const SCRIPT: &str = include_str!("files/script.txt");

#[test]
fn hex_is_taken_in_every_spelling_and_the_answer_explained() {
    isolated(|| {
        let _bench = Bench::with("--uid 01020304");
        for hex in [
            "FFCA000000",
            "ff:ca:00:00:00",
            "0xFF~0xCA~0x00~0x00~0x00",
            "FF ca 00 0x00 00",
        ] {
            let expected = "> FF CA 00 00 00\n< 01 02 03 04 90 00 : success\n";
            assert_eq!(cli(&format!("apdu {hex}")).ok(), expected);
        }
        let lines = cli("apdu --json FFCA000002 FFB0000001").ok();
        let lines: Vec<Value> = lines.lines().map(|line| line.parse().unwrap()).collect();
        assert_eq!(
            lines[0],
            json!({
                "command": "FFCA000002", "data": "", "status": "6C04", "success": false,
                "meaning": "wrong length; Le should be 04",
            })
        );
        assert_eq!(lines[1]["meaning"], "function not supported");
    });
}

#[test]
fn springcards_own_status_words_are_explained() {
    isolated(|| {
        let _bench = Bench::with("classic-1k");
        let answers = cli("apdu FF82000006FFFFFFFFFFFF FFF5C10406000000016000").ok();
        assert!(
            answers.ends_with("< 6F 0D : the card's counter is invalid\n"),
            "{answers}"
        );
    });
}

#[test]
fn a_script_sends_what_scriptor_sends_from_a_file_or_a_pipe() {
    isolated(|| {
        let bench = Bench::with("echo");
        let path = write_public("script.txt", SCRIPT);
        run(std::process::Command::new("scriptor").arg(path));
        let theirs = bench.apdus();
        // The driver reads the UID before the script's reset.
        assert_eq!(theirs.len(), 3 + 1);
        assert!(
            cli("apdu --file script.txt")
                .ok()
                .contains(&format!("> reset\n< {ECHO_ATR}"))
        );
        assert_eq!(bench.apdus(), theirs);
        piped("apdu", &as_on_windows(SCRIPT)).ok();
        assert_eq!(bench.apdus(), theirs);
    });
}

#[test]
fn a_mistake_anywhere_stops_everything_before_it_is_sent() {
    isolated(|| {
        let bench = Bench::with("echo");
        piped("apdu", b"00A40000\n\n00 B0 0G 00\n").fails("standard input: line 3: \"0G\"");
        cli("apdu 00A40000 00B0").ends(2, "command 2: an APDU has at least 4 bytes");
        piped("apdu", &as_on_windows("00A40000")[2..]).fails("UTF-16 without a byte-order mark");
        cli("apdu --file missing").fails("cannot read missing");
        cli("apdu").fails("holds no command");
        piped("apdu", &vec![b'0'; 2 << 20]).fails("limit of 1 MiB");
        assert!(bench.apdus().is_empty());
    });
}

#[test]
fn check_stops_at_the_first_failure_and_a_closed_pipe_stops_nothing() {
    isolated(|| {
        let bench = Bench::with("echo");
        cli("apdu --check 00A40000 FFB0000001 00B00000").fails("command 2 did not succeed");
        assert_eq!(bench.apdus().len(), 2);
        assert_eq!(unread("apdu 00A40000 FFB0000001 00B00000"), Some(0));
        assert_eq!(bench.apdus().len(), 3);
    });
}

#[test]
fn on_a_terminal_a_mistyped_line_is_only_reported() {
    isolated(|| {
        let _bench = Bench::with("echo");
        let ran = typed("apdu", "oops\n80EE0000 01 07\nexit\n").ends(0, "not hexadecimal");
        assert_eq!(ran.stdout, "> 80 EE 00 00 01 07\n< 01 07 90 00 : success\n");
    });
}

#[test]
fn the_protocol_can_be_chosen() {
    isolated(|| {
        let _bench = Bench::with("echo-t0");
        cli("apdu --protocol T=0 00A40000").ok();
        cli("apdu --protocol t1 00A40000").fails("does not speak that protocol");
    });
}

#[test]
fn a_running_application_keeps_its_card_and_never_gets_in_between() {
    isolated(|| {
        let bench = Bench::with("echo");
        let application = bench.client.connect();
        write_public("long.txt", "00 B0 00 00\n".repeat(300));
        let mut ours = Background::spawn("apdu", &mut command("apdu --file long.txt"));
        while ours.is_running() {
            application.assert_echoes(1);
        }
        let apdus = bench.apdus();
        let runs: Vec<_> = apdus
            .chunk_by(|a, b| a == b)
            .filter(|run| run[0][0] == 0)
            .collect();
        assert_eq!(runs.iter().map(|run| run.len()).collect::<Vec<_>>(), [300]);
        for line in ["card info", "reader info", "reader register list"] {
            cli(line).ok();
            application.assert_echoes(2);
        }
    });
}

#[test]
fn what_is_missing_is_named() {
    isolated(|| {
        cli("card info").fails("pcscd is not running");
        let bench = Bench::network();
        cli("apdu 00A40000").fails("gate 00 00: there is no card");
        cli("card info --wait 1").fails("no card came");
        bench.insert("echo");
        let (share, any) = (pcsc::ShareMode::Exclusive, pcsc::Protocols::ANY);
        let _owner = bench
            .client
            .context
            .connect(&bench.client.reader, share, any)
            .unwrap();
        cli("card info").fails("another application has the card to itself");
    });
}

#[test]
fn a_command_can_wait_for_a_card() {
    isolated(|| {
        let bench = Bench::network();
        let mut waiting = Background::spawn("info", &mut command("card info --wait 60"));
        let uid = bench.insert("ntag213");
        eventually("it ends", || !waiting.is_running());
        assert!(waiting.log().contains(&uid));
    });
}
