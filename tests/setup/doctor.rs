//! `doctor`: each fault is named with its fix, and with nothing else blamed.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::process::Stdio;

use nix::sys::signal::Signal;
use nix::sys::stat::{major, minor};

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    a_healthy_machine_passes_and_its_readers_are_not_disturbed
    a_missing_damaged_or_foreign_library_is_found
    a_reader_conf_that_is_missing_old_or_broken_is_found
    a_pcscd_that_is_stopped_or_behind_is_found
    a_daemon_that_is_not_running_is_found
    a_port_that_is_missing_or_forbidden_is_found
    whoever_holds_the_port_is_named
    a_coupler_that_is_unreachable_or_silent_is_found
    a_wrong_baud_rate_is_found_while_pcscd_keeps_trying
    a_wrong_framing_is_found_while_the_daemon_keeps_trying
    a_replaced_coupler_is_found
    each_generation_is_told_its_own_way_to_a_faster_line
    another_driver_for_the_same_coupler_is_found
    an_ftdi_latency_timer_is_found
    a_port_without_rs485_gets_the_fix_for_that
    slots_that_must_be_started_by_hand_are_found
    slots_that_are_not_listed_are_found_and_logged
    a_hung_daemon_is_waited_for_once_and_findings_come_meanwhile
    a_probe_does_not_change_the_cause_of_an_outage
    a_coupler_that_has_worked_gets_no_advice_for_a_new_one
    a_named_reader_is_examined_alone
    an_open_telnet_and_free_escapes_are_warned_of
}

tests! { as root, on_a_bare_machine:
    a_port_that_a_getty_has_left_to_the_group_tty_is_not_blamed_on_the_daemons_groups
}

/// Each finding at this level as "SUBJECT: FINDING => FIX", and the exit status to match.
#[track_caller]
fn findings(level: &str) -> Vec<String> {
    let ran = bridge("doctor --json");
    let all = ran.json()["findings"].as_array().unwrap().clone();
    ran.exits(all.iter().any(|it| it["level"] == "fail").into());
    let wanted = all.iter().filter(|it| it["level"] == level);
    let lines = wanted.map(|it| {
        let [subject, finding, fix] =
            ["subject", "finding", "fix"].map(|key| it[key].as_str().unwrap());
        format!("{subject}: {finding} => {fix}")
    });
    lines.collect()
}

/// There must be just these findings, in this order, each with both of its texts.
#[track_caller]
pub fn assert_finds(level: &str, wanted: &[(&str, &str)]) {
    let found = findings(level);
    let fits = |(line, (finding, fix)): (&String, &(&str, &str))| {
        line.split_once(" => ")
            .is_some_and(|line| line.0.contains(finding) && line.1.contains(fix))
    };
    assert!(
        found.len() == wanted.len() && found.iter().zip(wanted).all(fits),
        "{found:#?}"
    );
}

const NO_PCSCD: (&str, &str) = ("pcscd: it is not running", "restart pcscd");
const NO_GATE: (&str, &str) = ("gate: nothing listens on pcscd's socket", "restart pcscd");

fn a_healthy_machine_passes_and_its_readers_are_not_disturbed() {
    let (desk, gate) = (
        Setup::in_daemon(Link::binary()).coupler("desk"),
        network("gate"),
    );
    close_telnet(&gate);
    let _services = Services::start(&(desk.table() + &gate.table()));
    assert_reads_a_card(&desk, "desk");
    assert_reads_a_card(&gate, "gate");
    let ran = bridge("doctor").exits(0);
    let subjects = ran
        .stdout
        .lines()
        .map(|line| line.split(':').next().unwrap());
    let chain = [
        "configuration",
        "library",
        "reader.conf",
        "pcscd",
        "daemon",
        "desk",
        "desk",
        "gate",
    ];
    assert_eq!(
        Vec::from_iter(subjects),
        chain.map(|it| format!("ok    {it}"))
    );
    ran.prints(
        "for three times that, run `ccid-bridge reader register set uart 115200 --reader desk`",
    );
    assert_eq!((desk.stats().starts, gate.stats().connections), (1, 1));
    gate.order("tamper 1");
    eventually("the tamper switch is seen", || {
        await_link("gate", "up")["tamper"] == 1
    });
    assert_finds("warn", &[("gate: its tamper switches read 01", "housing")]);
}

fn a_missing_damaged_or_foreign_library_is_found() {
    let no_readers = ("there are no readers", "ccid-bridge add");
    shell(&format!("echo >> {LIBRARY}"));
    assert_finds(
        "warn",
        &[("is from another build", "ccid-bridge install"), no_readers],
    );
    write(LIBRARY, "");
    assert_finds(
        "fail",
        &[
            ("libccid_bridge.so is damaged", "ccid-bridge install"),
            NO_PCSCD,
        ],
    );
    shell(&format!("rm {LIBRARY}"));
    assert_finds(
        "fail",
        &[
            ("libccid_bridge.so is missing", "ccid-bridge install"),
            NO_PCSCD,
        ],
    );
    let ran = bridge("doctor").exits(1).says("found 2 problems");
    ran.prints("is missing\n      fix: run `ccid-bridge install`");
}

fn a_reader_conf_that_is_missing_old_or_broken_is_found() {
    let gate = network("gate");
    write(CONFIG, gate.table());
    assert_finds(
        "fail",
        &[
            ("ccid-bridge has not been written", "ccid-bridge apply"),
            NO_PCSCD,
            NO_GATE,
        ],
    );
    bridge("apply").exits(0);
    write(CONFIG, gate.table() + "label = 'Gate'\n");
    assert_finds(
        "fail",
        &[
            ("does not match the configuration", "ccid-bridge apply"),
            NO_PCSCD,
            NO_GATE,
        ],
    );
    write(CONFIG, gate.table() + "lable = 'Gate'\n");
    assert_finds(
        "fail",
        &[
            ("config.toml:6: reader gate: unknown key", "correct that"),
            NO_PCSCD,
            NO_GATE,
        ],
    );
    write(CONFIG, gate.table());
    write(
        "/etc/reader.conf.d/old",
        "# gone\nLIBPATH /usr/lib/gone.so\n",
    );
    let broken = (
        "/etc/reader.conf.d/old:2: LIBPATH /usr/lib/gone.so does not exist",
        "correct that file",
    );
    assert_finds("fail", &[broken, NO_PCSCD, NO_GATE]);
}

fn a_pcscd_that_is_stopped_or_behind_is_found() {
    let (gate, door) = (network("gate"), network("door"));
    let mut services = Services::start(&gate.table());
    await_link("gate", "up");
    let_the_clock_tick();
    bridge("set gate slots=2").exits(0);
    let waiting = ("gate: still waiting: change slots", "may be restarted");
    assert_finds("fail", &[waiting]);
    bridge("set gate slots=").exits(0);
    bridge(&format!("add door {}", door.device)).exits(0);
    assert_finds(
        "fail",
        &[("door: pcscd has not loaded it", "restart pcscd")],
    );
    services.pcscd.stop(Signal::SIGTERM);
    assert_finds(
        "fail",
        &[
            NO_PCSCD,
            NO_GATE,
            ("door: nothing listens", "restart pcscd"),
        ],
    );
}

fn a_daemon_that_is_not_running_is_found() {
    let desk = Setup::in_daemon(Link::binary()).coupler("desk");
    let mut services = Services::start(&desk.table());
    services.daemon.take().unwrap().stop(Signal::SIGTERM);
    assert_finds(
        "fail",
        &[
            (
                "daemon: it is not running, or has not loaded desk",
                "ccid-bridge serve",
            ),
            ("desk: the daemon is not running", "ccid-bridge serve"),
        ],
    );
}

fn a_port_that_is_missing_or_forbidden_is_found() {
    let (direct, served) = (serial("a"), Setup::in_daemon(Link::binary()).coupler("b"));
    set_mode(&direct.device, 0);
    set_mode(&served.device, 0);
    let others = "[reader.c]\ndevice = '/dev/ttyNone'\n[reader.d]\ndevice = '/etc/passwd'\n";
    let _services = Services::start(&(direct.table() + &served.table() + others));
    assert_finds(
        "fail",
        &[
            ("a: pcscd has no permission to open", "set daemon = true"),
            (
                "b: the daemon has no permission to open",
                "group dialout and mode 0660",
            ),
            ("c: cannot find /dev/ttyNone", "plug the adapter in"),
            ("d: /etc/passwd is not a serial port", "correct `device`"),
        ],
    );
    for command in ["status b", "doctor b"] {
        let told = bridge(command).prints("ermission").stdout;
        assert!(!told.contains("daemon = true"), "{told}");
    }
}

fn whoever_holds_the_port_is_named() {
    let couplers = ["a", "b", "c"].map(serial);
    couplers[0].order("off");
    let _holders = [("ModemManager", 0), ("agetty", 1), ("minicom", 2)]
        .map(|(name, at)| hold(&couplers[at].device, name));
    let _services = Services::start(&String::from_iter(couplers.iter().map(Coupler::table)));
    assert_finds(
        "fail",
        &[
            ("is held by ModemManager (process ", "70-ccid-bridge.rules"),
            ("is held by agetty (process ", "login console"),
            ("is held by minicom (process ", "stop that program"),
        ],
    );
}

fn a_coupler_that_is_unreachable_or_silent_is_found() {
    let (off, frozen, unpowered) = (network("a"), network("b"), serial("c"));
    off.order("off");
    frozen.order("freeze");
    unpowered.order("off");
    // This machine has no route to anywhere but itself.
    shell("ip route add unreachable 127.9.9.9/32 table local");
    let lost = "[reader.d]\ndevice = 'tcp://127.9.9.9'\n";
    let _services = Services::start(&(off.table() + &frozen.table() + &unpowered.table() + lost));
    assert_finds(
        "fail",
        &[
            ("Connection refused", "check that the coupler is on"),
            ("b: no coupler answers", "restart the coupler"),
            ("c: no coupler answers", "RX and TX"),
            ("d: cannot connect to 127.9.9.9:3999", "firewall"),
        ],
    );
}

/// Doing as the fix says must cure it.
fn assert_corrects(coupler: &Coupler, wrong: &str, right: &str) {
    let table = coupler.table().replace("framing", "#");
    let services = Services::start(&format!("{table}{wrong}\n"));
    await_link(&coupler.name, "down");
    assert_finds(
        "fail",
        &[("the coupler is not as configured", &format!("set {right}"))],
    );
    services.stop();
    let _services = Services::start(&format!("{table}{right}\n"));
    assert_reads_a_card(coupler, &coupler.name);
    assert_finds("fail", &[]);
}

fn a_wrong_baud_rate_is_found_while_pcscd_keeps_trying() {
    let desk = Setup::in_pcscd(Link::binary()).coupler_with("desk", |it| it.baud = Some(115_200));
    assert_corrects(&desk, "baud = 38400", "baud = 115200");
}

fn a_wrong_framing_is_found_while_the_daemon_keeps_trying() {
    let desk = Setup::in_daemon(Link::ascii()).coupler("desk");
    assert_corrects(&desk, "framing = \"binary\"", "framing = \"ascii\"");
}

fn a_replaced_coupler_is_found() {
    let gate = network("gate");
    gate.order("replace 22222222");
    assert_corrects(
        &gate,
        "serial_number = \"11111111\"",
        "serial_number = \"22222222\"",
    );
}

fn another_driver_for_the_same_coupler_is_found() {
    let gate = network("gate");
    let address = gate.device.trim_start_matches("tcp://");
    write(
        "/etc/reader.conf.d/vendor",
        format!("FRIENDLYNAME G\nDEVICENAME {address}:\nLIBPATH /bin/sh\n"),
    );
    write(CONFIG, gate.table());
    bridge("apply")
        .exits(0)
        .says("/etc/reader.conf.d/vendor also lists");
    assert_finds(
        "fail",
        &[
            ("the coupler of reader gate", "take it out of that file"),
            NO_PCSCD,
            NO_GATE,
        ],
    );
}

fn an_ftdi_latency_timer_is_found() {
    let desk = serial("desk");
    let _services = Services::start(&desk.table());
    // Where the kernel's FTDI driver shows it.
    let number = std::fs::metadata(&desk.device).unwrap().rdev();
    let timer = format!(
        "/sys/dev/char/{}:{}/device/latency_timer",
        major(number),
        minor(number)
    );
    shell("mount -t tmpfs sys /sys/dev/char");
    write(&timer, "16\n");
    assert_finds(
        "warn",
        &[(
            "holds each reply for up to 16 ms",
            &format!("echo 1 > {timer}"),
        )],
    );
    write(&timer, "1\n");
    assert_finds("warn", &[]);
}

fn a_port_without_rs485_gets_the_fix_for_that() {
    let desk = Setup::in_daemon(Link::binary_half()).coupler("desk");
    let _services = Services::start(&(desk.table() + "rs485 = true\n"));
    assert_finds("fail", &[("has no RS-485 mode", "remove rs485")]);
}

fn a_port_that_a_getty_has_left_to_the_group_tty_is_not_blamed_on_the_daemons_groups() {
    shell("mknod -m 060 /run/ttyS9 c 1 7; chgrp tty /run/ttyS9");
    write(
        CONFIG,
        "[reader.desk]\ndevice = '/run/ttyS9'\ndaemon = true\n",
    );
    let _daemon = start_daemon(PROGRAM);
    let found = findings("fail").pop().unwrap();
    assert!(
        found.contains("login console")
            && found.ends_with("`udevadm trigger --action=add /run/ttyS9`"),
        "{found}"
    );
}

fn each_generation_is_told_its_own_way_to_a_faster_line() {
    let core = Setup::in_pcscd(Link::binary()).model("core", ccid_bridge::sim::Model::M519);
    let old = serial("old");
    let _services = Services::start(&(core.table() + &old.table() + "fast_baud = 921600\n"));
    await_link("core", "up");
    await_link("old", "up");
    bridge("doctor")
        .prints("core: it runs at 38400 bit/s; for 24 times that, set fast_baud = 921600");
    assert_finds(
        "warn",
        &[(
            "old: fast_baud = 921600, but the link runs at 38400",
            "set uart 115200",
        )],
    );
}

fn slots_that_must_be_started_by_hand_are_found() {
    let setups = [
        Setup::in_pcscd(Link::binary()),
        Setup::in_daemon(Link::tcp()),
    ];
    for setup in setups {
        let gate = setup.model("gate", ccid_bridge::sim::Model::M519);
        gate.with(|coupler, _| {
            coupler.panel().registers.insert(0x02BC, vec![0x50]);
            coupler.restart(false);
        });
        gate.order("insert");
        let causes = [
            ("keeps contactless slots off", "contactless-start=auto"),
            ("keeps contact slots off", "contact-start=auto"),
        ];
        // No application could read the register here.
        let services = Services::start(&(gate.table() + "escapes = 'none'\n"));
        assert_eq!(await_link("gate", "up")["slots"][0], "empty");
        assert_finds("fail", &causes);
        services.stop();

        let services = Services::start(&gate.table());
        let fixes = findings("fail");
        bridge("reader slot start").exits(0);
        assert_reads_a_card(&gate, "gate");
        assert_finds("warn", &causes);
        let commands = fixes.iter().flat_map(|it| it.split('`').skip(1).step_by(2));
        for command in commands.map(|it| it.strip_prefix("ccid-bridge ").unwrap()) {
            let yes = command.contains(" set ").then_some("--yes");
            bridge_with(command, yes.as_slice()).exits(0);
        }
        assert_reads_a_card(&gate, "gate");
        assert!(!bridge("doctor").exits(0).stdout.contains("02BC"));
        services.stop();
    }
}

fn slots_that_are_not_listed_are_found_and_logged() {
    let gate = Setup::in_pcscd(Link::tcp())
        .coupler_with("gate", |it| it.profile.identity.capabilities.slots = 3);
    close_telnet(&gate);
    let services = Services::start(&(gate.table() + "slots = 2\n"));
    await_link("gate", "up");
    assert_eq!(reader_names(), ["gate 00 00", "gate 00 01"]);
    // That is how a machine stays within pcscd's limit, so nothing nags about it.
    assert_finds("warn", &[]);
    let log = services.pcscd.log();
    assert!(!log.contains("slots"), "{log}");
    services.stop();

    // pcscd asks for the count only once.
    gate.order("off");
    let services = Services::start(&gate.table());
    gate.order("on");
    await_link("gate", "up");
    assert_eq!(reader_names(), ["gate 00 00"]);
    let cause = (
        "gate: pcscd lists 1 of the coupler's 3 slots",
        "set slots = 3",
    );
    assert_finds("fail", &[cause]);
    eventually("it is logged", || {
        services
            .pcscd
            .log()
            .contains("pcscd lists 1 of the coupler's 3 slots")
    });
    services.stop();

    let services = Services::start(&(gate.table() + "slots = 4\n"));
    assert_finds(
        "warn",
        &[("slots = 4, but the coupler has 3 slots", "set slots = 3")],
    );
    services.stop();

    let _services = Services::start(&(gate.table() + "slots = 3\n"));
    assert_eq!(reader_names().len(), 3);
    assert_finds("warn", &[]);
    assert_finds("fail", &[]);
}

fn a_hung_daemon_is_waited_for_once_and_findings_come_meanwhile() {
    let table = |n| format!("[reader.r{n}]\ndevice = '/dev/r{n}'\ndaemon = true\n");
    write(CONFIG, (0..250).map(table).collect::<String>());
    // A daemon that hangs is a socket on which nobody answers.
    shell("mkdir /run/ccid-bridge");
    let daemon = UnixListener::bind("/run/ccid-bridge/status").unwrap();
    let mut doctor = program(&["doctor"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(doctor.stdout.take().unwrap()).lines();
    let first_question = daemon.accept().unwrap();
    // Stopped in its first wait, it can print nothing more.
    shell(&format!("kill -STOP {}", doctor.id()));
    assert!(lines.next().unwrap().unwrap().contains("250 readers"));
    shell(&format!("kill -CONT {}", doctor.id()));
    let failures = lines.filter(|line| {
        line.as_ref()
            .unwrap()
            .ends_with("the daemon does not answer")
    });
    assert_eq!(failures.count(), 250);
    assert!(!doctor.wait().unwrap().success());
    drop(first_question);
    // One question is for the statuses, and one for the settings in force.
    daemon.set_nonblocking(true).unwrap();
    assert_eq!(daemon.incoming().map_while(Result::ok).count(), 1);
}

fn a_probe_does_not_change_the_cause_of_an_outage() {
    let desk = Setup::in_daemon(Link::binary()).coupler("desk");
    desk.order("freeze");
    let services = Services::start(&desk.table());
    await_link("desk", "down");
    let mut doctor = Background::spawn("doctor", &mut program(&["doctor"]));
    while doctor.is_running() {
        assert_eq!(await_link("desk", "down")["last_error_cause"], "no_answer");
        let_the_clock_tick();
    }
    assert!(doctor.log().contains("desk: no coupler answers"));
    let log = services.daemon.as_ref().unwrap().log();
    assert!(!log.contains("holds it"), "{log}");
    // Another program is still named.
    let mut flock = Background::command("flock");
    let _holder = Background::spawn("flock", flock.args([&desk.device, "sleep", "600"]));
    eventually("the cause changes", || {
        await_link("desk", "down")["last_error_cause"] == "in_use"
    });
}

fn a_coupler_that_has_worked_gets_no_advice_for_a_new_one() {
    let old = Setup::in_daemon(Link::binary()).coupler("old");
    let new = Setup::in_daemon(Link::binary()).coupler("new");
    new.order("off");
    let config = old.table() + &new.table();
    let services = Services::start(&config);
    await_link("old", "up");
    services.stop();
    old.order("off");
    let _services = Services::start(&config);
    let found = findings("fail");
    assert!(
        found[0].ends_with("so check its power and its cable"),
        "{found:?}"
    );
    assert!(found[1].contains("a new SpringCore coupler"), "{found:?}");
}

fn a_named_reader_is_examined_alone() {
    let good = serial("good");
    let dead = network("dead");
    dead.order("freeze");
    let _services = Services::start(&(good.table() + "label = 'North gate'\n" + &dead.table()));
    await_link("good", "up");
    let told = bridge("doctor good")
        .exits(0)
        .prints("ok    pcscd")
        .prints("it is ready");
    assert!(!told.stdout.contains("dead"), "{told:?}");
    bridge("doctor north").exits(0).prints("ok    good: ");
    bridge("status north")
        .exits(0)
        .prints("good\n  ready       yes\n");
    bridge("doctor dead").exits(1).prints("FAIL  dead: ");
    bridge("doctor other")
        .exits(1)
        .says("there is no reader other");
}

/// Runs the first command that a fix names.
#[track_caller]
pub fn follow(fix: &str, more: &[&str]) {
    let command = fix.split('`').nth(1).unwrap();
    bridge_with(command.split_once("ccid-bridge ").unwrap().1, more).exits(0);
}

fn an_open_telnet_and_free_escapes_are_warned_of() {
    for setup in [Setup::in_pcscd, Setup::in_daemon] {
        let gate = setup(Link::tcp()).coupler("gate");
        let services = Services::start(&(gate.table() + "escapes = 'all'\n"));
        let escapes = ("gate: escapes = \"all\"", "set gate escapes=");
        let telnet = (
            "gate: Telnet is on with the factory password",
            "telnet off --reader gate",
        );
        assert_finds("warn", &[escapes, telnet]);
        follow(&findings("warn")[0], &[]);
        assert_finds("warn", &[telnet]);
        follow(&findings("warn")[0], &["--yes"]);
        assert_finds("warn", &[]);
        assert_eq!(gate.stats().connections, 1);
        services.stop();
    }
}
