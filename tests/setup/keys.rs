//! Key files: `add --key-file`, `check`, `doctor` and `selftest`. Also who may see a reader.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    an_added_key_is_tried_once_and_installed_for_its_owner_alone
    a_key_in_a_files_place_is_never_repeated
    an_exposed_zero_or_missing_key_is_found
    doctor_names_a_refused_key_without_trying_it
    selftest_calls_sealing_on_a_wire_an_inference
    a_key_file_has_at_most_4_kib
    a_key_stays_roots_until_systemd_names_an_owner_and_outlasts_a_purge
}

tests! { as root, under_systemd:
    a_key_goes_to_whoever_owns_the_link_and_works_in_the_sandbox
    apply_spends_no_attempt_on_a_refused_key_in_the_daemon
    apply_spends_no_attempt_on_a_refused_key_in_pcscd
    other_readers_leave_a_pause_alone_and_another_role_ends_it
}

const INSTALLED: &str = "/etc/ccid-bridge/keys/gate.key";

fn gate() -> Coupler {
    Setup::in_pcscd(Link::sealed_tcp()).coupler("gate")
}

fn add(gate: &Coupler, options: &str) -> Ran {
    bridge(&format!(
        "add gate {} --key-file {} {options}",
        gate.device,
        key_file().display()
    ))
}

fn an_added_key_is_tried_once_and_installed_for_its_owner_alone() {
    let gate = gate();
    write_public("test.key", OTHER_KEY);
    add(&gate, "")
        .exits(1)
        .says("the coupler refuses the key; check key_file")
        .says("nothing was added");
    assert_eq!(
        (gate.stats().refused_keys, exists(INSTALLED), exists(CONFIG)),
        (1, false, false)
    );
    write_public("test.key", format!("0x{}\r\n", KEY.to_lowercase()));
    add(&gate, "--key-role admin")
        .exits(1)
        .says("will not authenticate");
    let ran = add(&gate, "").exits(0).prints("the coupler has this key");
    assert!(!ran.stderr.contains("other users"), "{ran:?}");
    assert_eq!(
        (mode(INSTALLED), read(INSTALLED).trim().to_uppercase()),
        (0o400, KEY.into())
    );
    assert!(read(CONFIG).contains(&format!("\nkey_file = \"{INSTALLED}\"\n")));
    let pcscd = start_pcscd();
    assert_reads_a_card(&gate, "gate");
    bridge("doctor")
        .exits(0)
        .prints("the link is up and sealed");
    drop(pcscd);

    bridge("remove gate").exits(0).prints("kept its key");
    write_public("test.key", OTHER_KEY);
    add(&gate, "--offline")
        .exits(1)
        .says("does not hold this key");
    assert_eq!(read(INSTALLED).trim().to_uppercase(), KEY);
}

fn a_key_in_a_files_place_is_never_repeated() {
    write(
        CONFIG,
        format!(
            "[reader.a]\ndevice = '/dev/a'\nkey_file = '{KEY}'\nkey = '{KEY}'\nkey_role = \"{}\"\n[reader.b]\nkey_file = {KEY}\n",
            &KEY[..30]
        ),
    );
    write_public("test.key", format!("key = {KEY}"));
    for line in [
        "check".into(),
        "doctor".into(),
        "status".into(),
        format!("add gate /dev/b --offline --key-file {KEY}"),
        format!(
            "add gate /dev/b --offline --key-file {}",
            key_file().display()
        ),
        format!("add gate /dev/b --offline --set key_file={KEY}"),
        format!("selftest /dev/b --key-file {KEY}"),
        format!("simulate --key-file {KEY}"),
    ] {
        let ran = bridge(&line);
        let said = ran.stdout + &ran.stderr;
        assert!(
            said.contains("key") && !said.contains(&KEY[..8]),
            "{line}: {said}"
        );
    }
}

fn an_exposed_zero_or_missing_key_is_found() {
    write(
        CONFIG,
        format!("[reader.gate]\ndevice = '/dev/a'\nkey_file = '{INSTALLED}'\n"),
    );
    let assert_found = |finding: &str| {
        bridge("check").says(finding);
        bridge("doctor").prints(finding);
    };
    assert_found("cannot use the key file /etc/ccid-bridge/keys/gate.key: No such file");
    write(INSTALLED, "00".repeat(16));
    set_mode(INSTALLED, 0o604);
    assert_found("is all zeros");
    assert_found("other users can read the key file");
    write(INSTALLED, KEY);
    set_mode(INSTALLED, 0o600);
    assert_eq!(bridge("check").exits(0).stderr, "");
}

fn doctor_names_a_refused_key_without_trying_it() {
    let gate = Setup::in_daemon(Link::sealed_tcp()).coupler("gate");
    write_public("test.key", OTHER_KEY);
    let _services = Services::start(&gate.table());
    await_link("gate", "down");
    let table = bridge("status gate").prints("the coupler refuses the key");
    assert!(!table.stdout.contains("sealed"), "{table:?}");
    let ran = bridge("doctor")
        .exits(1)
        .prints("FAIL  gate: the coupler refuses the key");
    ran.prints("fix: check key_file and key_role, then run `ccid-bridge apply`")
        .prints("`systemctl reload ccid-bridge` to try the same key again");
    assert_eq!(
        (gate.stats().refused_keys, gate.stats().connections),
        (1, 1)
    );
}

fn selftest_calls_sealing_on_a_wire_an_inference() {
    let gate = gate();
    let selftest = format!(
        "selftest {} --no-card --key-file {}",
        gate.device,
        key_file().display()
    );
    let ran = bridge(&selftest)
        .exits(0)
        .prints("ok       sealing: commands and replies are sealed");
    ran.prints("on this link it is our inference")
        .prints("ok       time extensions");
    write_public("test.key", OTHER_KEY);
    bridge(&selftest)
        .exits(1)
        .prints("the coupler refuses the key");
    assert_eq!(gate.stats().refused_keys, 1);
}

fn a_key_file_has_at_most_4_kib() {
    let gate = gate();
    write_public("test.key", format!("{KEY:4097}"));
    add(&gate, "").exits(1).says("the limit of 4 KiB");
    write_public("test.key", format!("{KEY:4096}"));
    add(&gate, "").exits(0);
}

fn a_key_stays_roots_until_systemd_names_an_owner_and_outlasts_a_purge() {
    let (gate, image) = (gate(), folder().join("image"));
    write(image.join("usr/lib/systemd/systemd"), "");
    let in_image = format!("--offline --no-apply --root {}", image.display());
    add(&gate, &in_image).exits(0);
    add(&gate, "--daemon").exits(0);
    bridge("apply").exits(0);
    for key in [image.join(&INSTALLED[1..]), INSTALLED.into()] {
        assert_eq!((key.metadata().unwrap().uid(), mode(key)), (0, 0o400));
    }
    let postrm = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/debian/postrm");
    run(Command::new("sh").args([postrm, "remove"]));
    Ran::of(Command::new("sh").args([postrm, "purge"]))
        .exits(0)
        .says("kept the keys in /etc/ccid-bridge/keys");
    assert!(exists(INSTALLED) && !exists(CONFIG) && !exists(COPY));
}

#[test]
#[ignore = "needs root"]
fn a_stranger_learns_only_that_a_reader_exists_and_pcsc_users_see_no_data() {
    on_a_machine(ask_as_other_users);
}

fn ask_as_other_users() {
    let gate = Setup::in_daemon(Link::sealed_tcp()).coupler("gate");
    let _services = Services::start(&format!("pcsc_users = ['bin']\n{}", gate.table()));
    await_link("gate", "up");
    let program = write_public("program", std::fs::read(PROGRAM).unwrap());
    set_mode(&program, 0o755);
    let bridge_as = |user: &str, line: &str| {
        let mut command = Background::command("setpriv");
        command.args(["--reuid", user]).arg(&program);
        command.args(line.split(' '));
        command
    };
    for line in ["status gate", "trace gate"] {
        let ran = Ran::of(&mut bridge_as("4711", line)).exits(1);
        assert!(!ran.says("not allowed").stdout.contains("SpringCard"));
    }
    Ran::of(&mut bridge_as("bin", "status gate"))
        .exits(0)
        .prints("SpringCard");
    Ran::of(&mut bridge_as("bin", "trace gate --show apdu"))
        .exits(1)
        .says("only root may do that");
    let viewer = Background::spawn("viewer", &mut bridge_as("bin", "trace gate"));
    eventually("it traces", || viewer.log().contains("tracing"));

    // It answers a stranger with one word.
    let ask = r#"import socket; it = socket.socket(socket.AF_UNIX)
it.connect('/run/ccid-bridge/status'); it.send(b'{"status": {"device": "/dev/a"}}\n')
print(it.makefile().read())"#;
    let mut stranger = Command::new("setpriv");
    stranger.args(["--reuid=4711", "/usr/bin/python3", "-c", ask]);
    assert_eq!(run(&mut stranger).trim(), "\"unknown_device\"");
}

fn a_key_goes_to_whoever_owns_the_link_and_works_in_the_sandbox() {
    let gate = gate();
    bridge("install").exits(0);
    add(&gate, "").exits(0);
    let owner = || std::fs::metadata(INSTALLED).unwrap().uid();
    assert_eq!(
        (owner().to_string(), mode(INSTALLED)),
        (shell("id -u ccid-bridge").trim().into(), 0o400)
    );
    assert_eq!(await_link("gate", "up")["sealed"], true);
    assert_reads_a_card(&gate, "gate");

    write(CONFIG, read(CONFIG).replace("\ndaemon = true", ""));
    bridge("apply")
        .exits(0)
        .prints("let only the link's owner read");
    assert_ne!(owner().to_string(), shell("id -u ccid-bridge").trim());
    assert_reads_a_card(&gate, "gate");
    bridge("doctor").exits(0);
}

fn apply_spends_no_attempt_on_a_refused_key_in_the_daemon() {
    apply_spends_no_attempt("--daemon", "systemctl reload ccid-bridge");
}

fn apply_spends_no_attempt_on_a_refused_key_in_pcscd() {
    apply_spends_no_attempt(
        "--no-daemon",
        "rm /run/pcscd/*.pause; systemctl restart pcscd",
    );
}

fn apply_spends_no_attempt(owner: &str, retry: &str) {
    let gate = gate();
    bridge("install").exits(0);
    write_public("test.key", OTHER_KEY);
    add(&gate, &format!("--offline {owner}")).exits(0);
    shell("systemctl start pcscd");
    let assert_refusals = |count| {
        eventually("the key is refused", || {
            gate.stats().refused_keys >= count && bridge("status").stdout.contains("key_refused")
        });
        assert_eq!(gate.stats().refused_keys, count);
    };
    assert_refusals(1);

    let (config, pcscd) = (read(CONFIG), property("pcscd", "MainPID"));
    for round in 0..3 {
        // As configuration management does: the same key in a new file.
        std::fs::remove_file(INSTALLED).unwrap();
        write(INSTALLED, format!("# run {round}\n{OTHER_KEY}"));
        bridge("apply").exits(0);
        assert_refusals(1);
    }
    assert_eq!(property("pcscd", "MainPID"), pcscd);
    // These restart pcscd, keep the link, and replace it.
    for line in ["label = 'east'", "heartbeat_s = 7", "duplex = 'half'"] {
        write(CONFIG, format!("{config}{line}\n"));
        bridge("apply").exits(0);
        assert_refusals(1);
    }

    for line in ["disable gate", "enable gate"] {
        bridge(line).exits(0);
    }
    assert_refusals(1);
    shell("systemctl try-restart ccid-bridge pcscd");
    assert_refusals(1);

    shell(retry);
    assert_refusals(2);
    write(INSTALLED, KEY);
    bridge("apply").exits(0);
    await_link("gate", "up");
    assert_eq!(gate.stats().refused_keys, 2);

    // Once the key works, no pause is left to go on with.
    write(CONFIG, config);
    bridge("apply").exits(0);
    eventually("it connects anew", || gate.stats().authentications > 1);
    assert_reads_a_card(&gate, "gate");
}

fn other_readers_leave_a_pause_alone_and_another_role_ends_it() {
    let gate = gate();
    bridge("install").exits(0);
    write_public("test.key", OTHER_KEY);
    add(&gate, "--offline --daemon").exits(0);
    let await_status = |text| eventually(text, || bridge("status gate").stdout.contains(text));
    await_status("refuses the key");
    let config = read(CONFIG);
    for line in [
        "add other /dev/ttyOther --offline",
        "remove other",
        "allow bin",
    ] {
        bridge(line).exits(0);
        await_status("refuses the key");
    }
    assert_eq!(gate.stats().connections, 1);
    write(CONFIG, config + "key_role = 'admin'\n");
    bridge("apply").exits(0);
    await_status("will not authenticate");
    assert_eq!(gate.stats().connections, 2);
}
