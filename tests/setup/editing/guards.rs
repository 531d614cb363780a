//! What `check` fails on, and what the commands that edit refuse.

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    set_unseals_only_with_force
    a_removed_reader_comes_back_unsealed_only_with_force
    a_key_that_was_left_behind_shows_that_a_reader_was_sealed
    an_edit_may_not_stop_a_reader_from_working
    a_dead_reader_fails_check_and_holds_up_no_other
    one_mistake_can_be_mended_while_another_stays
    the_readers_that_do_not_fit_are_named
    equal_labels_are_pointed_out
    a_long_list_of_unknown_users_is_cut_short
}

const PLAIN: &str = "[reader.plain]\ndevice = '/dev/plain'\n";

fn sealed() -> String {
    write("/etc/gate.key", KEY);
    set_mode("/etc/gate.key", 0o400);
    "[reader.gate]\ndevice = '/dev/gate'\nserial_number = 'A1'\nkey_file = '/etc/gate.key'\n".into()
}

#[track_caller]
fn assert_refused(line: &str, reason: &str) {
    let before = read(CONFIG);
    bridge(line).exits(1).says(reason);
    assert_eq!(read(CONFIG), before);
}

fn set_unseals_only_with_force() {
    for (table, settings) in [
        (sealed(), "key_file="),
        (sealed(), "slots=2 KEY-FILE="),
        (sealed() + "enabled = false\n", "key_file="),
        (sealed() + "bawd = 1\n", "key_file="),
        (sealed().replace("key_file", "keyfile"), "keyfile="),
    ] {
        write(CONFIG, table);
        assert_refused(&format!("set gate {settings}"), "use --force to unseal it");
        bridge(&format!("set gate {settings} --force"));
        assert!(!read(CONFIG).contains("gate.key"), "{settings}");
    }
}

fn a_removed_reader_comes_back_unsealed_only_with_force() {
    write(CONFIG, sealed() + PLAIN);
    bridge("remove gate").exits(0);
    for line in [
        "add gate /dev/other --offline",
        "add other /dev/gate --offline",
        "add other /dev/other --offline --set serial_number=A1",
        "set plain device=/dev/gate",
    ] {
        assert_refused(line, "reader gate was sealed when it was removed");
    }
    bridge("set plain baud=9600").exits(0);
    bridge("add gate /dev/gate --offline --set key_file=/etc/gate.key").exits(0);
    assert!(!read(CONFIG).contains('#'));
    bridge("remove gate").exits(0);
    bridge("add gate /dev/gate --offline --force").exits(0);
    assert!(!read(CONFIG).contains('#'));

    // The table that would go with `plain` holds what seals `gate`.
    write(
        CONFIG,
        PLAIN.to_owned() + &sealed().replace("key_file", "[reader.plain.x]\nkey_file"),
    );
    assert_refused("remove plain", "inside it");
}

fn a_key_that_was_left_behind_shows_that_a_reader_was_sealed() {
    write(CONFIG, "");
    write("/etc/ccid-bridge/keys/gate.key", KEY);
    assert_refused("add gate /dev/gate --offline", "has had the key");
}

fn an_edit_may_not_stop_a_reader_from_working() {
    write(CONFIG, sealed());
    assert_refused("set gate key_file=/etc/gaet.key", "cannot use the key file");
    bridge("set gate key_file=/etc/later.key enabled=false").exits(0);
    assert_refused("enable gate", "cannot use the key file");
    bridge("set gate enabled= --force")
        .exits(0)
        .says("cannot use the key file");
}

fn a_dead_reader_fails_check_and_holds_up_no_other() {
    write(CONFIG, sealed().replace("gate.key", "lost.key") + PLAIN);
    let finding = "cannot use the key file /etc/lost.key";
    assert_eq!(bridge("check").exits(1).says(finding).stdout, "");
    bridge("check --only-mistakes").exits(0);
    assert!(!bridge("check --help").stdout.contains("only-mistakes"));
    for line in [
        "apply",
        "set plain baud=9600",
        "disable plain",
        "add new /dev/new --offline",
        "remove plain",
        "allow bin",
    ] {
        bridge(line).exits(0).says(finding);
    }
    bridge("disable gate").exits(0);
    bridge("check").exits(0);
}

fn one_mistake_can_be_mended_while_another_stays() {
    write(CONFIG, format!("{PLAIN}bawd = 1\n{}bawd = 2\n", sealed()));
    bridge("set plain bawd=")
        .exits(1)
        .says("the edit is saved")
        .says("reader gate: unknown key");
    bridge("set gate bawd=").exits(0);
    assert_eq!(read(CONFIG), PLAIN.to_owned() + &sealed());
}

fn the_readers_that_do_not_fit_are_named() {
    let table =
        |(name, slots)| format!("[reader.{name}]\ndevice = '/dev/{name}'\nslots = {slots}\n");
    write(
        CONFIG,
        [("a", 13), ("b", 4), ("c", 2), ("d", 2)]
            .map(table)
            .concat(),
    );
    pretend_pcscd("pcsc-lite version 1.9.9.");
    let ran = bridge("check")
        .exits(1)
        .says("leaves out reader b,")
        .says("leaves out reader d,");
    assert_eq!(ran.stderr.matches("leaves out").count(), 2);
    bridge("remove d --no-apply").exits(0);
    assert_eq!(bridge("set b slots=1 --no-apply").exits(0).stderr, "");
    assert_eq!(bridge("check").exits(0).stderr, "");
}

fn equal_labels_are_pointed_out() {
    write(
        CONFIG,
        format!("{PLAIN}[reader.b]\ndevice = '/dev/b'\nlabel = 'plain'\n"),
    );
    bridge("check")
        .exits(0)
        .says("readers plain and b are both called \"plain\"");
}

fn a_long_list_of_unknown_users_is_cut_short() {
    let names: String = (0..5000)
        .map(|number| format!("'root', 'gone{}', ", number / 2))
        .collect();
    write(CONFIG, format!("pcsc_users = [{names}]\n"));
    let ran = bridge("check").exits(0).says("there is no user gone19;");
    assert_eq!(ran.stderr.lines().count(), 20);
}
