//! `install` and `uninstall`.

use std::process::Command;

use crate::common::*;
use crate::machine::*;

tests! { on_a_bare_machine:
    two_commands_lead_to_a_card_and_one_takes_everything_away
    the_users_own_files_are_neither_overwritten_nor_deleted
    an_upgrade_replaces_what_an_earlier_install_wrote
    a_library_that_another_reader_conf_names_is_not_removed
    a_staged_root_gets_everything_and_the_machine_nothing
    the_folders_are_those_that_pcscd_was_built_with
    every_command_has_a_manual_page_and_completions
}

const UNIT: &str = "/usr/local/lib/systemd/system/ccid-bridge.service";

/// Everything of ours on this machine, by name.
fn traces() -> String {
    shell(
        "find /etc /usr/local/bin /usr/local/lib/sys* /usr/local/share /usr/lib/pcsc /var/lib/ccid-bridge -name '*ccid?bridge*' 2>/dev/null | sort",
    )
}

fn two_commands_lead_to_a_card_and_one_takes_everything_away() {
    let (before, desk) = (traces(), serial("port"));
    shell(&format!("umask 077; {PROGRAM} install"));
    let modes = [
        LIBRARY,
        CONFIG,
        UNIT,
        "/etc/ccid-bridge",
        "/usr/local/bin/ccid-bridge",
    ]
    .map(mode);
    assert_eq!(modes, [0o644, 0o644, 0o644, 0o755, 0o755]);
    assert!(read(UNIT).contains("\nExecStart=/usr/local/bin/ccid-bridge serve\n"));
    bridge("check").exits(0).prints("0 readers");
    assert!(!bridge("install").exits(0).stdout.contains("wrote"));

    bridge(&format!("add desk {} --daemon", desk.device)).exits(0);
    let services = (start_daemon("/usr/local/bin/ccid-bridge"), start_pcscd());
    assert_reads_a_card(&desk, "desk");
    drop(services);

    bridge("remove desk").exits(0);
    bridge("uninstall").exits(0);
    assert_eq!(traces(), before);
    bridge("uninstall").exits(0).prints("nothing was installed");
}

fn the_users_own_files_are_neither_overwritten_nor_deleted() {
    let (config, page) = (
        "[reader.a]\ndevice = '/dev/a'\n",
        "/usr/local/share/man/man1/ccid-bridge.1",
    );
    write(CONFIG, config);
    write(page, "mine");
    bridge("install").exits(0).says(&format!("kept {page}"));
    assert!(read(READER_CONF).contains("ccid-bridge:a\n"));
    write(UNIT, "edited");
    bridge("install").exits(0).says(&format!("kept {UNIT}"));
    bridge("uninstall").exits(0).prints(&format!("kept {UNIT}"));
    assert_eq!([CONFIG, page, UNIT].map(read), [config, "mine", "edited"]);
    // Left behind, it would name a missing library and stop pcscd.
    assert!(!exists(READER_CONF) && !exists(LIBRARY));
    start_pcscd();
}

fn an_upgrade_replaces_what_an_earlier_install_wrote() {
    // This copy of the program carries a library with one letter changed.
    let older = folder().join("older");
    let change = "s/IFDHSetCapabilities/IFDHSetCapabilitiez/g";
    let copy = older.join("ccid-bridge");
    write(&copy, "");
    shell(&format!(
        "LC_ALL=C sed {change} {PROGRAM} >{}",
        copy.display()
    ));
    set_mode(&copy, 0o755);
    run(Command::new(older.join("ccid-bridge")).args(["install", "--prefix", "/run/old"]));
    bridge("add a /dev/a --offline").exits(0);
    assert_eq!(
        bridge("install")
            .exits(0)
            .prints(&format!("wrote {UNIT}"))
            .stderr,
        ""
    );
    bridge("doctor").prints(&format!("ok    library: {LIBRARY}"));
    bridge("uninstall")
        .exits(0)
        .prints(&format!("kept {CONFIG}"));
    assert_eq!(shell("find /run/old -type f"), "");
}

fn a_library_that_another_reader_conf_names_is_not_removed() {
    bridge("install").exits(0);
    write(
        "/etc/reader.conf.d/site",
        format!("FRIENDLYNAME A\nDEVICENAME /dev/null\nLIBPATH {LIBRARY}\n"),
    );
    bridge("uninstall")
        .exits(1)
        .says("/etc/reader.conf.d/site names the driver library");
    assert!(exists(LIBRARY) && exists(UNIT));
}

fn a_staged_root_gets_everything_and_the_machine_nothing() {
    let (before, root) = (traces(), "/run/an image");
    let staged = |line: &str| bridge_with(line, &["--root", root]).exits(0);
    write(format!("{root}/usr/lib/systemd/systemd"), "");
    // Followed from outside, this link would lead into the running system.
    shell("mkdir -p '/run/an image/etc'; ln -s /var/lib/site '/run/an image/etc/ccid-bridge'");
    staged("install --prefix /usr");
    staged("add desk /dev/ttyUSB0 --offline").prints("enabled ccid-bridge.service");
    staged("check").prints("1 reader");
    staged("apply").prints("nothing needed a change");
    assert!(read(format!("{root}/var/lib/site/config.toml")).ends_with("daemon = true\n"));
    assert!(read(format!("{root}{READER_CONF}")).contains(&format!("LIBPATH      {LIBRARY}\n")));
    assert!(exists(format!(
        "{root}/etc/systemd/system/multi-user.target.wants/ccid-bridge.service"
    )));
    let copy = read(format!("{root}/var/lib/ccid-bridge/applied.toml"));
    assert!(copy.contains(&format!("copy of {CONFIG} in force")));
    assert!(traces() == before && !exists("/var/lib/site"));
    staged("remove desk");
    staged("uninstall");
    assert_eq!(
        shell("cd '/run/an image'; find . -name '*ccid?bridge*' -o -name '*.toml'"),
        "./etc/ccid-bridge\n"
    );
    bridge_with("install --prefix", &["/opt/a b"]).exits(2);
}

fn the_folders_are_those_that_pcscd_was_built_with() {
    for (root, key) in [("/run/a", "configdir"), ("/run/b", "serialconfdir")] {
        pretend_pcscd(&format!(
            "pcsc-lite version 2.0.3\nEnabled features: usbdropdir=/usr/lib64/pcsc {key}=/etc/readers"
        ));
        bridge(&format!("install --root {root}")).exits(0);
        bridge(&format!("add a /dev/a --offline --root {root}")).exits(0);
        assert!(exists(format!(
            "{root}/usr/lib64/pcsc/serial/libccid_bridge.so"
        )));
        assert!(
            read(format!("{root}/etc/readers/ccid-bridge")).contains(" /usr/lib64/pcsc/serial/")
        );
    }
}

fn every_command_has_a_manual_page_and_completions() {
    bridge("install").exits(0);
    let help = bridge("--help").stdout;
    let lines = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = lines
        .take_while(|line| !line.is_empty())
        .filter(|line| !line.starts_with("   "));
    let commands = Vec::from_iter(
        commands
            .filter_map(|it| it.split_whitespace().next())
            .filter(|it| *it != "help"),
    );
    assert!(commands.contains(&"doctor"));
    let completed = run(Command::new("bash").args([
        "-c",
        ". /usr/local/share/bash-completion/completions/ccid-bridge
         COMP_WORDS=(ccid-bridge '') COMP_CWORD=1
         $(complete -p ccid-bridge | grep -o '_ccid[a-z_-]*') ccid-bridge '' ccid-bridge
         printf '%s\\n' \"${COMPREPLY[@]}\"",
    ]));
    for command in commands {
        assert!(
            completed.lines().any(|word| word == command),
            "{command}: {completed}"
        );
        let page = format!("/usr/local/share/man/man1/ccid-bridge-{command}.1");
        let shown = Ran::of(
            Command::new("man")
                .args(["--warnings", "-l", &page])
                .envs([("LC_ALL", "C.UTF-8"), ("MANOPT", "--no-justification")]),
        );
        assert_eq!(
            shown
                .exits(0)
                .prints(&format!("ccid-bridge {command}"))
                .prints("EXIT STATUS")
                .stderr,
            ""
        );
    }
}
