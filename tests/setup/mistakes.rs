//! An owner that starts on a configuration with a mistake runs the copy that was last applied.

use std::process::Command;

use crate::common::*;
use crate::machine::*;
use crate::site::MODES;

tests! { on_a_machine:
    a_restart_on_a_mistake_leaves_the_link_sealed_and_says_so
    a_lost_key_file_line_unseals_nothing_without_force
    neither_a_restart_nor_a_reload_unseals_a_link
    a_reader_that_still_runs_is_not_called_disabled
    without_a_copy_such_a_mistake_opens_no_link
    a_file_that_is_missing_or_unreadable_counts_as_a_mistake
    the_copy_follows_what_is_applied_and_nothing_else
    the_copy_stands_in_only_for_its_own_original
    a_mistake_in_one_reader_spares_another_with_its_label
}

tests! { as root, with_other_users:
    the_copy_is_as_private_as_the_file
}

const NOTICE: &str = "the readers run on /var/lib/ccid-bridge/applied.toml";

/// A coupler with a key, and a file for it in which one comment begins with `;`.
fn north(mode: Mode) -> (Coupler, String) {
    let north = Setup::in_pcscd(Link::sealed_tcp()).coupler("north");
    write("/etc/ccid-bridge/keys/north.key", KEY);
    let sample = include_str!("mistake-unseals.toml");
    let sample = sample.replace("tcp://127.0.0.1:4001", &north.device);
    let daemon = mode == Mode::InDaemon;
    (north, format!("{sample}\ndaemon = {daemon}\n"))
}

fn corrected(broken: &str) -> String {
    broken.replace(';', "#")
}

fn apply(config: &str) {
    write(CONFIG, config);
    bridge("apply").exits(0);
}

fn boot() -> Services {
    Services {
        daemon: Some(start_daemon(PROGRAM)),
        pcscd: start_pcscd(),
    }
}

#[track_caller]
fn assert_runs_on_the_copy(north: &Coupler, services: &Services) {
    assert_eq!(await_link("north", "up")["sealed"], true);
    assert_reads_a_card(north, "north");
    let card = Client::new("north", 0).connect();
    assert!(card.escape(1, &hex("58 20 80")).is_err());
    for owner in [&services.pcscd, services.daemon.as_ref().unwrap()] {
        eventually("it is logged", || owner.log().contains(NOTICE));
    }
}

fn a_restart_on_a_mistake_leaves_the_link_sealed_and_says_so() {
    for mode in MODES {
        let (north, broken) = north(mode);
        let good = corrected(&broken);
        apply(&good);
        for mistaken in [
            broken,
            good.replace("key_file =", "key_file:"),
            good.replace("key_file", "[reader.north]\nkey_file"),
            good.replace("key_file", "keyfile"),
            format!("escapes = 'none'\n{good}"),
        ] {
            write(CONFIG, mistaken);
            let services = boot();
            assert_runs_on_the_copy(&north, &services);
            assert!(services.pcscd.log().contains("config.toml:"));
            bridge("status").exits(0).says("config.toml:").says(NOTICE);
            let doctor = bridge("doctor").exits(1).prints("config.toml:");
            doctor.prints(NOTICE).prints("is up and sealed");
            bridge("apply").exits(1);

            // Correcting the file interrupts nothing.
            let card = Client::new("north", 0).connect();
            apply(&good);
            card.assert_echoes(1);
            assert_eq!(bridge("status").exits(0).stderr, "");
            bridge("apply").exits(0).prints("nothing needed a change");
            services.stop();
        }
    }
}

fn a_lost_key_file_line_unseals_nothing_without_force() {
    const LOST: &str = "was sealed at the last `apply`";
    write("/etc/ccid-bridge/keys/a.key", KEY);
    let plain = "[reader.b]\ndevice = '/dev/b'\n[reader.a]\ndevice = '/dev/a'\n";
    let sealed = format!("{plain}key_file = '/etc/ccid-bridge/keys/a.key'\n");
    apply(&sealed);
    let copy = read(COPY);
    write("/etc/new.toml", plain);
    bridge("apply --dry-run --config /etc/new.toml")
        .exits(1)
        .says(LOST);
    write(CONFIG, format!("{plain}key_file = ''\n"));
    bridge("apply").exits(1).says("key_file");
    for unsealed in [plain.replace("reader.a", "reader.renamed"), plain.into()] {
        for line in [
            "check",
            "check --only-mistakes",
            "apply",
            "apply --dry-run",
            "install",
            "allow bin",
            "set b baud=9600 --force",
            "remove b",
        ] {
            write(CONFIG, &unsealed);
            bridge(line).exits(1).says(LOST);
            assert_eq!(read(COPY), copy, "{line}");
        }
    }
    bridge("apply --dry-run --force").exits(0);
    assert_eq!(read(COPY), copy);
    bridge("apply --force").exits(0);
    bridge("apply").exits(0).prints("nothing needed a change");

    apply(&sealed);
    bridge("set a key_file= --force").exits(0);
    bridge("check").exits(0);
}

fn neither_a_restart_nor_a_reload_unseals_a_link() {
    for mode in MODES {
        let (north, broken) = north(mode);
        let good = corrected(&broken);
        apply(&good);
        write(CONFIG, good.replace("key_file", "# key_file"));
        let services = boot();
        assert_runs_on_the_copy(&north, &services);
        bridge("status").says("now has no key_file").says(NOTICE);
        bridge("doctor").exits(1).prints("now has no key_file");

        let daemon = services.daemon.as_ref().unwrap();
        daemon.signal(nix::sys::signal::Signal::SIGHUP);
        eventually("it refuses", || daemon.log().contains("not reloaded"));
        assert_eq!(await_link("north", "up")["sealed"], true);

        bridge("apply --force").exits(0).prints("key_file");
        assert!(!bridge("status").stderr.contains(NOTICE));
        services.stop();
    }
}

fn a_reader_that_still_runs_is_not_called_disabled() {
    for has_copy in [true, false] {
        let (north, broken) = north(Mode::InDaemon);
        let good = corrected(&broken);
        apply(&good);
        let services = boot();
        assert_reads_a_card(&north, "north");
        if !has_copy {
            std::fs::remove_file(COPY).unwrap();
        }
        write(CONFIG, good + "[reader.b]\ndevice = '/dev/b'\nbawd = 1\n");
        bridge("disable north")
            .exits(1)
            .says("the edit is saved, but is not in force")
            .says("reader b: unknown key");
        assert_eq!(await_link("north", "up")["ready"], true);
        assert!(!bridge("doctor").stdout.contains("it is disabled"));

        bridge("remove b --no-restart").exits(0);
        await_link("north", "disabled");
        services.stop();
    }
}

fn without_a_copy_such_a_mistake_opens_no_link() {
    for mode in MODES {
        let (north, broken) = north(mode);
        apply(&corrected(&broken));
        write(CONFIG, broken);
        std::fs::remove_file(COPY).unwrap();
        let services = boot();
        assert_eq!(reader_names(), [""; 0]);
        eventually("it is logged", || {
            services.pcscd.log().contains("config.toml:3")
        });
        assert!(
            !bridge("status")
                .says("config.toml:3")
                .stderr
                .contains(NOTICE)
        );
        assert_eq!(north.stats().connections, 0);
        services.stop();
    }
}

fn a_file_that_is_missing_or_unreadable_counts_as_a_mistake() {
    let (north, broken) = north(Mode::InDaemon);
    apply(&corrected(&broken));
    // The owners here have no capabilities, so only the commands can still read it.
    set_mode(CONFIG, 0);
    let services = boot();
    assert_runs_on_the_copy(&north, &services);
    bridge("status").prints("in the daemon, which started on the copy");
    bridge("doctor")
        .exits(1)
        .prints("in pcscd, which started on the copy");
    services.stop();

    std::fs::remove_file(CONFIG).unwrap();
    assert_runs_on_the_copy(&north, &boot());
    bridge("status").says("cannot read").says(NOTICE);
}

fn the_copy_follows_what_is_applied_and_nothing_else() {
    let (north, broken) = north(Mode::InPcscd);
    apply(&corrected(&broken));
    let first = read(COPY);
    bridge("disable north --no-apply").exits(0);
    bridge("apply --dry-run").exits(0).prints(COPY);
    assert_eq!(read(COPY), first);
    bridge("doctor").prints("is not a copy of this configuration");

    bridge("apply").exits(0);
    write(CONFIG, broken);
    let services = boot();
    assert_eq!(reader_names(), ["north 00 00"]);
    await_link("north", "disabled");
    assert_eq!(north.stats().connections, 0);
    services.stop();

    bridge("uninstall").exits(0);
    assert!(!exists(COPY));
}

fn the_copy_stands_in_only_for_its_own_original() {
    const OTHER: &str = "/etc/other.toml";
    let (north, broken) = north(Mode::InDaemon);
    let serve_other = |name: &str| {
        let mut command = powerless(PROGRAM);
        command.arg("serve").env("CCID_BRIDGE_CONFIG", OTHER);
        let daemon = Background::spawn(name, &mut command);
        eventually("it is ready", || daemon.log().contains("readers served"));
        daemon
    };
    apply(&corrected(&broken));
    write(OTHER, &broken);
    assert!(serve_other("first").log().contains("readers served: 0"));
    assert_eq!(north.stats().connections, 0);

    write(OTHER, corrected(&broken));
    bridge(&format!("apply --config {OTHER}")).exits(0);
    write(OTHER, &broken);
    assert!(serve_other("second").log().contains("readers served: 1"));
}

fn a_mistake_in_one_reader_spares_another_with_its_label() {
    let couplers = [network("first"), network("second")];
    let tables = couplers
        .each_ref()
        .map(|coupler| coupler.table() + "label = 'Gate'\n");
    apply(&tables.concat());
    std::fs::remove_file(COPY).unwrap();
    write(CONFIG, tables.concat() + "bawd = 9600\n");
    let _pcscd = start_pcscd();
    assert_eq!(reader_names(), ["Gate 00 00"]);
    assert_reads_a_card(&couplers[0], "Gate");
}

fn the_copy_is_as_private_as_the_file() {
    let may_read = |user: &str| {
        let mut cat = Command::new("setpriv");
        cat.args(["--reuid", user, "--regid", user, "--clear-groups"]);
        Ran::of(cat.args(["cat", COPY])).code == 0
    };
    write(CONFIG, "[reader.a]\ndevice = '/dev/a'\n");
    shell(&format!("umask 077; {PROGRAM} apply"));
    assert_eq!(["bin", "daemon"].map(may_read), [true, true]);
    shell(&format!("chgrp bin {CONFIG}; chmod 640 {CONFIG}"));
    bridge("apply").exits(0);
    assert_eq!(["bin", "daemon"].map(may_read), [true, false]);
}
