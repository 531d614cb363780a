//! `watch`.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};

use ccid_bridge::card::uid::UidFormat;
use ccid_bridge::reader::control_socket::DRIVER_SOCKET_VARIABLE;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pcsc::{Protocols, ShareMode};
use serde_json::Value;

use crate::bench::*;
use crate::common::*;
use crate::shim::{calls, racing};

/// The program, with a pipe for its output.
struct Watch {
    child: Child,
    lines: Receiver<String>,
}

impl Watch {
    fn start(options: &str) -> Self {
        Self::spawn(&mut command(&format!("watch {options}")))
    }

    fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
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

/// It cannot reach our driver, and so takes our readers for another driver's.
fn as_on_another_driver(mut command: Command) -> Command {
    command.env(DRIVER_SOCKET_VARIABLE, "/nonexistent");
    command
}

cases! {
    our_driver_gives_the_uid_beside_an_exclusive_application: binary tcp ufr;
}

fn our_driver_gives_the_uid_beside_an_exclusive_application(setup: Setup) {
    let bench = Bench::new(setup, "");
    let (context, reader) = (&bench.client.context, &bench.client.reader);
    let watch = Watch::spawn(&mut racing("watch"));
    for _ in 0..5 {
        let uid = bench.insert("classic-1k");
        let card = context
            .connect(reader, ShareMode::Exclusive, Protocols::ANY)
            .unwrap();
        let send = |apdu: &str| card.transmit(&hex(apdu), &mut [0; 32]).unwrap().to_vec();
        send("FF 82 00 00 06 FF FF FF FF FF FF");
        assert_eq!(send("FF 86 00 00 05 01 00 04 60 00"), hex("90 00"));
        assert!(watch.line().ends_with(&uid));
        assert!(cli("watch --count 1").ok().trim_end().ends_with(&uid));
        assert_eq!(send("FF B0 00 04 10").len(), 18, "still authenticated");
        bench.remove();
        watch.line();
    }
    let power_offs = bench.coupler.stats().power_offs;
    let uid = bench.insert("classic-1k");
    bench
        .client
        .connect()
        .into_card()
        .disconnect(pcsc::Disposition::UnpowerCard)
        .map_err(|(_, error)| error)
        .unwrap();
    if !bench.coupler.table().contains("ufr") {
        eventually("it is unpowered", || {
            bench.coupler.stats().power_offs > power_offs
        });
    }
    assert!(cli("watch --count 1").ok().trim_end().ends_with(&uid));
    assert_eq!(calls("connect"), 0);
}

#[test]
#[ignore = "needs root"]
fn our_driver_tells_a_uid_only_to_a_user_who_is_let_in() {
    isolated(|| {
        let coupler = Setup::in_pcscd(Link::tcp()).coupler("gate");
        let uid = coupler.order("insert");
        let rig = Rig::start(&format!("pcsc_users = ['daemon']\n{}", coupler.table()));
        rig.client("gate", 0).await_card();
        let program = write_public("program", std::fs::read(PROGRAM).unwrap());
        std::fs::set_permissions(&program, PermissionsExt::from_mode(0o755)).unwrap();
        for (user, shown) in [("daemon", &*uid), ("4711", "-")] {
            let mut watch = Command::new("setpriv");
            watch.args(["--reuid", user]).arg(&program);
            let output = watch.args(["watch", "--count", "1"]).output().unwrap();
            assert!(
                text(&output.stdout).trim_end().ends_with(shown),
                "{output:?}"
            );
            assert_eq!(
                text(&output.stderr).contains("ccid-bridge allow"),
                shown == "-"
            );
        }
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

        let watch = Watch::spawn(&mut as_on_another_driver(command("watch")));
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

#[test]
fn garbled_replies_lose_no_tap_and_double_none() {
    isolated(|| {
        let setup = Setup::in_pcscd(Link::tcp());
        let couplers = ["a", "b", "c"].map(|name| setup.coupler(name));
        let rig = Rig::start(&couplers.iter().map(Coupler::table).collect::<String>());
        couplers.iter().for_each(|it| rig.await_online(it));
        let all = Watch::spawn(&mut racing("watch"));
        let middle = Watch::spawn(&mut racing("watch --reader b"));
        for coupler in couplers.iter().cycle().take(30) {
            let name = rig.client(&coupler.name, 0).reader.into_string().unwrap();
            let uid = coupler.order("insert");
            let expect = |movement: &str| {
                let line = format!("{movement}\t{name}\tcontactless smart card\t{uid}");
                all.expect(&line);
                if coupler.name == "b" {
                    middle.expect(&line);
                }
            };
            expect("tap");
            coupler.order("remove");
            expect("removal");
        }
        for garbling in ["unsupported", "unknown reader", "unknown state"] {
            assert!(calls(garbling) > 0, "{garbling}");
        }
        assert_eq!(calls("hang"), 0);
    });
}

#[test]
fn the_other_waits_for_a_card_survive_garbled_replies_too() {
    isolated(|| {
        let setup = Setup::in_pcscd(Link::tcp());
        let couplers = ["a", "b", "c"].map(|name| setup.coupler(name));
        let _rig = Rig::start(&couplers.iter().map(Coupler::table).collect::<String>());
        let apdu = Watch::spawn(&mut racing("apdu --reader b --wait 60 FFCA000000"));
        eventually("it waits", || calls("unknown state") > 0);
        couplers[1].order("insert --uid 01020304");
        while !apdu.line().contains("01 02 03 04") {}
        run(&mut racing("reader info --reader b"));
        assert_eq!(run(&mut racing("demo")).matches("card gone").count(), 2);
    });
}

#[test]
fn on_another_driver_a_uid_takes_one_apdu_and_no_transaction() {
    isolated(|| {
        let bench = Bench::with("classic-1k --uid 01020304");
        let client = bench.client.connect();
        let send = |apdu: &str| client.send(&hex(apdu)).unwrap();
        send("FF 82 00 00 06 FF FF FF FF FF FF");
        assert_eq!(send("FF 86 00 00 05 01 00 04 60 00"), hex("90 00"));
        bench.apdus();
        assert!(
            run(&mut as_on_another_driver(racing("watch --count 1"))).ends_with("\t01020304\n")
        );
        assert_eq!(bench.apdus(), [hex("FF CA 00 00 00")]);
        assert_eq!((calls("connect"), calls("transaction")), (1, 0));
        assert_eq!(send("FF B0 00 04 10").len(), 18, "still authenticated");
    });
}

#[test]
fn without_uids_it_never_connects() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        let watch = Watch::spawn(&mut racing("watch --no-uid"));
        watch.expect("tap\tgate 00 00\tMIFARE Classic 1K\t-");
        bench.insert("echo");
        let (context, reader) = (&bench.client.context, &bench.client.reader);
        let _card = (context.connect(reader, ShareMode::Exclusive, Protocols::ANY)).unwrap();
        watch.expect("removal\tgate 00 00\tMIFARE Classic 1K\t-");
        watch.expect("tap\tgate 00 00\tcontactless smart card\t-");
        assert_eq!(calls("connect"), 0);
        cli("watch --no-uid --uid-format decimal").ends(2, "cannot be used with");
    });
}

#[test]
fn a_card_that_left_before_it_was_asked_does_not_get_the_next_ones_uid() {
    isolated(|| {
        let bench = Bench::with("classic-1k");
        let hold = write_public("hold", "");
        let watch = Watch::spawn(as_on_another_driver(racing("watch")).env("SHIM_HOLD", &hold));
        eventually("it is about to connect", || calls("connect") == 1);
        let next = bench.insert("classic-4k");
        std::fs::remove_file(hold).unwrap();
        watch.expect("tap\tgate 00 00\tMIFARE Classic 1K\t-");
        watch.expect("removal\tgate 00 00\tMIFARE Classic 1K\t-");
        watch.expect(&format!("tap\tgate 00 00\tMIFARE Classic 4K\t{next}"));
    });
}

#[test]
fn a_mute_card_is_left_out_of_the_wait_for_other_readers() {
    isolated(|| {
        let setup = Setup::in_pcscd(Link::tcp());
        let [good, bad] = ["good", "bad"].map(|name| setup.coupler(name));
        bad.order("insert mute");
        let rig = Rig::start(&(good.table() + &bad.table()));
        rig.client("bad", 0).await_card();
        for options in ["", "--reader good"] {
            let watch = Watch::spawn(&mut racing(&format!("watch {options}")));
            if options.is_empty() {
                assert!(watch.line().contains("tap\tbad"));
            }
            for _ in 0..3 {
                let uid = good.order("insert");
                assert!(watch.line().ends_with(&uid));
                good.order("remove");
                assert!(watch.line().ends_with(&uid));
            }
            assert_eq!(calls("mute among others"), 1);
        }
    });
}

/// What door readers sent for these cards, as their owners report in issues 54, 56 and 59 of
/// github.com/monkeyboard/Wiegand-Protocol-Library-for-Arduino.
#[test]
fn the_reversed_short_formats_are_those_of_real_door_readers() {
    let decimal = UidFormat::ReversedDecimal10.write(&hex("1EA68671"));
    assert_eq!(decimal, "1904649758");
    for (uid, sent) in [
        ("AA3F9B1A", (0x9B, 0x3FAA)),
        ("04AF68DAC85A80", (0x68, 0xAF04)),
        ("4DE2D147", (0xD1, 0xE24D)),
    ] {
        let written = UidFormat::ReversedWiegand26.write(&hex(uid));
        assert_eq!(written, format!("{:03},{:05}", sent.0, sent.1));
    }
}

#[test]
fn a_uid_that_is_cut_is_warned_of_once() {
    isolated(|| {
        let bench = Bench::network();
        let pack = ["0411226A7B5C80", "0433446A7B5C80"];
        for (format, numbers, warnings) in [
            ("decimal-10", ["1786469504"; 2], 1),
            ("wiegand-26", ["123,23680"; 2], 1),
            ("reversed-decimal-10", ["1780617476", "1782854404"], 1),
            ("reversed-wiegand-26", ["034,04356", "068,13060"], 1),
            ("hex", pack, 0),
        ] {
            let errors = std::fs::File::create(folder().join("errors")).unwrap();
            let line = format!("watch --uid-format {format}");
            let watch = Watch::spawn(command(&line).stderr(errors));
            for (uid, number) in pack.into_iter().zip(numbers) {
                bench.insert(&format!("ntag213 --uid {uid}"));
                assert!(watch.line().ends_with(number), "{format}");
                bench.remove();
                watch.line();
            }
            let errors = text(&saved("errors"));
            assert_eq!(errors.matches("of this UID's 7 bytes").count(), warnings);
        }
        bench.insert("classic-1k");
        let whole = cli("watch --count 1 --uid-format decimal-10");
        assert!(!whole.stderr.contains("keeps only"), "{whole:?}");
    });
}
