//! The guides work as they are written. Their commands are taken from the pages, and only the
//! example addresses are replaced, by the simulator's.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::process::Command;

use ccid_bridge::sim::{Model, Place, Profile};
use serde_json::json;

use crate::common::*;
use crate::machine::*;
use crate::site::status_of;

tests! { as root, under_systemd:
    an_e663_goes_from_its_box_into_service_and_is_replaced
    a_springcore_coupler_goes_from_its_box_into_service_and_is_replaced
    a_gate_watches_its_sam_and_lists_two_slots
}

const NEW_COUPLER: &str = include_str!("../../docs/guides/new-coupler.md");
const REPLACING: &str = include_str!("../../docs/guides/replacing-a-coupler.md");
const WITH_A_SAM: &str = include_str!("../../docs/guides/gate-with-a-sam.md");

const EXAMPLE_DEVICES: [&str; 3] = [
    "tcp://192.168.0.250",
    "tcp://192.0.2.99",
    "tcp://192.0.2.13",
];
const SPARE_SERIAL_NUMBER: &str = "0123ABCE";

/// The commands under one heading.
#[derive(Debug)]
struct Step {
    heading: &'static str,
    script: String,
}

/// The steps of a guide that have not been taken yet.
struct Guide {
    steps: VecDeque<Step>,
}

impl Guide {
    /// Leaves out the steps whose heading names one of the `other_models`.
    fn open(page: &'static str, other_models: &[&str]) -> Self {
        let mut steps = VecDeque::new();
        for section in page.split("\n#") {
            let heading = section.lines().next().unwrap();
            let blocks = section.split("```sh\n").skip(1);
            let script: String = blocks
                .map(|block| block.split_once("```").unwrap().0)
                .collect();
            let is_for_another = other_models.iter().any(|model| heading.contains(model));
            if !script.is_empty() && !is_for_another {
                steps.push_back(Step { heading, script });
            }
        }
        Self { steps }
    }

    /// Runs the next step, whose heading must have these words, with this coupler at every address.
    /// Each command must succeed.
    #[track_caller]
    fn follow(&mut self, words: &str, coupler: &Coupler) -> Ran {
        let step = self.steps.pop_front().unwrap();
        assert!(step.heading.contains(words), "the next step is {step:?}");
        let mut script = step.script;
        for example in EXAMPLE_DEVICES {
            script = script.replace(example, &coupler.device);
        }
        assert_eq!(
            script.matches("://").count(),
            script.matches(&coupler.device).count(),
            "an address is not the simulator's:\n{script}"
        );
        // The test is root already, and the machine need not have sudo.
        let script = format!("sudo() {{ \"$@\"; }}\n{script}");
        let mut shell = Command::new("timeout");
        shell.args(["120", "sh", "-euxc", &script]);
        Ran::of(shell.current_dir(folder())).exits(0)
    }

    #[track_caller]
    fn finish(self) {
        assert!(self.steps.is_empty(), "not followed: {:?}", self.steps);
    }
}

fn prepare_the_machine() {
    bridge("install").exits(0);
    shell("useradd kiosk");
}

fn from_the_factory(model: Model) -> Coupler {
    Setup::in_daemon(Link::tcp()).model("gate", model)
}

fn spare_at(place: Place, model: Model) -> Coupler {
    let link = Link::tcp();
    Setup::in_daemon(link).coupler_with("spare", |options| {
        options.profile = Profile::of(model, link.framing);
        options.profile.identity.serial_number = SPARE_SERIAL_NUMBER.into();
        options.place = place;
    })
}

/// Follows a replacement until the spare has been switched off and on, and returns the spare
/// with what its step printed. A simulator cannot change its address, so a second one starts
/// where the dead coupler was, with the registers that the first was given.
fn restore_a_spare(guide: &mut Guide, dead: Coupler, model: Model) -> (Coupler, String) {
    dead.order("off");
    guide.follow("out of service", &dead);
    let unpacked = spare_at(Place::Tcp((Ipv4Addr::LOCALHOST, 0).into()), model);
    let printed = guide.follow("Restore", &unpacked).stdout;
    let registers = unpacked.with(|coupler, _| coupler.panel().registers.clone());
    let address = dead.device.trim_start_matches("tcp://").parse().unwrap();
    drop(dead);
    let spare = spare_at(Place::Tcp(address), model);
    spare.with(move |coupler, _| coupler.panel().registers = registers);
    spare.order("restart");
    (spare, printed)
}

/// This stands in for SpringCard's tool. A simulator that has a key takes no clear command, so
/// it gets the key only when the guide has it switched off and on.
fn restart_with_key(coupler: &Coupler, key: &str) {
    let file = write_public("coupler.key", key);
    coupler.order(&format!("key {}", file.display()));
}

fn assert_register(name: &str, value: &str) {
    let ran = bridge(&format!("reader register get {name}")).exits(0);
    let line = ran.stdout.lines().find(|line| line.starts_with("Value:"));
    assert!(line.unwrap().contains(value), "{ran:?}");
}

fn backup() -> String {
    let path = folder().join("gate-registers.toml");
    assert_eq!(mode(&path), 0o600);
    read(path)
}

fn finish_the_new_gate(mut guide: Guide, coupler: &Coupler) {
    guide.follow("Let your application in", coupler);
    let uid = coupler.order("insert ntag213");
    guide
        .follow("Tap a card", coupler)
        .prints(&uid)
        .prints("gate    yes");
    guide.follow("Back up", coupler);
    guide.finish();
    assert!(backup().contains("192.0.2.13"));
}

fn finish_the_replacement(mut guide: Guide, spare: &Coupler) {
    let pcscd = property("pcscd", "MainPID");
    guide.follow("Put the new coupler in service", spare);
    let uid = spare.order("insert ntag213");
    guide.follow("Check it", spare).prints(&uid);
    guide.follow("Renew the backup", spare);
    guide.finish();
    assert_eq!(property("pcscd", "MainPID"), pcscd);
    assert!(backup().contains(SPARE_SERIAL_NUMBER));
    assert!(read(CONFIG).contains(SPARE_SERIAL_NUMBER));
    assert_register("ip", "address=192.0.2.13 mask=255.255.255.0");
}

fn an_e663_goes_from_its_box_into_service_and_is_replaced() {
    prepare_the_machine();
    let coupler = from_the_factory(Model::E663);
    let mut guide = Guide::open(NEW_COUPLER, &["SpringCore"]);
    guide.follow("Connect", &coupler).prints("E663");
    guide.follow("Set up", &coupler);
    coupler.order("restart");
    guide.follow("Add", &coupler);
    finish_the_new_gate(guide, &coupler);

    let mut guide = Guide::open(REPLACING, &["SpringCore"]);
    let (spare, _) = restore_a_spare(&mut guide, coupler, Model::E663);
    finish_the_replacement(guide, &spare);
    assert_register("telnet", "off");
}

fn a_springcore_coupler_goes_from_its_box_into_service_and_is_replaced() {
    prepare_the_machine();
    let coupler = from_the_factory(Model::E518);
    let mut guide = Guide::open(NEW_COUPLER, &["E663"]);
    guide.follow("Connect", &coupler).prints("E518");
    guide
        .follow("Set up", &coupler)
        .prints("services: unchanged");
    restart_with_key(&coupler, &read(folder().join("gate.key")));
    guide.follow("Add", &coupler);
    finish_the_new_gate(guide, &coupler);

    let mut guide = Guide::open(REPLACING, &["E663"]);
    let (spare, printed) = restore_a_spare(&mut guide, coupler, Model::E518);
    restart_with_key(&spare, printed.lines().next().unwrap());
    finish_the_replacement(guide, &spare);
    assert_register("access", "remote=sealed");
    assert_eq!(status_of("gate")["sealed"], true);
    assert_eq!(spare.stats().refused_keys, 0);
}

fn a_gate_watches_its_sam_and_lists_two_slots() {
    prepare_the_machine();
    let coupler = from_the_factory(Model::M519);
    coupler.order("insert echo-t0 --slot 1");
    bridge(&format!("add gate {}", coupler.device)).exits(0);
    await_link("gate", "up");
    let mut guide = Guide::open(WITH_A_SAM, &[]);
    guide
        .follow("Find the SAM's slot", &coupler)
        .prints("slot 1      p");
    guide.follow("the SAM answers", &coupler).prints(": ATR");
    guide.follow("Make the SAM required", &coupler);
    assert_eq!(reader_names().len(), 6);
    guide.follow("List only the slots", &coupler);
    assert_eq!(reader_names(), ["gate 00 00", "gate 00 01"]);
    guide
        .follow("Check the gate", &coupler)
        .prints("gate    yes");
    guide.finish();

    coupler.order("remove --slot 1");
    eventually("the SAM is missed", || {
        status_of("gate")["not_ready_cause"] == json!("card_missing")
    });
}
