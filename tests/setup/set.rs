//! `set`, `disable`, `enable` and `remove --no-restart`.

use crate::common::*;
use crate::machine::*;
use crate::site::*;

tests! { on_a_machine:
    a_label_serves_for_a_name_unless_two_readers_have_it
    a_key_is_changed_added_and_taken_out_however_the_table_is_written
    what_the_user_says_is_recorded_even_if_it_is_the_default
    a_bad_setting_is_named_and_changes_nothing
    a_mistake_can_be_mended
    nothing_to_change_is_no_failure_and_writes_nothing
    a_staged_root_and_another_file_leave_the_machine_alone
    a_disabled_reader_is_an_empty_slot_that_others_may_probe
    a_reader_that_starts_disabled_is_listed_and_can_be_enabled
    a_reader_that_is_removed_without_a_restart_is_an_empty_slot
}

#[track_caller]
fn assert_sets(before: &str, settings: &str, after: &str) {
    write(CONFIG, before);
    bridge(&format!("set a {settings} --no-apply")).exits(0);
    assert_eq!(read(CONFIG), after);
}

fn a_key_is_changed_added_and_taken_out_however_the_table_is_written() {
    let settings = "device=/dev/new slots=2 baud=";
    assert_sets(
        "[reader.a] # gate\n  Device\u{a0}=  '/dev/a' # east\n  baud = 9600\n  daemon = True # why\n\n# b\n[reader.b]\ndevice = '/dev/b'\nbaud = 9600",
        settings,
        "[reader.a] # gate\n  Device =  \"/dev/new\" # east\n  daemon = true # why\n  slots = 2\n\n# b\n[reader.b]\ndevice = '/dev/b'\nbaud = 9600",
    );
    // Dotted keys are gathered by reader, in the order in which the readers were first named.
    assert_sets(
        "reader.a.baud = 9600\nreader.b.device = '/dev/b'\nreader.a.device = '/dev/a'",
        settings,
        "reader.a.device = \"/dev/new\"\nreader.a.slots = 2\nreader.b.device = '/dev/b'",
    );
    for table in [
        "baud = 9600, device = '/dev/a'",
        "device = '/dev/a', baud = 9600",
    ] {
        assert_sets(
            &format!("reader = {{ a = {{ {table} }}, b = {{ device = '/dev/b' }} }}\n"),
            settings,
            "reader = { a = { device = \"/dev/new\", slots = 2 }, b = { device = '/dev/b' } }\n",
        );
    }
    assert_sets(
        "reader.a = { device = '/dev/a', baud = 9600 }\n",
        "baud=",
        "reader.a = { device = '/dev/a' }\n",
    );
    assert_sets(
        "[reader.a]\ndevice = '/dev/a'\nlabel = '''\nbaud = 1\n'''\n",
        "baud=9600 LABEL=0123",
        "[reader.a]\ndevice = '/dev/a'\nlabel = \"0123\"\nbaud = 9600\n",
    );
}

fn what_the_user_says_is_recorded_even_if_it_is_the_default() {
    write(CONFIG, "[reader.a]\ndevice = '/dev/a'\n");
    bridge("set a framing=binary").exits(0);
    bridge("set a device=tcp://localhost --offline label=123 baud=09600").exits(0);
    let rest = "framing = \"binary\"\nlabel = \"123\"\nbaud = \"09600\"\n";
    assert_eq!(
        read(CONFIG),
        format!("[reader.a]\ndevice = \"tcp://localhost\"\n{rest}")
    );
}

const TWO: &str = "[reader.a]\ndevice = '/dev/a'\n[reader.b]\ndevice = '/dev/b'\n";

fn a_bad_setting_is_named_and_changes_nothing() {
    bridge("set a baud=9600").exits(1).says("cannot read");
    write(CONFIG, TWO);
    for (line, code, message) in [
        ("set a", 2, "KEY=VALUE"),
        ("set a baud", 2, "write KEY=VALUE"),
        ("set c baud=9600", 1, "there is no reader c, only a, b"),
        ("disable c", 1, "there is no reader c, only a, b"),
        ("set a slots=2 bawd=9600", 1, "did you mean \"baud\""),
        ("set a bawd=", 1, "did you mean \"baud\""),
        ("set a log=debug", 1, "unknown key \"log\""),
        ("set a baud=fast", 1, "use a whole number"),
        ("set a device=", 1, "it has no device"),
        ("set a device=/dev/b", 1, "already uses /dev/b"),
        ("set a rs485=true", 1, "RS-485 is half duplex"),
        (&format!("set a key_file={KEY}"), 1, "what may be a key"),
    ] {
        assert!(!bridge(line).exits(code).says(message).stderr.contains(KEY));
        assert_eq!((read(CONFIG), exists(READER_CONF)), (TWO.into(), false));
    }
}

fn a_mistake_can_be_mended() {
    let a = "[reader.a]\ndevice = '/dev/a'\n";
    assert_sets(
        &format!("{a}bawd = 9600\n"),
        "bawd= baud=9600",
        &format!("{a}baud = 9600\n"),
    );
    assert_sets(&format!("{a}baud = 1\n"), "baud=", a);
    assert_sets(
        "[reader.a]\n",
        "device=/dev/a",
        "[reader.a]\ndevice = \"/dev/a\"\n",
    );
}

fn nothing_to_change_is_no_failure_and_writes_nothing() {
    write(CONFIG, TWO);
    bridge("disable b").exits(0);
    let changed = || shell(&format!("stat -c %z {CONFIG} {READER_CONF}"));
    let before = changed();
    for line in [
        "enable a",
        "disable b",
        "set a baud=",
        "set a device=/dev/a",
    ] {
        bridge(line).exits(0).prints("is so already");
    }
    assert_eq!(changed(), before);
}

fn a_staged_root_and_another_file_leave_the_machine_alone() {
    let gate = serial("gate");
    let site = Site::start(&gate.table());
    let (card, config) = (site.card_on(&gate), read(CONFIG));
    let staged = format!("/run/root{CONFIG}");
    write(&staged, &config);
    write(format!("/run/root{LIBRARY}"), "");
    for option in ["--root /run/root".into(), format!("--config {staged}")] {
        bridge(&format!("disable gate {option}")).exits(0);
        assert!(read(&staged).ends_with("enabled = false\n"));
        bridge(&format!("enable gate {option}")).exits(0);
        bridge(&format!("set gate duplex=half {option}")).exits(0);
    }
    assert!(exists(format!("/run/root{READER_CONF}")));
    bridge(&format!("apply --config {staged}"))
        .exits(1)
        .says("pcscd reads /etc/ccid-bridge/config.toml, so nothing was changed");
    assert_eq!(read(CONFIG), config);
    card.assert_echoes(1);
}

fn a_disabled_reader_is_an_empty_slot_that_others_may_probe() {
    for mode in MODES {
        let (gate, site) = Site::with_gate(mode, Link::binary());
        let (card, names) = (site.card_on(&gate), reader_names());
        let probe = || bridge(&format!("probe {}", gate.device));
        probe().exits(1).says("is in service");
        assert_eq!(bridge("disable gate").exits(0).stderr, "");
        assert_eq!((gate.stats().mode, gate.is_powered(0)), (None, false));
        probe().exits(0);
        card.assert_removed();
        site.gate.await_empty();
        assert!(
            site.gate
                .connect_direct()
                .escape(1, &hex("58 20 80"))
                .is_err()
        );
        assert_eq!(reader_names(), names);

        let status = status_of("gate");
        assert_eq!(status["link"], "disabled");
        assert!(status["last_error"].is_null() && status["last_error_cause"].is_null());
        let metrics = bridge("status --prometheus").exits(0).stdout;
        let of_gate = Vec::from_iter(metrics.lines().filter(|it| it.contains("\"gate\"}")));
        assert_eq!(of_gate, ["ccid_bridge_enabled{reader=\"gate\"} 0"]);
        assert!(metrics.contains("ccid_bridge_enabled{reader=\"in-daemon\"} 1"));
        bridge("doctor")
            .exits(0)
            .prints("ok    gate: it is disabled");

        assert_eq!(bridge("enable gate").exits(0).stderr, "");
        site.card_on(&gate).assert_echoes(1);
        site.assert_undisturbed();
    }
}

fn a_reader_that_starts_disabled_is_listed_and_can_be_enabled() {
    for mode in MODES {
        let gate = Setup {
            mode,
            link: Link::tcp(),
        }
        .coupler("gate");
        let spare = "enabled = false\nslots = 2\nkey_file = '/no/key/yet'\n";
        let site = Site::start(&(gate.table() + spare));
        assert_eq!(reader_names()[2..], ["gate 02 00", "gate 02 01"]);
        bridge("doctor").exits(0);
        assert_eq!(gate.stats().connections, 0);
        assert_eq!(
            bridge("set gate key_file= enabled= --force")
                .exits(0)
                .stderr,
            ""
        );
        site.card_on(&gate).assert_echoes(1);
        site.assert_undisturbed();
    }
}

fn a_reader_that_is_removed_without_a_restart_is_an_empty_slot() {
    for mode in MODES {
        let (gate, site) = Site::with_gate(mode, Link::binary());
        let card = site.card_on(&gate);
        let waiting = "drop gate from pcscd's list, at pcscd's next start";
        let ran = bridge("remove gate --no-restart").exits(0).says(waiting);
        assert!(!ran.stderr.contains("restart pcscd"), "{ran:?}");
        assert_eq!(gate.stats().mode, None);
        card.assert_removed();
        site.gate.await_empty();
        bridge("status").exits(0).prints(waiting);
        site.assert_undisturbed();
        drop(site);
        let _pcscd = start_pcscd();
        assert_eq!(reader_names(), ["in-pcscd 00 00", "in-daemon 01 00"]);
        assert!(!bridge("status").stdout.contains("waiting"));
    }
}

fn a_label_serves_for_a_name_unless_two_readers_have_it() {
    let table =
        |name, label| format!("[reader.{name}]\ndevice = '/dev/{name}'\nlabel = '{label}'\n");
    write(
        CONFIG,
        table("a", "North") + &table("b", "Twin") + &table("c", "Twin"),
    );
    bridge("set north baud=9600")
        .exits(0)
        .prints("set baud of a");
    bridge("disable North").exits(0).prints("set enabled of a");
    bridge("remove twin").exits(1).says("name one of b, c");
    bridge("remove North").exits(0).prints("removed a");
    bridge("remove North")
        .exits(1)
        .says("there is no reader North");
}
