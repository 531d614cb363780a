//! `probe`, `add`, `status` and `doctor`, each on a throw-away machine.

use std::time::Instant;

use serde_json::json;

use crate::bluez::{Bluez, Device, Kind};
use crate::common::*;
use crate::machine::*;
use crate::site::{address, device, table};

tests! { on_a_machine:
    a_scan_lists_only_couplers_and_connects_to_none
    a_scan_that_cannot_work_says_why
    probe_identifies_each_profile_and_disconnects
    probe_leaves_a_coupler_in_service_alone
    selftest_runs_on_each_profile_and_names_no_address
    an_added_coupler_gets_the_daemon_and_reads_cards
    a_coupler_without_its_bond_is_not_added
    add_makes_a_bond_when_it_is_asked_to
    pair_renews_a_lost_bond_under_a_running_daemon
    pair_costs_no_bond_that_works_is_out_of_range_or_is_no_couplers
    pair_reports_no_bond_that_was_removed_as_it_was_made
    pair_takes_no_old_bond_that_bluez_has_kept_for_a_new_one
    a_pairing_that_is_refused_says_so
    status_and_doctor_show_battery_and_sleep
    doctor_names_each_fault_that_the_daemon_meets
    doctor_does_not_wait_for_a_daemon_that_is_still_connecting
    doctor_probes_when_the_daemon_is_not_running
}

fn uri(number: u8) -> String {
    format!("ble://{}", address(number))
}

impl Bluez {
    fn run(&self, line: &str) -> Ran {
        Ran::of(program(&Vec::from_iter(line.split(' '))).envs([self.variable()]))
    }

    fn services(&self) -> Services {
        let mut command = powerless(PROGRAM);
        let daemon = Background::spawn("daemon", command.arg("serve").envs([self.variable()]));
        eventually("the daemon is ready", || {
            daemon.log().contains("readers served")
        });
        let (pcscd, daemon) = (start_pcscd(), Some(daemon));
        Services { pcscd, daemon }
    }

    fn configure(&self, more: &str) {
        write(CONFIG, table("hand", &address(0)) + more);
        self.run("apply").exits(0);
    }

    /// Until `doctor` has this finding about the reader, with this fix.
    #[track_caller]
    fn await_finding(&self, finding: &str, fix: &str) {
        eventually(&format!("doctor finds \"{finding}\""), || {
            let report = self.run("doctor --json").json();
            report["findings"].as_array().unwrap().iter().any(|it| {
                let has = |key: &str, text| it[key].as_str().unwrap_or_default().contains(text);
                it["subject"] == "hand" && has("finding", finding) && has("fix", fix)
            })
        });
    }
}

fn a_scan_lists_only_couplers_and_connects_to_none() {
    let kinds = [Kind::chapter_5(), Kind::unbonded(), Kind::bonded()];
    let make = |number: u8| Device::new(&address(number), kinds[usize::from(number % 3)]);
    let mut devices = [0, 1, 2, 3, 4, 5].map(make);
    let [unbonded, rebranded, _, keyboard, absent, connected] = &mut devices;
    unbonded.forget();
    (unbonded.rssi, unbonded.name) = (-40, "D600\x1b[2J\n".into());
    rebranded.rssi = -80;
    rebranded.uuids = vec!["f91c914f-367c-4108-ac3e-3d3030373353".into()];
    keyboard.uuids = vec!["00001812-0000-1000-8000-00805f9b34fb".into()];
    (absent.known, absent.in_range) = (true, false);
    connected.connect();
    let bluez = Bluez::start(devices.into());

    let ran = bluez.run("probe --scan").exits(0);
    let lines = [
        "DEVICE                   SIGNAL     BOND        NAME".to_owned(),
        uri(0) + "  -40 dBm    missing     D600\\u{1b}[2J\\n",
        uri(2) + "  -60 dBm    bonded      Coupler 1A2B3C",
        uri(1) + "  -80 dBm    not needed  Coupler 1A2B3C",
        uri(5) + "  connected  bonded      Coupler 1A2B3C",
    ];
    assert_eq!(Vec::from_iter(ran.stdout.lines()), lines);
    ran.says(&format!("ccid-bridge pair ble://{}", address(0)));
    assert_eq!(
        bluez.run("probe --scan=3 --json").exits(0).json()["couplers"][1],
        json!({
            "device": uri(2), "name": "Coupler 1A2B3C", "rssi": -60,
            "connected": false, "bonded": true, "needs_bond": true,
        })
    );
    bluez.with(|world| {
        assert!(world.adapters[0].scanners.is_empty());
        assert!(
            world
                .devices
                .iter()
                .all(|it| it.connects + it.disconnects == 0)
        );
    });
}

fn a_scan_that_cannot_work_says_why() {
    let mut bluez = Bluez::start(Vec::new());
    for usage in [
        "probe",
        "probe --scan=0",
        "probe --scan --baud 9600",
        "probe --scan /dev/null",
    ] {
        bluez.run(usage).exits(2);
    }
    let ran = bluez.run("probe --scan=1 --json").exits(1);
    assert_eq!(
        ran.says("no coupler is advertising").json(),
        json!({ "couplers": [] })
    );
    bluez.with(|world| world.adapters[0].off = true);
    bluez
        .run("probe --scan")
        .exits(1)
        .says("bluetoothctl power on");
    bluez.with(|world| world.adapters.clear());
    bluez
        .run("probe --scan")
        .exits(1)
        .says("no Bluetooth adapter");
    bluez.kill();
    bluez.run("probe --scan").exits(1).says("bluetoothd");
}

fn probe_identifies_each_profile_and_disconnects() {
    let kinds = [
        Kind::chapter_5(),
        Kind::swapped(),
        Kind::unbonded(),
        Kind::bonded(),
    ];
    let devices = (0..)
        .zip(kinds)
        .map(|(n, kind)| Device::with_slots(&address(n), kind, 2));
    let bluez = Bluez::start(devices.collect());
    for (number, kind) in (0..).zip(kinds) {
        assert_eq!(
            bluez
                .run(&format!("probe --json {}", uri(number)))
                .exits(0)
                .json()["identity"],
            json!({
                "vendor": "SpringCard", "product": "A model whose name needs a long read",
                "firmware": "1.49", "serial_number": "0123ABCD", "vendor_id": 0x1C34,
                "product_id": 0xABD0, "slots": 2, "generation": null, "capabilities_assumed": false,
                "max_apdu": if kind.springcore { 65_544 } else { 262 },
            })
        );
        let is_left = |it: &Device| !it.is_connected() && !it.peripheral.in_ccid_mode;
        assert!(bluez.with(|world| world.devices.iter().all(is_left)));
    }
    bluez
        .run(&format!("probe {}", uri(9)))
        .exits(1)
        .says("is not advertising");
}

fn probe_leaves_a_coupler_in_service_alone() {
    let bluez = Bluez::start(vec![device(Kind::bonded())]);
    bluez.configure("");
    let _services = bluez.services();
    await_link("hand", "up");
    bluez
        .run(&format!("probe {}", uri(0)))
        .exits(1)
        .says("is in service");
    bluez.run("doctor").exits(0).prints("hand: the link is up");
    assert_eq!(bluez.with(|world| world.devices[0].disconnects), 0);
}

fn an_added_coupler_gets_the_daemon_and_reads_cards() {
    let bluez = Bluez::start(vec![Device::with_slots(&address(0), Kind::unbonded(), 2)]);
    bluez
        .run(&format!("add hand {}", uri(0)))
        .exits(0)
        .prints("1.49, serial number 0123ABCD: 2 slots");
    assert!(read(CONFIG).ends_with(&(table("hand", &address(0)) + "slots = 2\n")));
    let _services = bluez.services();
    bluez.with(|world| {
        world.devices[0]
            .peripheral
            .coupler
            .insert_new(Instant::now(), 1)
    });
    let client = Client::new("hand", 1);
    client.await_card();
    client.connect().assert_echoes(1);
}

fn a_coupler_without_its_bond_is_not_added() {
    let bluez = Bluez::start(vec![device(Kind::chapter_5())]);
    bluez.with(|world| world.devices[0].forget());
    let add = format!("add hand {}", uri(0));
    let command = format!("ccid-bridge pair ble://{}", address(0));
    bluez
        .run(&add)
        .exits(1)
        .says(&command)
        .says("nothing was added");
    bluez
        .run(&format!("probe {}", uri(0)))
        .exits(1)
        .says(&command);
    assert!(!exists(CONFIG));
    assert_eq!(bluez.with(|world| world.devices[0].connects), 0);
    bluez.with(|world| world.devices[0].bond());
    bluez.run(&add).exits(0);
}

fn add_makes_a_bond_when_it_is_asked_to() {
    let bluez = Bluez::start(vec![device(Kind::chapter_5())]);
    bluez.with(|world| world.devices[0].forget());
    let ran = bluez.run(&format!("add hand {} --pair", uri(0))).exits(0);
    ran.prints("paired with").prints("added hand");
    bluez.with(|world| {
        assert!(world.devices[0].bonded && !world.devices[0].is_connected());
        assert!(!world.adapters[0].pairable);
    });
    bluez.run("add desk /dev/a --pair").exits(2).says("ble://");
}

fn pair_renews_a_lost_bond_under_a_running_daemon() {
    let bluez = Bluez::start(vec![device(Kind::bonded())]);
    bluez.with(|world| world.devices[0].att.keys_lost = true);
    bluez.configure("");
    let _services = bluez.services();
    let pair = format!("pair {}", uri(0));
    bluez.await_finding("no longer accepts", &pair);
    bluez.run(&pair).exits(0).prints("paired with");
    await_link("hand", "up");
    bluez.run(&pair).exits(0).prints("has a bond that works");
}

fn pair_costs_no_bond_that_works_is_out_of_range_or_is_no_couplers() {
    let bluez = Bluez::start(
        [0, 1, 2]
            .map(|n| Device::new(&address(n), Kind::bonded()))
            .into(),
    );
    bluez.with(|world| {
        world.devices[1].in_range = false;
        world.devices[2].peripheral.has_ccid = false;
        world.devices[2].uuids.clear();
        world.devices[2].forget();
        (
            world.devices[2].known,
            world.devices[2].paired,
            world.devices[2].bonded,
        ) = (true, true, true);
    });
    let pair = |number| bluez.run(&format!("pair {}", uri(number)));
    pair(0).exits(0).prints("has a bond that works");
    pair(1).exits(1).says("is not advertising");
    pair(2).exits(1).says("has no CCID characteristics");
    bluez.with(|world| {
        assert!(
            world
                .devices
                .iter()
                .all(|it| it.bonded && it.pairings_begun == 0)
        );
    });
}

fn pair_reports_no_bond_that_was_removed_as_it_was_made() {
    let bluez = Bluez::start(vec![device(Kind::bonded())]);
    let pair_across = |removals| {
        bluez.with(|world| {
            world.devices[0].forget();
            world.devices[0].crossed_pairings = removals;
        });
        bluez.run(&format!("pair {}", uri(0)))
    };
    pair_across(1).exits(0).prints("paired with");
    assert!(bluez.with(|world| world.devices[0].bonded));
    pair_across(3)
        .exits(1)
        .says("did not pair (the bond was removed at once)");
}

fn pair_takes_no_old_bond_that_bluez_has_kept_for_a_new_one() {
    let bluez = Bluez::start(vec![device(Kind::bonded())]);
    let pair_after = |removals| {
        bluez.with(|world| {
            world.devices[0].att.keys_lost = true;
            world.devices[0].hollow_removals = removals;
        });
        bluez.run(&format!("pair {}", uri(0)))
    };
    pair_after(1).exits(0).prints("paired with");
    assert!(bluez.with(|world| world.devices[0].bonded && !world.devices[0].att.keys_lost));
    pair_after(3)
        .exits(1)
        .says("did not pair (BlueZ keeps its old bond)");
}

fn a_pairing_that_is_refused_says_so() {
    let bluez = Bluez::start(vec![device(Kind::bonded())]);
    bluez.with(|world| {
        world.devices[0].forget();
        world.devices[0].refuses_pairing = true;
    });
    let ran = bluez.run(&format!("add hand {} --pair", uri(0)));
    ran.exits(1).says("did not pair (Authentication Failed)");
    assert!(!exists(CONFIG) && !bluez.with(|world| world.adapters[0].pairable));
}

fn status_and_doctor_show_battery_and_sleep() {
    let bluez = Bluez::start(vec![device(Kind::bonded())]);
    // A slot's check that was already on its way would wake the coupler again.
    bluez.configure("heartbeat_s = 0\n");
    let _services = bluez.services();
    assert_eq!(await_link("hand", "up")["asleep"], false);
    assert!(
        !bluez
            .run("status hand")
            .prints("battery     87 %")
            .stdout
            .contains("asleep")
    );
    bluez.with(|world| world.devices[0].peripheral.indicate_battery(9));
    bluez.await_finding("its battery is at 9 %", "charge it");
    bluez.with(|world| world.devices[0].peripheral.set_asleep(true));
    bluez.await_finding("the coupler is asleep", "wake it");
    bluez
        .run("status hand")
        .prints("ready       NO (asleep)")
        .prints("asleep      yes");
    assert_eq!(await_link("hand", "up")["asleep"], true);
}

fn doctor_names_each_fault_that_the_daemon_meets() {
    let mut bluez = Bluez::start(vec![device(Kind::chapter_5())]);
    bluez.configure("serial_number = \"FEDC\"\n");
    bluez.kill();
    let _services = bluez.services();
    bluez.await_finding("bluetoothd is not running", "systemctl start bluetooth");
    bluez.run("doctor").exits(1);
    bluez.with(|world| world.adapters[0].off = true);
    bluez.resume();
    bluez.await_finding(
        "adapter is off",
        "rfkill unblock bluetooth && bluetoothctl power on",
    );
    bluez.with(|world| (world.adapters[0].off, world.devices[0].in_range) = (false, false));
    bluez.await_finding("cannot connect to", "in range");
    bluez.with(|world| {
        world.devices[0].forget();
        world.devices[0].in_range = true;
    });
    bluez.await_finding(
        "needs a bond",
        &format!("ccid-bridge pair ble://{}", address(0)),
    );
    bluez.with(|world| world.devices[0].bond());
    bluez.await_finding("not the configured \"FEDC\"", "correct serial_number");
}

fn doctor_does_not_wait_for_a_daemon_that_is_still_connecting() {
    let mut slow = device(Kind::bonded());
    slow.resolve_delay = std::time::Duration::from_secs(3600);
    let bluez = Bluez::start(vec![slow]);
    bluez.configure("");
    let _services = bluez.services();
    bluez.await_finding("the daemon is still connecting", "bring it near");
}

fn doctor_probes_when_the_daemon_is_not_running() {
    let bluez = Bluez::start(vec![device(Kind::bonded())]);
    bluez.configure("");
    bluez
        .run("doctor")
        .exits(1)
        .prints("hand: the coupler answers: SpringCard");
    bluez.configure("serial_number = \"FEDC\"\n");
    bluez.await_finding("not the configured \"FEDC\"", "correct serial_number");
    bluez.with(|world| world.devices[0].blocked = true);
    bluez.await_finding("is blocked", "bluetoothctl unblock");
}

fn selftest_runs_on_each_profile_and_names_no_address() {
    for kind in [Kind::chapter_5(), Kind::unbonded()] {
        let bluez = Bluez::start(vec![device(kind)]);
        let ran = bluez
            .run(&format!("selftest {} --no-card", uri(0)))
            .exits(0);
        let ran = ran
            .prints("link: Bluetooth")
            .prints("ok       TEST as an escape");
        assert!(!ran.stdout.contains(&address(0)) && !ran.stdout.contains("0123ABCD"));
    }
}
