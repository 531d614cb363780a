//! `check` and `apply`, with the real pcscd as the judge of every reader.conf.

use std::process::Command;

use ccid_bridge::pcsc::private::find_pcscd;
use nix::sys::signal::Signal;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    check_names_every_mistake_with_its_line
    no_name_label_or_path_makes_a_reader_conf_that_pcscd_rejects
    a_library_path_that_pcscd_would_reject_is_never_written
    a_mistake_or_a_missing_library_leaves_reader_conf_as_it_was
    a_reader_conf_of_the_users_is_neither_replaced_nor_removed
    pcscd_is_to_be_restarted_only_for_changes_that_it_must_see
    a_reload_switches_the_daemons_apdu_log_on_and_off
    a_reader_past_the_slot_limit_is_refused
    other_reader_confs_are_judged_as_pcscd_judges_them
    a_reader_that_pcscd_opens_again_under_a_longer_name_stays_in_service
}

const DESK: &str = "[reader.desk]\ndevice = '/dev/ttyDesk'\n";

fn check_names_every_mistake_with_its_line() {
    bridge("check")
        .exits(1)
        .says("cannot read /etc/ccid-bridge/config.toml");
    write(CONFIG, DESK);
    assert_eq!(
        bridge("check")
            .exits(0)
            .prints("is valid: 1 reader\n")
            .stderr,
        ""
    );
    write(CONFIG, format!("allow_users = ['nobody-here']\n{DESK}"));
    bridge("check")
        .exits(0)
        .says("there is no user nobody-here");
    write(
        CONFIG,
        format!("{DESK}bawd = 1\n[reader.gate]\ndevice = 'gate'\n"),
    );
    let ran = bridge("check")
        .exits(1)
        .says("2 mistakes")
        .says("config.toml:3: reader desk: unknown key");
    assert_eq!(
        ran.says("config.toml:5: reader gate: device cannot be")
            .stdout,
        ""
    );
}

fn no_name_label_or_path_makes_a_reader_conf_that_pcscd_rejects() {
    let (long_name, long_label, cut_label) = ("n".repeat(48), "é".repeat(200), "é".repeat(60));
    let ascii = String::from_iter(' '..='~');
    let cases = [
        ("a.b-c_d", "say \"hi\"", "say 'hi'"),
        (
            "LIBPATH",
            "x\"\nLIBPATH /nowhere\n#",
            "x' LIBPATH /nowhere #",
        ),
        ("0", "cr\rtab\tesc\x1b[0m", "cr tab esc [0m"),
        (&long_name, &long_label, &cut_label),
        ("blank", " \n ", "blank"),
        ("slash", "ends in \\", "ends in \\"),
        ("percent", "%s%n%x", "%s%n%x"),
        ("template", "@LIBRARY@ @DEVICE@", "@LIBRARY@ @DEVICE@"),
        ("ascii", &ascii, &ascii.trim().replace('"', "'")),
        ("twin1", "门禁 🚪", "门禁 🚪"),
        ("twin2", "门禁 🚪", "门禁 🚪"),
    ];
    for (name, label, _) in cases {
        let device = format!("/dev/no such \"port\" #{name} é;$(x)");
        bridge_with(
            "add --offline",
            &[name, &device, &format!("--label={label}")],
        )
        .exits(0);
    }
    let live = serial("it's a \"port\" #1 (é)");
    bridge_with("add live", &[&live.device]).exits(0);
    bridge("add six tcp://[::1]:9 --offline").exits(0);
    // No command line can carry this one.
    write(
        CONFIG,
        read(CONFIG) + "[reader.zero]\ndevice = '/dev/ttyZero'\nlabel = \"a\\u0000b\"\n",
    );
    bridge("apply")
        .exits(0)
        .says("applications will see reader zero as \"a b\"");

    let pcscd = start_pcscd();
    let labels = cases
        .iter()
        .map(|(.., shown)| *shown)
        .chain(["live", "six", "a b"]);
    let names = labels
        .enumerate()
        .map(|(number, label)| format!("{label} {number:02X} 00"));
    assert_eq!(reader_names(), Vec::from_iter(names));
    assert!(!pcscd.log().contains("configfile"), "{}", pcscd.log());
    assert_reads_a_card(&live, "live");
}

fn a_library_path_that_pcscd_would_reject_is_never_written() {
    write("/run/a+b/serial/libccid_bridge.so", "");
    write(CONFIG, DESK);
    pretend_pcscd("pcsc-lite version 2.0.0.\nEnabled features: usbdropdir=/run/a+b");
    for command in ["apply", "install"] {
        bridge(command)
            .exits(1)
            .says("pcscd cannot load a driver from /run/a+b/serial");
    }
    assert!(!exists(READER_CONF));
}

fn a_mistake_or_a_missing_library_leaves_reader_conf_as_it_was() {
    write(CONFIG, DESK);
    bridge("apply")
        .exits(0)
        .prints("wrote /etc/reader.conf.d/ccid-bridge");
    let before = read(READER_CONF);
    write(CONFIG, format!("{DESK}baud = fast\n"));
    let report = bridge("apply --json").exits(1).says("config.toml:3").json();
    assert_eq!(report["changed"], false);
    assert!(report["error"].as_str().unwrap().contains("config.toml:3"));
    assert_eq!(read(READER_CONF), before);

    shell(&format!("rm {LIBRARY} {READER_CONF}"));
    write(CONFIG, DESK);
    bridge("apply").exits(1).says("run `ccid-bridge install`");
    bridge("add two /dev/ttyTwo --offline")
        .exits(0)
        .says("not installed yet");
    assert!(!exists(READER_CONF));
}

fn a_reader_conf_of_the_users_is_neither_replaced_nor_removed() {
    write(READER_CONF, "# mine\n");
    write(CONFIG, DESK);
    bridge("apply")
        .exits(1)
        .says("was not written by ccid-bridge");
    bridge("remove desk").exits(0);
    assert_eq!(read(READER_CONF), "# mine\n");
}

fn pcscd_is_to_be_restarted_only_for_changes_that_it_must_see() {
    let asks_for_restart = |direct: &str, in_daemon: &str| {
        write(
            CONFIG,
            format!("{DESK}{direct}\n[reader.b]\ndevice = '/dev/b'\ndaemon = true\n{in_daemon}\n"),
        );
        bridge("apply").exits(0).stderr.contains("restart pcscd")
    };
    assert!(asks_for_restart("", ""));
    let mut pcscd = start_pcscd();
    let_the_clock_tick();
    assert!(!asks_for_restart("baud = 115200", "baud = 115200"));
    assert!(asks_for_restart("label = 'front'", ""));
    assert!(
        asks_for_restart("label = 'front'", ""),
        "it has not been restarted yet"
    );
    pcscd.stop(Signal::SIGTERM);
    let _pcscd = start_pcscd();
    assert!(!asks_for_restart("label = 'front'", ""));
    assert!(asks_for_restart("label = 'front'", "slots = 2"));
}

fn a_reload_switches_the_daemons_apdu_log_on_and_off() {
    let desk = Setup::in_daemon(Link::binary()).coupler("desk");
    let services = Services::start(&desk.table());
    assert_reads_a_card(&desk, "desk");
    let (daemon, card) = (
        services.daemon.as_ref().unwrap(),
        Client::new("desk", 0).connect(),
    );
    for (reloads, log) in [(1, "info,apdu"), (2, "info")] {
        write(CONFIG, format!("log = '{log}'\n{}", desk.table()));
        daemon.signal(Signal::SIGHUP);
        eventually("it reloads", || {
            daemon.log().matches("reloaded").count() == reloads
        });
        card.assert_echoes(7);
        eventually("it is logged", || daemon.log().contains("APDU 80 EE"));
        assert_eq!(daemon.log().matches("APDU 80 EE").count(), 1);
    }
}

fn a_reader_past_the_slot_limit_is_refused() {
    pretend_pcscd("pcsc-lite version 1.9.9.");
    let other = format!("FRIENDLYNAME other\nDEVICENAME /dev/ttyOther:x\nLIBPATH {LIBRARY}\n");
    write("/etc/reader.conf.d/other", other);
    let add = |name: &str, slots: &str| {
        bridge(&format!("add {name} /dev/{name} --offline --slots {slots}"))
    };
    assert!(!add("a", "14").exits(0).stderr.contains("slots"));
    assert!(!add("b", "1").exits(0).stderr.contains("slots"));
    let finding = "this pcscd holds 16 slots in all, and leaves out reader c";
    add("c", "2").exits(1).says(finding);
    add("c", "2 --force").exits(0).says(finding);
    bridge("check").exits(1).says(finding);
    pretend_pcscd("pcsc-lite version 2.5.0");
    assert_eq!(bridge("check").exits(0).stderr, "");
}

fn other_reader_confs_are_judged_as_pcscd_judges_them() {
    write(CONFIG, "");
    let good = format!("FRIENDLYNAME \"A b\" # c\nDEVICENAME /dev/null\nLIBPATH {LIBRARY}\n");
    for (contents, is_good) in [
        (good.clone(), true),
        (
            good.replace('\n', "\nCHANNELID 0x1\n")
                .replacen("CHANNELID 0x1\n", "", 2),
            true,
        ),
        (good.replace("\"A b\"", "'A b'"), true),
        (good.replace("/dev/null", "/dev/ttyNone:x"), true),
        (good.replace("/dev/null", "/dev/ttyNone"), false),
        (good.replace("/dev/null", "tcp://[::1]"), false),
        (good.replace(".so", ".so.0"), false),
        (good.replace(LIBRARY, &format!("\"{LIBRARY}\"")), false),
        (good.replace("\"A b\"", "A b"), false),
        (good.replace('\n', "\r\n"), false),
        (good.replace("DEVICENAME", "DeviceName"), false),
        (good.replace("DEVICENAME", "FRIENDLYNAME"), false),
        (format!("\u{feff}{good}"), false),
    ] {
        write("/etc/reader.conf.d/other", &contents);
        let ran = bridge("check").exits(i32::from(!is_good));
        let objects = ran
            .stderr
            .contains("pcscd will not start: /etc/reader.conf.d/other:");
        assert_eq!(objects, !is_good, "{contents}{ran:?}");
        if is_good {
            start_pcscd().stop(Signal::SIGTERM);
        } else {
            let mut pcscd = Command::new("timeout");
            Ran::of(
                pcscd
                    .arg("30")
                    .arg(find_pcscd().unwrap())
                    .arg("--foreground"),
            )
            .exits(1)
            .prints("configfile");
        }
    }
}

/// A rescan offers pcscd each entry a second time, as this second file does on any version.
fn a_reader_that_pcscd_opens_again_under_a_longer_name_stays_in_service() {
    let gate = serial("gate");
    write(CONFIG, gate.table());
    bridge("apply").exits(0);
    write("/etc/reader.conf.d/rescan", read(READER_CONF));
    let _pcscd = start_pcscd_with(&[("PCSCLITE_FILTER_EXTEND_READER_NAMES", " of kiosk")]);
    assert_eq!(
        reader_names(),
        ["gate of kiosk 00 00", "gate of kiosk 01 00"]
    );
    assert_reads_a_card(&gate, "gate of kiosk");
    assert_eq!(gate.stats().starts, 1);

    bridge("set gate duplex=half").exits(0);
    assert_eq!(gate.stats().mode, Some("half"));
}
