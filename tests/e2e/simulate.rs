//! `ccid-bridge simulate` as an application's developer uses it.

use std::io::{BufRead, BufReader, Lines, Read, Write};
use std::process::{Child, ChildStdout, Stdio};

use crate::common::*;

struct Simulation {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
    device: String,
}

impl Simulation {
    fn start(arguments: &[&str]) -> Self {
        let mut command = Background::command(PROGRAM);
        command.arg("simulate").args(arguments);
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let device = lines.next().unwrap().unwrap();
        Self {
            child,
            lines,
            device,
        }
    }

    fn order(&mut self, line: &str) -> String {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.lines.next().unwrap().unwrap()
    }
}

#[test]
fn cards_go_in_and_out_on_command_and_quitting_removes_the_link() {
    isolated(|| {
        let link = folder().join("port");
        let arguments = [
            "--link",
            link.to_str().unwrap(),
            "--mode",
            "666",
            "--framing",
            "ascii",
            "--slots",
            "2",
            "--baud",
            "38400",
        ];
        let mut simulation = Simulation::start(&arguments);
        let rig = Rig::start(&format!(
            "[reader.sim]\ndevice = \"{}\"\nframing = \"ascii\"\nslots = 2",
            simulation.device
        ));
        let client = rig.client("sim", 1);
        assert_eq!(
            simulation.order("insert --slot 1 --uid 0a:0b:0c:0d"),
            "ok 0A0B0C0D"
        );
        client.await_card();
        assert_eq!(client.connect().uid(), "0A0B0C0D");
        assert!(
            simulation
                .order("status")
                .contains(r#"{"powered":true,"uid":"0A0B0C0D"}"#)
        );
        assert_eq!(simulation.order("remove --slot 1"), "ok");
        client.await_empty();

        let events = client.events();
        assert!(
            simulation
                .order("tap --slot 1 --ms 1500")
                .starts_with("ok ")
        );
        client.await_state("the tap", |state| state.event_count() == events + 2);
        for wrong in [
            "insert --slot 2",
            "insert --uid xyz",
            "fault bad-checksum",
            "dance",
        ] {
            assert_eq!(simulation.order(wrong), "error", "{wrong}");
        }
        assert_eq!(simulation.order("help"), "ok");
        writeln!(simulation.child.stdin.as_ref().unwrap(), "quit").unwrap();
        let output = simulation.child.wait_with_output().unwrap();
        assert!(output.status.success() && !link.is_symlink());
        assert!(text(&output.stderr).contains("there is no slot 2"));
    });
}

#[test]
fn it_outlives_its_input_and_holds_a_vpcd_card() {
    isolated(|| {
        let mut simulation = Simulation::start(&["--tcp", "0", "--vpcd", "0"]);
        drop(simulation.child.stdin.take());
        let notice = BufReader::new(simulation.child.stderr.as_mut().unwrap())
            .lines()
            .next()
            .unwrap()
            .unwrap();
        let mut card = std::net::TcpStream::connect(notice.rsplit(' ').next().unwrap()).unwrap();
        let mut request = [0; 3];
        card.read_exact(&mut request).unwrap();
        assert_eq!(request, [0, 1, 4]);
        card.write_all(&hex("0004 3B021450")).unwrap();
        std::thread::spawn(move || {
            while card.read_exact(&mut request).is_ok() {
                if request == [0, 1, 4] {
                    card.write_all(&hex("0004 3B021451")).unwrap();
                }
            }
        });
        let rig = Rig::start(&format!("[reader.sim]\ndevice = \"{}\"", simulation.device));
        assert_eq!(rig.client("sim", 0).await_card(), hex("3B021451"));
    });
}

#[test]
fn a_fifo_takes_orders_from_one_writer_after_another() {
    isolated(|| {
        let fifo = folder().join("orders");
        run(std::process::Command::new("mkfifo").arg(&fifo));
        let mut shell = Background::command("sh");
        shell.args(["-c", "exec \"$0\" simulate <\"$1\"", PROGRAM]);
        let mut simulation = Background::spawn("simulate", shell.arg(&fifo));
        for (count, order) in (1..).zip(["insert\n", "remove", "insert\r\n", "status"]) {
            std::fs::write(&fifo, order).unwrap();
            eventually(order, || simulation.log().matches("\nok").count() == count);
        }
        std::fs::write(&fifo, "quit\n").unwrap();
        eventually("it quits", || !simulation.is_running());
    });
}

#[test]
fn a_path_may_have_spaces_in_quotes_and_anything_else_without() {
    isolated(|| {
        let mut simulation = Simulation::start(&[]);
        for (name, written) in [
            ("my card.bin", "'@/my card.bin'"),
            ("my card.bin", "\"@/my card.bin\""),
            ("my card.bin", "@/my\\ card.bin"),
            ("Ann's.bin", "@/Ann's.bin"),
            ("a\\b#1.bin", "@/a\\b#1.bin"),
        ] {
            write_public(name, include_bytes!("../cards/files/ntag213.bin"));
            let path = written.replace('@', folder().to_str().unwrap());
            let answer = simulation.order(&format!("insert --dump {path} --uid 04010203040506"));
            assert_eq!(answer, "ok 04010203040506", "{written}");
        }
    });
}

#[test]
fn an_apdu_that_a_script_does_not_expect_fails_the_run() {
    isolated(|| {
        let script = write_public("card.txt", "> 00 B0 00 00 01\n< 07 90 00\n");
        let order = format!("insert --script {}", script.display());
        let simulation = Simulation::start(&["--tcp", "0", "--do", &order]);
        let rig = Rig::start(&format!("[reader.sim]\ndevice = \"{}\"", simulation.device));
        let client = rig.client("sim", 0);
        client.await_card();
        assert_eq!(client.connect().send(&hex("00B0000002")), Ok(hex("6F00")));
        assert_eq!(client.connect().send(&hex("00B0000001")), Ok(hex("079000")));
        writeln!(simulation.child.stdin.as_ref().unwrap(), "quit").unwrap();
        let output = simulation.child.wait_with_output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        let reason = "card.txt: line 1 expects 00 B0 00 00 01, but the card got 00 B0 00 00 02";
        assert!(text(&output.stderr).contains(reason), "{output:?}");
    });
}

#[test]
fn it_listens_on_loopback_only_and_replaces_no_file() {
    isolated(|| {
        let file = write_public("precious", "mine");
        for (arguments, cause) in [
            (["--tcp", "0.0.0.0:0"], "only on a loopback"),
            (["--link", file.to_str().unwrap()], "exists"),
        ] {
            let output = program(&["simulate"]).args(arguments).output().unwrap();
            assert_eq!(output.status.code(), Some(1));
            assert!(text(&output.stderr).contains(cause), "{output:?}");
        }
        assert_eq!(std::fs::read(file).unwrap(), b"mine");
    });
}

#[test]
fn it_keeps_running_as_a_background_job_of_a_terminal() {
    isolated(|| {
        // A background job that reads its terminal is stopped, and would answer no probe.
        let job = format!(
            "set -m; '{PROGRAM}' simulate --link port & sleep 1; until [ -e port ]; do sleep 0.1; done; \
             '{PROGRAM}' probe $PWD/port --force --baud 38400; found=$?; kill -KILL %1; exit $found"
        );
        let mut terminal = std::process::Command::new("script");
        terminal.args(["--quiet", "--return", "--command", &job, "/dev/null"]);
        let output = run(terminal.env("SHELL", "/bin/bash").current_dir(folder()));
        assert!(output.contains("K663"), "{output}");
    });
}
