//! `selftest` notices each way in which the simulator can depart from the specification.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use ccid_bridge::proto::StartFlag;
use ccid_bridge::sim::{Model, Quirk};
use clap::ValueEnum;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    a_coupler_that_follows_the_specification_passes_untouched
    each_quirk_is_noticed
    so_are_the_start_flag_an_echo_and_broken_descriptors
    each_model_passes_and_the_fast_rate_is_tried
    a_coupler_in_service_is_refused_and_a_missing_tap_fails
}

/// Does what it is asked to, as the person at the coupler would.
pub fn selftest_with(card: &str, coupler: &Coupler, options: &str) -> Ran {
    let mut command = program(&["selftest", &coupler.device]);
    let command = command
        .args(options.split_whitespace())
        .stdout(Stdio::piped());
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut stderr = String::new();
    for line in BufReader::new(child.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap)
    {
        if line.contains("put a card") {
            coupler.order(&format!("insert {card}"));
        } else if line.contains("take the card") {
            coupler.order("remove");
        }
        stderr += &line;
    }
    let output = child.wait_with_output().unwrap();
    Ran {
        code: output.status.code().unwrap(),
        stdout: text(&output.stdout),
        stderr,
    }
}

fn selftest(coupler: &Coupler, options: &str) -> Ran {
    selftest_with("classic-1k --uid 11223344", coupler, options)
}

/// The verdict and subject of each line that is neither "ok" nor "skipped".
pub fn remarks(ran: &Ran) -> Vec<String> {
    let lines = ran
        .stdout
        .lines()
        .filter(|line| line.starts_with("differs") || line.starts_with("FAIL"));
    let head =
        |line: &str| Vec::from_iter(line.split(':').next().unwrap().split_whitespace()).join(" ");
    lines.map(head).collect()
}

fn side_by_side<T: Sync>(cases: &[T], check: impl Fn(usize, &T) + Sync) {
    let check = &check;
    std::thread::scope(|scope| {
        for (index, case) in cases.iter().enumerate() {
            scope.spawn(move || check(index, case));
        }
    });
}

fn a_coupler_that_follows_the_specification_passes_untouched() {
    let links = [
        Link::binary(),
        Link::ascii(),
        Link::binary_half(),
        Link::tcp(),
    ];
    side_by_side(&links, |index, link| {
        let coupler = Setup::in_pcscd(*link).coupler(&format!("port{index}"));
        let ran = selftest(&coupler, &format!("--duplex {}", link.duplex.name())).exits(0);
        assert_eq!(remarks(&ran), [""; 0], "{}", ran.stdout);
        let ran = ran
            .prints("GET DATA gave 4 bytes")
            .prints("ok       removal")
            .prints("ok       stop");
        for private in [
            "0123ABCD",
            "11223344",
            "11 22 33 44",
            "127.0.0.1",
            &coupler.device,
        ] {
            assert!(!ran.stdout.contains(private), "{}", ran.stdout);
        }
        let apdus = Vec::from_iter(coupler.journal().iter().map(|it| it.apdu.to_vec()));
        // The session asks for the UID too, before it powers the card off.
        assert_eq!(apdus, [hex("FF CA 00 00 00"), hex("FF CA 00 00 00")]);
        assert_eq!(
            coupler.with(|coupler, _| coupler.panel().clone()),
            Default::default()
        );
    });
}

fn noticed_as(quirk: Quirk) -> &'static [&'static str] {
    match quirk {
        Quirk::SplitDescriptor | Quirk::NoCcidPart => &["differs CCID part"],
        Quirk::BareStrings => &["differs strings"],
        Quirk::ZeroedStartValue => &["differs start reply"],
        Quirk::SlowReplies => &["FAIL APDU"],
        Quirk::SlowExtensions | Quirk::NoExtensions => &["FAIL time extensions"],
        Quirk::MultipliedExtensions => &["differs time extensions"],
        Quirk::DataBlockExtensions => &["differs extension type"],
        Quirk::DataBlockEscapes | Quirk::FailedEscapes => &["differs escape reply"],
        Quirk::Status42 => &["differs empty slot"],
        Quirk::NoNotifications => &["FAIL insertion", "FAIL removal"],
        Quirk::ChangesOnly => &["differs other slots"],
        Quirk::OtherNotices => &["differs other interrupts"],
        Quirk::MutePowerOn | Quirk::BusyPowerOn => &["differs power-on"],
        // A uFR's, which mean nothing to a coupler.
        Quirk::NoProbe | Quirk::ShortPages | Quirk::ProbeEndsSession | Quirk::TagEmulation => &[],
    }
}

fn each_quirk_is_noticed() {
    side_by_side(Quirk::value_variants(), |index, quirk| {
        let coupler =
            Setup::in_pcscd(Link::binary()).coupler_with(&format!("port{index}"), |options| {
                options.profile.identity.capabilities.slots = 2;
                options.profile.quirks.set(*quirk, true);
            });
        coupler.order("insert echo-t0 --slot 1");
        let (ran, expected) = (selftest(&coupler, ""), noticed_as(*quirk));
        assert_eq!(remarks(&ran), expected, "{quirk:?}\n{}", ran.stdout);
        ran.exits(expected.iter().any(|it| it.starts_with("FAIL")).into());
    });
}

fn so_are_the_start_flag_an_echo_and_broken_descriptors() {
    let cases = [
        ("status", "differs start flag"),
        ("echo on", "differs line echo"),
        ("descriptor short-device", "differs device descriptor"),
        ("descriptor short-configuration", "differs CCID part"),
        ("descriptor zero-length-part", "differs CCID part"),
        ("descriptor too-many-slots", "differs CCID part"),
        ("descriptor tiny-messages", "differs CCID part"),
    ];
    side_by_side(&cases, |index, (order, remark)| {
        let coupler =
            Setup::in_pcscd(Link::binary()).coupler_with(&format!("port{index}"), |options| {
                if index == 0 {
                    options.profile.start_flag = StartFlag::ValueH;
                }
            });
        coupler.order(order);
        let ran = selftest(&coupler, "--no-card").exits(0);
        assert_eq!(remarks(&ran), [*remark], "{}", ran.stdout);
    });
}

fn each_model_passes_and_the_fast_rate_is_tried() {
    side_by_side(Model::value_variants(), |index, model| {
        let is_serial = [Model::K663, Model::M519].contains(model);
        let link = if is_serial {
            Link::binary()
        } else {
            Link::tcp()
        };
        let coupler = Setup::in_pcscd(link).model(&format!("port{index}"), *model);
        let options = if *model == Model::M519 {
            "--json --set fast_baud=921600"
        } else {
            "--json"
        };
        let report = selftest(&coupler, options).exits(0).json();
        assert!(
            report["coupler"]
                .as_str()
                .unwrap()
                .contains(&format!("{model:?}"))
        );
        let checks = report["checks"].as_array().unwrap();
        let passed = |subject| {
            checks
                .iter()
                .any(|it| it["subject"] == subject && it["verdict"] == "ok")
        };
        assert_eq!(
            ["generation", "registers", "fast rate"].map(passed),
            [true, true, *model == Model::M519]
        );
        assert_eq!(
            (coupler.stats().unknown_escapes, coupler.baud()),
            (0, is_serial.then_some(38_400))
        );
    });
}

fn a_coupler_in_service_is_refused_and_a_missing_tap_fails() {
    let gate = network("gate");
    let services = Services::start(&gate.table());
    await_link("gate", "up");
    bridge(&format!("selftest {}", gate.device))
        .exits(1)
        .says("is in service");
    assert_eq!(gate.stats().starts, 1);
    services.stop();
    let ran = bridge(&format!("selftest {} --wait 1", gate.device));
    ran.exits(1)
        .prints("FAIL     card: none was seen in 1 s")
        .says("1 check failed");
    gate.order("insert");
    let ran = bridge(&format!("selftest {} --wait 1", gate.device));
    ran.exits(1)
        .prints("card: the one that was there did not leave");
}
