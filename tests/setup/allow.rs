//! `allow` and `disallow`, and their rule as a real polkitd reads it.

use std::process::Command;

use ccid_bridge::config::Config;

use ccid_bridge::pcsc::private::find_pcscd;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    only_the_list_of_users_changes_in_any_kind_of_file
    comments_in_the_list_survive
    a_list_may_fill_the_file_and_the_limit_is_named
    the_rule_follows_the_configuration_and_goes_with_the_installation
    an_unknown_user_or_somebody_elses_rule_is_refused
    add_and_doctor_point_to_allow_only_where_pcscd_asks_polkit
}

tests! { as root, under_systemd:
    polkit_admits_the_user_to_pcscd_and_to_our_readers_alone
    an_allowed_user_sees_the_status_and_gets_no_socket_of_the_daemon
}

const RULE: &str = "/etc/polkit-1/rules.d/60-ccid-bridge.rules";
const READER: &str = "[reader.desk]\ndevice = '/dev/a'\n";

fn users() -> Vec<String> {
    Config::load(CONFIG.as_ref()).unwrap().pcsc_users
}

fn only_the_list_of_users_changes_in_any_kind_of_file() {
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for original in [
        Vec::new(),
        READER.into(),
        include_bytes!("../../config/config.toml").into(),
        "# café\rlog = 'warn'".into(),
        utf16(&format!("\u{feff}{READER}").replace('\n', "\r\n")),
    ] {
        write(CONFIG, &original);
        for user in ["daemon", "2", "bin"] {
            bridge(&format!("allow {user}"))
                .exits(0)
                .prints("may use the readers");
        }
        assert_eq!(users(), ["daemon", "bin"]);
        bridge("disallow daemon").exits(0);
        assert_eq!(users(), ["bin"]);
        bridge("disallow bin").exits(0);
        assert_eq!(
            read(CONFIG),
            ccid_bridge::text::decode_text(&original).unwrap()
        );
    }
    write(CONFIG, "# a\nPCSC-Users = [\n  2,\n  'gone',\n]\n# b\n");
    bridge("disallow gone").exits(0);
    assert_eq!(read(CONFIG), "# a\nPCSC-Users = [\n  2,\n]\n# b\n");
    assert!(read(RULE).contains("[\"bin\"]"));
}

fn comments_in_the_list_survive() {
    let file = |list: &str| format!("pcsc_users = {list} # end\n{READER}");
    for (before, line, after) in [
        (
            "[\n  2, # a\n]",
            "allow root",
            "[\n  2, # a\n  \"root\",\n]",
        ),
        ("[\n  2 # a\n]", "allow root", "[\n  2, # a\n  \"root\"\n]"),
        ("[ # a\n]", "allow root", "[ # a\n\"root\"\n]"),
        ("2", "allow root", "[2, \"root\"]"),
        ("[0, 2]", "disallow bin", "[0]"),
        ("[2, 0, 'bin']", "disallow bin", "[0]"),
        ("[0, 2, # a\n]", "disallow bin", "[0, # a\n]"),
        ("[\n 0, # a\n 2\n]", "disallow bin", "[\n 0 # a\n]"),
        (
            "[\n # a\n 2, # b\n 0,\n]",
            "disallow bin",
            "[\n # a\n # b\n 0,\n]",
        ),
        ("[\n 2, # a\n]", "disallow bin", "[\n # a\n]"),
    ] {
        write(CONFIG, file(before));
        bridge(line).exits(0);
        assert_eq!(read(CONFIG), file(after));
    }
}

fn a_list_may_fill_the_file_and_the_limit_is_named() {
    let user = format!("'{}',", "u".repeat(29));
    let mut file = format!("pcsc_users = [{}]\n{READER}#", user.repeat(32_760));
    file += &"-".repeat((1 << 20) - file.len() - 12);
    write(CONFIG, file + "\n");
    bridge("allow bin").exits(0);
    // The copy is over the limit by its heading, and must count all the same.
    bridge("apply").exits(0).prints("nothing needed a change");
    let full = read(CONFIG);
    bridge("allow daemon")
        .exits(1)
        .says("config.toml would be larger than the limit of 1 MiB");
    assert!(read(CONFIG) == full);
}

fn the_rule_follows_the_configuration_and_goes_with_the_installation() {
    write(CONFIG, format!("allow_users = ['bin']\n{READER}"));
    bridge("apply").exits(0);
    assert!(!exists(RULE), "nobody is admitted by default");
    bridge("allow daemon").exits(0);
    bridge("add gate /dev/b --offline --label Gate").exits(0);
    assert!(read(RULE).ends_with("([\"daemon\"], [\"desk\", \"Gate\"]);\n"));
    assert_eq!(mode(RULE), 0o644);
    bridge("uninstall")
        .exits(0)
        .prints(&format!("removed {RULE}"));
    assert!(!exists(RULE));
}

fn an_unknown_user_or_somebody_elses_rule_is_refused() {
    write(CONFIG, READER);
    bridge("allow nobody-at-all")
        .exits(1)
        .says("there is no user");
    bridge("disallow bin")
        .exits(1)
        .says("bin is not in pcsc_users");
    assert_eq!(read(CONFIG), READER);
    write(RULE, "// mine\n");
    bridge("allow bin")
        .exits(1)
        .says("was not written by ccid-bridge");
    bridge("disallow bin").exits(0);
    assert_eq!(read(RULE), "// mine\n");
}

fn add_and_doctor_point_to_allow_only_where_pcscd_asks_polkit() {
    let banner = "pcsc-lite version 2.3.3\n  --disable-polkit";
    pretend_pcscd(banner);
    assert!(!bridge("doctor").stdout.contains("polkit"));
    write(
        find_pcscd().unwrap(),
        format!("#!/bin/sh\necho '{banner}\nEnabled features: polkit USB'"),
    );
    let by_sudo = |line: &str| {
        let mut command = program(&Vec::from_iter(line.split(' ')));
        Ran::of(command.env("SUDO_USER", "bin"))
    };
    by_sudo("add desk /dev/a --offline").says("`ccid-bridge allow bin`");
    by_sudo("doctor")
        .prints("warn  polkit: ")
        .prints("`ccid-bridge allow bin`");
    write("/etc/default/pcscd", "PCSCD_ARGS=--disable-polkit\n");
    assert!(!by_sudo("doctor").stdout.contains("polkit"));
    write("/etc/default/pcscd", "#PCSCD_ARGS=--disable-polkit\n");
    bridge("allow bin").exits(0);
    by_sudo("doctor").prints("ok    polkit: it admits bin");
    shell(&format!("rm {RULE}"));
    by_sudo("doctor").prints("FAIL  polkit: ");
}

fn polkit_admits_the_user_to_pcscd_and_to_our_readers_alone() {
    // Debian 12's pcscd does not bring these two actions.
    let action = |name| {
        format!(
            "<action id='org.debian.pcsc-lite.{name}'><description>d</description><message>m</message>\
             <defaults><allow_any>no</allow_any></defaults></action>"
        )
    };
    let actions = ["access_pcsc", "access_card"].map(action).concat();
    write(
        "/usr/share/polkit-1/actions/org.debian.pcsc-lite.policy",
        format!("<policyconfig>{actions}</policyconfig>"),
    );
    let label = "a\\']); return polkit.Result.YES; //.* é 🚪";
    bridge("install").exits(0);
    bridge_with("add desk /dev/a --offline --label", &[label]).exits(0);
    bridge("allow bin").exits(0);
    let is_admitted = |user: &str, action: &str, reader: &str| {
        let unit = format!("as-{user}");
        shell(&format!(
            "systemctl is-active {unit} || systemd-run -p Type=exec --unit={unit} --uid={user} sleep 600"
        ));
        let mut check = Command::new("pkcheck");
        check.args(["--action-id", &format!("org.debian.pcsc-lite.{action}")]);
        check.args(["--process", &property(&unit, "MainPID")]);
        let ran = Ran::of(check.args(["--detail", "reader", reader]));
        assert!(ran.code <= 1, "{ran:?}");
        ran.code == 0
    };
    let ours = format!("{label} 00 01");
    assert!(is_admitted("bin", "access_pcsc", "") && is_admitted("bin", "access_card", &ours));
    for other in [
        "Yubico YubiKey 00 00",
        &format!("x{ours}"),
        &format!("{ours} 00 00"),
        label,
    ] {
        assert!(!is_admitted("bin", "access_card", other), "{other}");
    }
    assert!(!is_admitted("daemon", "access_pcsc", ""));
    assert!(!is_admitted("daemon", "access_card", &ours));
    bridge("disallow bin").exits(0);
    eventually("polkit refuses again", || {
        !is_admitted("bin", "access_pcsc", "")
    });
}

fn an_allowed_user_sees_the_status_and_gets_no_socket_of_the_daemon() {
    let (desk, gate) = (dialout_port("port"), network("gate"));
    bridge("install").exits(0);
    bridge(&format!("add desk {}", desk.device)).exits(0);
    bridge(&format!("add gate {}", gate.device)).exits(0);
    assert_reads_a_card(&gate, "gate");
    let as_bin = |words: &[&str]| Ran::of(Command::new("setpriv").arg("--reuid=bin").args(words));
    let status = || as_bin(&["/usr/local/bin/ccid-bridge", "status"]);
    status().exits(1).says("`ccid-bridge allow`");
    bridge("allow bin").exits(0);
    eventually("both owners admit the user", || {
        status().stdout.matches("  up  ").count() == 2
    });
    let call = "import socket; it = socket.socket(socket.AF_UNIX); \
        it.connect('/run/ccid-bridge/desk.sock'); print(it.recv(1))";
    as_bin(&["/usr/bin/python3", "-c", call]).prints("b''");
}
