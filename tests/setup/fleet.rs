//! What `apply` restarts, foretells and leaves waiting, under a real systemd.

use serde_json::{Value, json};

use crate::common::*;
use crate::machine::*;

tests! { as root, under_systemd:
    what_changes_nothing_restarts_nothing
    a_dry_run_foretells_what_apply_then_does
    a_dry_run_foretells_a_file_that_is_not_installed_yet
    without_a_restart_the_rest_is_done_and_what_waits_is_named
    a_new_library_or_a_mended_table_costs_one_restart
    a_label_costs_a_restart_only_if_pcscd_lists_another
    a_reader_past_pcscds_limit_costs_no_further_restart
    the_first_reader_moves_into_the_daemon_and_the_last_out_of_it
    a_moved_runtime_dir_reopens_only_the_daemons_readers
}

/// `desk` is the daemon's, and `gate` is pcscd's. Both have a card.
fn start() -> [Coupler; 2] {
    let (desk, gate) = (dialout_port("desk"), network("gate"));
    bridge("install").exits(0);
    write(
        CONFIG,
        desk.table().replace("daemon = false", "daemon = true") + &gate.table(),
    );
    bridge("apply").exits(0);
    assert_reads_a_card(&desk, "desk");
    assert_reads_a_card(&gate, "gate");
    let_the_clock_tick();
    [desk, gate]
}

fn pids() -> [String; 2] {
    ["ccid-bridge", "pcscd"].map(|unit| property(unit, "MainPID"))
}

fn edit(from: &str, to: &str) {
    write(CONFIG, read(CONFIG).replacen(from, to, 1));
}

#[track_caller]
fn assert_nothing_changes() {
    let nothing = json!({"changed": false, "changes": [], "waiting": []});
    assert_eq!(bridge("apply --json").exits(0).json(), nothing);
}

fn summary(changes: &Value) -> Vec<String> {
    let line = |it: &Value| {
        format!(
            "{}: {}",
            it["interrupts"].as_str().unwrap(),
            it["what"].as_str().unwrap()
        )
    };
    changes.as_array().unwrap().iter().map(line).collect()
}

fn what_changes_nothing_restarts_nothing() {
    let _couplers = start();
    let (before, cards) = (
        pids(),
        ["desk", "gate"].map(|it| Client::new(it, 0).connect()),
    );
    assert_nothing_changes();
    let config = read(CONFIG);
    let (desk, gate) = config.split_at(config.find("[reader.gate]").unwrap());
    let defaults = "baud = 38400\nescapes = 'safe'\nenabled = true\ncommand_timeout_s = 120\n";
    let head = "log = 'INFO'\nallow_users = []\nruntime_dir = '/run/ccid-bridge'\n";
    write(
        CONFIG,
        format!("{head}{gate}{defaults}label = 'gate'\n{desk}{defaults}"),
    );
    assert_nothing_changes();
    // This would matter with another coupler, so the copy has to record it.
    write(CONFIG, read(CONFIG) + "slots = 1\n");
    let applied = bridge("apply").exits(0).stdout;
    assert_eq!(applied, "wrote /var/lib/ccid-bridge/applied.toml\n");
    shell(&format!("chmod 755 {LIBRARY}; chmod 644 {READER_CONF}"));
    assert_nothing_changes();
    // As a package manager replaces it.
    shell(&format!(
        "cp {LIBRARY} {LIBRARY}.new; mv {LIBRARY}.new {LIBRARY}"
    ));
    assert_eq!(bridge("install").exits(0).stdout, "");
    bridge("apply").exits(0).prints("nothing needed a change");
    bridge("doctor").exits(0);
    assert_eq!(pids(), before);
    cards.iter().for_each(|card| card.assert_echoes(1));
}

fn a_dry_run_foretells_what_apply_then_does() {
    let [desk, _gate] = start();
    let (before, card) = (pids(), Client::new("desk", 0).connect());
    edit(
        "duplex = \"full\"",
        "duplex = 'half'\ncommand_timeout_s = 9",
    );
    write(CONFIG, read(CONFIG) + "escapes = 'none'\n");
    let text = bridge("apply --dry-run").exits(0).stdout;
    assert_eq!(
        text,
        "would write /var/lib/ccid-bridge/applied.toml\n\
         would change command_timeout_s, duplex of desk, which interrupts that reader\nwould change escapes of gate\n"
    );
    let foretold = bridge("apply --dry-run --json").exits(0).json();
    let change = json!({"what": "change escapes of gate", "reader": "gate", "keys": ["escapes"], "interrupts": "nothing"});
    assert_eq!(
        (&foretold["changed"], &foretold["changes"][2]),
        (&true.into(), &change)
    );
    card.assert_echoes(1);
    assert_eq!(bridge("apply --json").exits(0).json(), foretold);
    assert_eq!((pids(), desk.stats().mode), (before.clone(), Some("half")));

    write(
        CONFIG,
        format!("pcsc_users = ['bin']\n{}label = 'east'\n", read(CONFIG)),
    );
    let files = || shell("find /etc -maxdepth 3 -printf '%p %C@\\n'");
    let (untouched, foretold) = (files(), bridge("apply --dry-run --json").exits(0).json());
    assert_eq!((files(), pids()), (untouched, before));
    assert_eq!(
        summary(&foretold["changes"]),
        [
            "nothing: write /etc/polkit-1/rules.d/60-ccid-bridge.rules",
            "nothing: write /etc/reader.conf.d/ccid-bridge",
            "nothing: write /var/lib/ccid-bridge/applied.toml",
            "pcscd: restart pcscd.service",
            "nothing: change pcsc_users",
            "pcscd: change label of gate",
        ]
    );
    assert_eq!(bridge("apply --json").exits(0).json(), foretold);
    assert_eq!(reader_names(), ["desk 00 00", "east 01 00"]);
    assert_nothing_changes();
}

fn a_dry_run_foretells_a_file_that_is_not_installed_yet() {
    let _couplers = start();
    let installed = read(CONFIG);
    write("/root/new.toml", &installed);
    set_mode("/root/new.toml", 0o600);
    bridge("apply --dry-run --config /root/new.toml")
        .exits(0)
        .prints("nothing needed a change");

    let new = installed.replacen("duplex = \"full\"", "duplex = 'half'", 1) + "label = 'east'\n";
    write("/root/new.toml", &new);
    let before = pids();
    let foretold = bridge("apply --dry-run --json --config /root/new.toml").exits(0);
    assert_eq!(foretold.stderr, "");
    assert_eq!(
        summary(&foretold.json()["changes"]),
        [
            "nothing: write /etc/reader.conf.d/ccid-bridge",
            "nothing: write /var/lib/ccid-bridge/applied.toml",
            "pcscd: restart pcscd.service",
            "reader: change duplex of desk",
            "pcscd: change label of gate",
        ]
    );
    assert_eq!(pids(), before);
    assert_nothing_changes();
    write(CONFIG, new);
    assert_eq!(bridge("apply --json").exits(0).json(), foretold.json());
}

fn without_a_restart_the_rest_is_done_and_what_waits_is_named() {
    let [desk, _gate] = start();
    let (before, card) = (pids(), Client::new("gate", 0).connect());
    edit("duplex = \"full\"", "duplex = 'half'\nslots = 2");
    write(
        CONFIG,
        read(CONFIG) + "label = 'east'\n[reader.new]\ndevice = '/dev/ttyNew'\n",
    );
    let foretold = bridge("apply --no-restart --dry-run --json")
        .exits(0)
        .json();
    let applied = bridge("apply --no-restart --json").exits(0).json();
    let waiting = [
        "pcscd: change slots of desk",
        "pcscd: change label of gate",
        "pcscd: list new in pcscd",
    ];
    assert_eq!(summary(&applied["waiting"]), waiting);
    assert_eq!((&applied, desk.stats().mode), (&foretold, Some("half")));
    let again = bridge("apply --no-restart --json").exits(0).json();
    assert_eq!(
        (&again["changed"], &again["waiting"]),
        (&false.into(), &applied["waiting"])
    );

    assert_eq!(
        bridge("status --json").exits(0).json()["waiting"],
        applied["waiting"]
    );
    assert_eq!(
        summary(&bridge("status --json gate").json()["waiting"]),
        waiting[1..2]
    );
    bridge("status").prints("  change label of gate, at pcscd's next start\n");
    bridge("doctor")
        .exits(1)
        .prints("desk: still waiting: change slots of desk");
    // An edit restarts pcscd only for the reader that it is about.
    bridge("allow bin").exits(0).says("still waiting");
    card.assert_echoes(1);
    bridge("disable new")
        .exits(0)
        .prints("restarted pcscd.service");
    assert_ne!(pids()[1], before[1]);
    assert!(card.send(&marked(1)).is_err());
    assert_nothing_changes();
}

fn a_new_library_or_a_mended_table_costs_one_restart() {
    let [_desk, gate] = start();
    // The first note of the kind "GNU", 3, is the build's id.
    let mut library = std::fs::read(LIBRARY).unwrap();
    let at = library
        .windows(8)
        .position(|it| it == b"\x03\0\0\0GNU\0")
        .unwrap();
    library[at + 8] ^= 1;
    std::fs::remove_file(LIBRARY).unwrap();
    write(LIBRARY, library);
    let before = pids();
    bridge("set gate escapes=none")
        .exits(0)
        .says("still waiting: load the new library");
    assert_eq!(pids(), before);
    bridge("apply").exits(0).prints("restarted pcscd.service");
    assert_nothing_changes();

    edit("escapes", "scapes");
    std::fs::remove_file(COPY).unwrap();
    shell("systemctl restart pcscd");
    assert_eq!(reader_names(), ["desk 00 00"]);
    let_the_clock_tick();
    bridge("set gate scapes=")
        .exits(0)
        .prints("listed gate in pcscd");
    assert_reads_a_card(&gate, "gate");
    assert_nothing_changes();
}

fn a_label_costs_a_restart_only_if_pcscd_lists_another() {
    let _couplers = start();
    let (config, before) = (read(CONFIG), pids());
    write(CONFIG, format!("{config}label = 'east'\n"));
    bridge("apply --no-restart").exits(0);
    write(CONFIG, &config);
    bridge("apply").exits(0);
    assert_nothing_changes();
    assert_eq!(pids(), before);
    // The driver then has the new label, and pcscd the old.
    write(CONFIG, format!("{config}label = 'east'\n"));
    shell("systemctl restart pcscd");
    assert_eq!(reader_names()[1], "gate 01 00");
    let_the_clock_tick();
    bridge("apply").exits(0).prints("restarted pcscd.service");
    assert_eq!(reader_names()[1], "east 01 00");
}

fn a_reader_past_pcscds_limit_costs_no_further_restart() {
    let _couplers = start();
    let limit = ccid_bridge::system::pcscd::Pcscd::find()
        .slot_limit
        .unwrap_or(255);
    let spare = |n| format!("[reader.spare{n}]\ndevice = '/dev/spare{n}'\nenabled = false\n");
    write(
        CONFIG,
        read(CONFIG) + &String::from_iter((2..=limit).map(spare)),
    );
    let left_out = format!("still waiting: list spare{limit} in pcscd");
    bridge("apply")
        .exits(0)
        .prints("restarted pcscd.service")
        .says(&left_out);
    let before = pids();
    let_the_clock_tick();
    edit("duplex = \"full\"", "duplex = 'half'");
    bridge("apply").exits(0).says(&left_out);
    assert_eq!(pids(), before);
}

fn the_first_reader_moves_into_the_daemon_and_the_last_out_of_it() {
    let [desk, _gate] = start();
    let (before, card) = (pids(), Client::new("gate", 0).connect());
    for (daemon, step) in [(false, "stopped"), (true, "started")] {
        let ran = bridge(&format!("set desk daemon={daemon}")).exits(0);
        assert_eq!(
            ran.prints(&format!("{step} ccid-bridge.service")).stderr,
            ""
        );
        assert_eq!(await_link("desk", "up")["errors"], 0);
        assert_reads_a_card(&desk, "desk");
    }
    card.assert_echoes(1);
    assert_eq!(pids()[1], before[1]);
}

fn a_moved_runtime_dir_reopens_only_the_daemons_readers() {
    write(
        "/etc/systemd/system/ccid-bridge.service.d/test.conf",
        "[Service]\nRuntimeDirectory=moved\n",
    );
    let [desk, _gate] = start();
    let (before, card) = (pids(), Client::new("gate", 0).connect());
    write(
        CONFIG,
        format!("runtime_dir = '/run/moved'\n{}", read(CONFIG)),
    );
    bridge("apply")
        .exits(0)
        .prints("changed runtime_dir of desk");
    assert!(exists("/run/moved/desk.sock"));
    assert_reads_a_card(&desk, "desk");
    card.assert_echoes(1);
    assert_eq!(pids()[1], before[1]);
    assert_nothing_changes();
}
