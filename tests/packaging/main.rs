//! Each way of getting ccid-bridge onto a machine, up to an APDU through pcscd.

#![allow(clippy::unwrap_used)]

mod manual;
mod upgrade;
mod version;
mod workshop;

use ccid_bridge_rig::{self as common, machine};

use std::process::Command;

use common::*;
use machine::*;
use workshop::{Product, away_from_the_checkout, the_deb};

/// Runs an installed program.
fn installed(program: &str, line: &str) -> Ran {
    Ran::of(Command::new(program).args(line.split(' '))).exits(0)
}

fn assert_serves_a_card(program: &str) {
    let (desk, gate) = (serial("port"), network("gate"));
    close_telnet(&gate);
    installed(program, &format!("add desk {} --daemon", desk.device));
    installed(program, &format!("add gate {}", gate.device));
    let _services = (start_daemon(program), start_pcscd());
    assert_reads_a_card(&desk, "desk");
    assert_reads_a_card(&gate, "gate");
    assert!(!installed(program, "doctor").stdout.contains("warn"));
}

fn assert_is_enough(product: Product) {
    product.build();
    on_a_bare_machine(|| {
        let program = away_from_the_checkout(product) + "/bin/ccid-bridge";
        installed(&program, "demo").prints(" 90 00\n");
        installed(&program, "install");
        std::fs::remove_file(program).unwrap();
        assert_serves_a_card("/usr/local/bin/ccid-bridge");
    });
}

#[test]
fn cargo_install_from_git_is_enough() {
    assert_is_enough(Product::FromGit);
}

#[test]
fn installing_the_packaged_crate_is_enough() {
    assert_is_enough(Product::FromCrate);
}

#[test]
fn make_install_honours_destdir_and_prefix() {
    Product::Staged.build();
    on_a_bare_machine(|| {
        let staged = away_from_the_checkout(Product::Staged);
        let elsewhere = shell(&format!(
            "cd {staged}; find . -type f ! -path './run/prefix/*' | sort"
        ));
        let fixed_places = [
            CONFIG,
            LIBRARY,
            "/usr/local/lib/systemd/system/ccid-bridge-metrics.service",
            "/usr/local/lib/systemd/system/ccid-bridge-metrics.timer",
            "/usr/local/lib/systemd/system/ccid-bridge.service",
            "/usr/local/lib/sysusers.d/ccid-bridge.conf",
            "/var/lib/ccid-bridge/installed",
        ];
        assert_eq!(
            Vec::from_iter(elsewhere.lines().map(|path| &path[1..])),
            fixed_places
        );
        shell(&format!("cp -r {staged}/* /"));
        let unit = read("/usr/local/lib/systemd/system/ccid-bridge.service");
        assert!(unit.contains("\nExecStart=/run/prefix/bin/ccid-bridge serve\n"));
        assert_serves_a_card("/run/prefix/bin/ccid-bridge");
    });
}

#[test]
fn the_library_needs_only_libc_and_libgcc_and_holds_no_dbus() {
    let carried = Product::Staged.build().join(&LIBRARY[1..]);
    let beside_the_program = Product::Staged.path().with_file_name("libccid_bridge.so");
    run(Command::new("cmp").args([&carried, &beside_the_program]));
    for library in [carried, built_library()] {
        let dynamic = run(Command::new("readelf")
            .arg("--dynamic")
            .arg(&library)
            .env("LC_ALL", "C"));
        let needed = dynamic
            .lines()
            .filter_map(|line| line.split_once("Shared library: ["));
        let needed = Vec::from_iter(
            needed
                .map(|(_, name)| name)
                .filter(|name| !name.starts_with("ld-")),
        );
        assert_eq!(needed, ["libgcc_s.so.1]", "libc.so.6]"]);
        assert!(dynamic.contains("NODELETE"));
        let contents = text(&std::fs::read(&library).unwrap());
        assert!(contents.contains("IFDHTransmitToICC"));
        for stranger in ["org.freedesktop", "org.bluez", "zbus", "SCardConnect"] {
            assert!(!contents.contains(stranger), "{stranger} in {library:?}");
        }
    }
}

#[test]
fn the_package_is_complete_and_free_of_lintian_errors() {
    let deb = the_deb(Product::Deb.build());
    let contents = run(Command::new("dpkg-deb").args(["--contents", &deb]));
    for path in [
        LIBRARY,
        "/usr/bin/ccid-bridge",
        "/lib/systemd/system/ccid-bridge.service",
        "/lib/systemd/system/ccid-bridge-metrics.timer",
        "/usr/share/ccid-bridge/alerts.yml",
        "/usr/share/man/man1/ccid-bridge.1.gz",
        "/usr/share/man/man1/ccid-bridge-add.1.gz",
        "/usr/share/bash-completion/completions/ccid-bridge",
        "/usr/share/zsh/vendor-completions/_ccid-bridge",
        "/usr/share/fish/vendor_completions.d/ccid-bridge.fish",
        "/usr/share/doc/ccid-bridge/examples/70-ccid-bridge.rules",
    ] {
        assert!(
            contents.contains(&format!("{path}\n")),
            "no {path} in\n{contents}"
        );
    }
    run(Command::new("lintian").args(["--fail-on", "error", &deb]));
}

#[test]
#[ignore = "needs root"]
fn under_systemd_the_package_and_add_are_all_that_it_takes() {
    const PROGRAM: &str = "/usr/bin/ccid-bridge";
    Product::Deb.build();
    under_systemd(|| {
        let install = format!(
            "dpkg --install {}",
            the_deb(away_from_the_checkout(Product::Deb))
        );
        let desk = dialout_port("port");
        shell(&install);
        installed(PROGRAM, &format!("add desk {}", desk.device));
        assert_reads_a_card(&desk, "desk");
        assert!(!installed(PROGRAM, "doctor").stdout.contains("warn"));

        // The same package again restarts nothing.
        let pids = || ["ccid-bridge", "pcscd"].map(|unit| property(unit, "MainPID"));
        let (before, config) = (pids(), read(CONFIG));
        shell(&install);
        assert_eq!(pids(), before);
        Client::new("desk", 0).await_card();

        write(
            "/etc/reader.conf.d/site",
            format!("FRIENDLYNAME A\nDEVICENAME /dev/null\nLIBPATH {LIBRARY}\n"),
        );
        let refused = Ran::of(Command::new("dpkg").args(["--remove", "ccid-bridge"]));
        refused.exits(1).says("names the driver library");
        shell("rm /etc/reader.conf.d/site; dpkg --remove ccid-bridge");
        assert_eq!((reader_names(), pids()[0].as_str()), (vec![], "0"));
        assert_eq!(read(CONFIG), config);

        shell(&install);
        Client::new("desk", 0).await_card();

        // Neither policy-rc.d nor the administrator's `disable` is overruled.
        shell("systemctl disable ccid-bridge");
        write("/usr/sbin/policy-rc.d", "#!/bin/sh\nexit 101\n");
        set_mode("/usr/sbin/policy-rc.d", 0o755);
        installed(PROGRAM, "set desk label=east --no-apply");
        let before = pids();
        shell(&format!("{install}; rm /usr/sbin/policy-rc.d"));
        assert_eq!(pids(), before);
        assert_eq!(property("ccid-bridge", "UnitFileState"), "disabled");

        const KEY_FILE: &str = "/etc/ccid-bridge/keys/desk.key";
        write(KEY_FILE, KEY);
        let purge = || Ran::of(Command::new("dpkg").args(["--purge", "ccid-bridge"])).exits(0);
        purge().says("kept the keys in /etc/ccid-bridge/keys");
        assert_eq!(read(KEY_FILE), KEY);
        assert!(!exists(CONFIG));

        shell(&format!("rm {KEY_FILE}; {install}"));
        purge();
        let ours = "find /etc /usr/lib/pcsc /usr/bin /var/lib -name '*ccid?bridge*'";
        assert_eq!(shell(ours), "");
    });
}
