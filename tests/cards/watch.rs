//! `watch`.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::sync::mpsc::{self, Receiver};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::bench::*;
use crate::common::*;

/// The program, with a pipe for its output.
struct Watch {
    child: Child,
    lines: Receiver<String>,
}

impl Watch {
    fn start(options: &str) -> Self {
        let mut child = command(&format!("watch {options}"))
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (sender, lines) = mpsc::channel();
        let output = BufReader::new(child.stdout.take().unwrap());
        std::thread::spawn(move || {
            output
                .lines()
                .try_for_each(|line| sender.send(line.unwrap()))
        });
        Self { child, lines }
    }

    #[track_caller]
    fn line(&self) -> String {
        self.lines.recv_timeout(PATIENCE).unwrap()
    }

    /// The next line, after its time.
    #[track_caller]
    fn expect(&self, rest: &str) {
        let line = self.line();
        let (time, found) = line.split_once('\t').unwrap();
        humantime::parse_rfc3339(time).unwrap();
        assert_eq!(found, rest);
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

#[test]
fn each_tap_and_removal_is_one_line_at_once() {
    isolated(|| {
        let bench = Bench::network();
        let watch = Watch::start("");
        for (card, name) in [
            ("classic-1k", "MIFARE Classic 1K"),
            ("echo", "contactless smart card"),
        ] {
            let uid = bench.insert(card);
            watch.expect(&format!("tap\tgate 00 00\t{name}\t{uid}"));
            bench.remove();
            watch.expect(&format!("removal\tgate 00 00\t{name}\t{uid}"));
        }
        bench.apdus();
        bench.insert("echo-t0");
        watch.expect("tap\tgate 00 00\tcontact smart card\t-");
        assert!(bench.apdus().is_empty(), "a contact card is asked nothing");
        bench.insert("mute");
        watch.expect("removal\tgate 00 00\tcontact smart card\t-");
        watch.expect("tap\tgate 00 00\t-\t-");
    });
}

#[test]
fn a_swap_is_a_removal_and_a_tap_and_count_ends_the_run() {
    isolated(|| {
        let bench = Bench::with("ntag213 --uid 04010203040506");
        let mut watch = Watch::start("--json --count 2 --reader gate");
        let next = || {
            let event: Value = watch.line().parse().unwrap();
            ["event", "uid", "type"].map(|key| event[key].as_str().unwrap().to_owned())
        };
        assert_eq!(
            next(),
            ["tap", "04010203040506", "MIFARE Ultralight C or NTAG"]
        );
        bench.coupler.order("insert classic-4k --uid 0A0B0C0D");
        assert_eq!(next()[..2], ["removal", "04010203040506"]);
        assert_eq!(next(), ["tap", "0A0B0C0D", "MIFARE Classic 4K"]);
        assert!(watch.child.wait().unwrap().success());
    });
}

#[test]
fn it_waits_for_pcscd_and_survives_its_restarts_without_inventing_a_tap() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::tcp()).coupler("gate");
        let mut rig = Rig::prepare(&coupler.table());
        let watch = Watch::start("");
        let card = |uid: &str| format!("gate 00 00\tcontactless smart card\t{uid}");
        let first = coupler.order("insert");
        rig.start_pcscd();
        watch.expect(&format!("tap\t{}", card(&first)));

        rig.pcscd().stop(Signal::SIGINT).unwrap();
        coupler.journal();
        rig.start_pcscd();
        eventually("it has looked at the card again", || {
            !coupler.journal().is_empty()
        });
        rig.pcscd = None;
        let second = coupler.order("insert");
        rig.start_pcscd();
        watch.expect(&format!("removal\t{}", card(&first)));
        watch.expect(&format!("tap\t{}", card(&second)));
        coupler.order("remove");
        watch.expect(&format!("removal\t{}", card(&second)));
    });
}

#[test]
fn an_application_that_holds_one_reader_delays_no_other() {
    isolated(|| {
        let setup = Setup::in_pcscd(Link::tcp());
        let (busy, free) = (setup.coupler("busy"), setup.coupler("free"));
        let held = busy.order("insert");
        let rig = Rig::start(&(busy.table() + &free.table()));
        let client = rig.client("busy", 0);
        client.await_card();
        let mut card = client.connect().into_card();
        let transaction = card.transaction().unwrap();

        let watch = Watch::start("");
        let uid = free.order("insert --uid 01020304");
        assert!(watch.line().ends_with(&uid));
        drop(transaction);
        assert!(watch.line().ends_with(&held));
    });
}

#[test]
fn it_ends_when_nobody_reads_any_more() {
    isolated(|| {
        let _bench = Bench::network();
        assert_eq!(unread("watch"), Some(0));
    });
}

#[test]
fn taps_that_pass_while_it_is_held_up_are_still_counted() {
    isolated(|| {
        let bench = Bench::with("echo");
        let watch = Watch::start("");
        watch.line();
        bench.remove();
        watch.line();
        let pid = Pid::from_raw(watch.child.id().cast_signed());
        kill(pid, Signal::SIGSTOP).unwrap();
        nix::sys::wait::waitpid(pid, Some(nix::sys::wait::WaitPidFlag::WUNTRACED)).unwrap();
        bench.insert("echo");
        let uid = bench.insert("classic-1k");
        kill(pid, Signal::SIGCONT).unwrap();
        watch.expect("tap\tgate 00 00\t-\t-");
        watch.expect("removal\tgate 00 00\t-\t-");
        watch.expect(&format!("tap\tgate 00 00\tMIFARE Classic 1K\t{uid}"));
    });
}

#[test]
fn a_reader_that_goes_away_takes_its_card_with_it() {
    isolated(|| {
        let setup = Setup::in_pcscd(Link::tcp());
        let (_coupler, mut rig, _) = setup.with_card();
        let watch = Watch::start("");
        let tap = watch.line();
        rig.list(&[] as &[(&str, &str)]);
        rig.start_pcscd();
        let (_, card) = tap.split_once("\ttap\t").unwrap();
        watch.expect(&format!("removal\t{card}"));
    });
}
