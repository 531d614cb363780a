//! What docs/reference/operation.md says of `status` and the service, where no other test covers it.

use std::collections::BTreeSet;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    the_json_keys_are_the_manuals_and_the_metrics_keep_their_names
    counts_and_the_last_error_last_until_the_owner_restarts
    a_failed_request_counts_as_an_error
    status_sends_nothing_to_a_coupler
    doctor_changes_no_file
    a_reader_is_connecting_until_its_first_attempt_ends
    pcscd_leaves_out_slots_past_its_limit_and_doctor_says_so
}

tests! { as root, under_systemd:
    status_does_not_start_pcscd_and_only_the_daemons_readers_outlast_it
    the_sandbox_hides_home_and_tmp_and_has_one_folder_for_sockets
    a_restart_of_pcscd_ends_every_context
}

/// The words in the first column of the table under a heading.
fn documented(heading: &str) -> BTreeSet<String> {
    let manual = include_str!("../../docs/reference/operation.md");
    let lines = manual.lines().skip_while(|line| *line != heading);
    let table = lines
        .skip_while(|line| !line.starts_with('|'))
        .map_while(|line| line.split('|').nth(1));
    let words = table.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    words.map(String::from).collect()
}

fn keys(object: &Value) -> BTreeSet<String> {
    object.as_object().unwrap().keys().cloned().collect()
}

fn the_json_keys_are_the_manuals_and_the_metrics_keep_their_names() {
    let desk = Setup::in_daemon(Link::binary()).coupler("desk");
    let _services = Services::start(&desk.table());
    await_link("desk", "up");
    let more = "[reader.stopped]\ndevice = '/dev/a'\n[reader.invalid]\n";
    write(CONFIG, desk.table() + more);
    // A reader is invalid only when there is no copy to run.
    std::fs::remove_file(COPY).unwrap();
    for link in ["stopped", "invalid"] {
        assert_eq!(keys(&await_link(link, link)), documented("### JSON"));
    }
    let reader = await_link("desk", "up");
    assert_eq!(keys(&reader), documented("### JSON"));
    let identity = "vendor product firmware serial_number vendor_id product_id slots max_apdu \
        generation capabilities_assumed";
    let identity = BTreeSet::from_iter(identity.split(' ').map(String::from));
    assert_eq!(keys(&reader["identity"]), identity);
    assert_eq!(reader["identity"]["generation"], "classic");

    let metrics = bridge("status --prometheus").exits(0).stdout;
    let names = metrics.lines().filter_map(|line| {
        let rest = line.strip_prefix("# TYPE ccid_bridge_")?;
        Some(rest.split(' ').next()?.to_owned())
    });
    let promised = "enabled up running reader_info card_present link_change_timestamp_seconds \
        last_error_timestamp_seconds tamper battery_ratio pcscd_attached apdus_total errors_total \
        reconnections_total ready not_ready_info last_tap_timestamp_seconds tamper_events_total \
        last_tamper_timestamp_seconds configuration_mistakes status_timestamp_seconds";
    let promised = BTreeSet::from_iter(promised.split(' ').map(String::from));
    assert_eq!(BTreeSet::from_iter(names), promised);
    for sample in metrics.lines().filter(|line| !line.starts_with('#')) {
        let is_of_machine = sample.contains("_mistakes ") || sample.contains("_status_timestamp_");
        assert!(is_of_machine || sample.contains("{reader=\""), "{sample}");
    }
    let info = metrics.lines().find(|it| it.contains("info{reader=\"desk"));
    for label in "owner label device vendor product firmware serial_number".split(' ') {
        assert!(info.unwrap().contains(&format!(",{label}=\"")), "{info:?}");
    }
    let since = &reader["since"];
    for sample in [
        "running{reader=\"desk\"} 1",
        "running{reader=\"stopped\"} 0",
        &format!("link_change_timestamp_seconds{{reader=\"desk\"}} {since}"),
    ] {
        assert!(metrics.contains(sample), "no {sample} in {metrics}");
    }
}

fn counts_and_the_last_error_last_until_the_owner_restarts() {
    let desk = Setup::in_daemon(Link::binary()).coupler("desk");
    let mut services = Services::start(&desk.table());
    assert_reads_a_card(&desk, "desk");
    desk.order("unplug");
    let down = await_link("desk", "down");
    assert_eq!(down["slots"], json!([]));
    assert_eq!(down["identity"]["vendor"], "SpringCard");
    desk.order("on");
    let counts = ["apdus", "errors", "reconnections"];
    let up = await_link("desk", "up");
    assert!(counts.iter().all(|key| up[key].as_u64() > Some(0)), "{up}");
    assert!(up["last_error"].is_string(), "{up}");
    let at = &up["last_error_at"];
    bridge("status --prometheus").prints(&format!(
        "last_error_timestamp_seconds{{reader=\"desk\"}} {at}"
    ));
    services.daemon.take().unwrap().stop(Signal::SIGTERM);
    let _daemon = start_daemon(PROGRAM);
    let up = await_link("desk", "up");
    assert_eq!(counts.map(|key| up[key].as_u64()), [Some(0); 3]);
    assert_eq!(up["last_error"], Value::Null);
}

fn a_failed_request_counts_as_an_error() {
    let desk = serial("desk");
    let _services = Services::start(&desk.table());
    assert_reads_a_card(&desk, "desk");
    let card = Client::new("desk", 0).connect();
    card.send(&[0; 300]).unwrap_err();
    let up = await_link("desk", "up");
    assert_eq!([&up["errors"], &up["reconnections"]], [1, 0]);
}

fn doctor_changes_no_file() {
    let (desk, gate) = (serial("desk"), network("gate"));
    let _services = Services::start(&desk.table());
    // With things that it could mend.
    write(CONFIG, desk.table() + &gate.table());
    set_mode(CONFIG, 0o600);
    let files = || shell("find /etc /usr/lib/pcsc /var/lib -maxdepth 3 -printf '%p %C@\\n'");
    let before = files();
    bridge("doctor").exits(1).prints("does not match");
    assert_eq!(files(), before);
}

fn status_sends_nothing_to_a_coupler() {
    let gate = Setup::in_daemon(Link::binary()).coupler("gate");
    write(CONFIG, gate.table() + "heartbeat_s = 0\n");
    await_link("gate", "stopped");
    assert_eq!(gate.stats().starts, 0);
    let _daemon = start_daemon(PROGRAM);
    await_link("gate", "up");
    let before = gate.stats();
    for format in ["", "--json", "--prometheus"] {
        bridge(&format!("status {format}")).exits(0);
    }
    assert_eq!(gate.stats(), before);
}

fn a_reader_is_connecting_until_its_first_attempt_ends() {
    let gate = Setup::in_daemon(Link::tcp()).coupler("gate");
    gate.order("freeze");
    write(CONFIG, gate.table() + "reply_timeout_ms = 30000\n");
    let _daemon = start_daemon(PROGRAM);
    assert_eq!(await_link("gate", "connecting")["last_error"], Value::Null);
    gate.order("off");
    await_link("gate", "down");
}

fn pcscd_leaves_out_slots_past_its_limit_and_doctor_says_so() {
    let (full, extra) = (network("full"), network("extra"));
    let _services = Services::start(&(full.table() + "slots = 16\n" + &extra.table()));
    let is_listed = reader_names().iter().any(|it| it.starts_with("extra"));
    // From 2.5 on there is no limit.
    let report = bridge("doctor").stdout;
    assert_eq!(
        report.contains("leaves out reader extra"),
        !is_listed,
        "{report}"
    );
}

fn installed(coupler: &Coupler, options: &str) {
    bridge("install").exits(0);
    let (name, device) = (&coupler.name, &coupler.device);
    bridge(&format!("add {name} {device} {options}")).exits(0);
}

fn status_does_not_start_pcscd_and_only_the_daemons_readers_outlast_it() {
    let (gate, door) = (network("gate"), network("door"));
    installed(&gate, "--no-daemon");
    installed(&door, "--daemon");
    assert_reads_a_card(&gate, "gate");
    assert!(property("pcscd", "ExecStart").contains("--auto-exit"));
    shell("systemctl stop pcscd.service");
    await_link("gate", "stopped");
    assert_eq!(await_link("door", "up")["owner"], "daemon");
    // Nor from a container that has only pcscd's socket.
    shell("rm /run/pcscd/ccid-bridge.status");
    Ran::of(Command::new("unshare").args(["--net", PROGRAM, "status"])).exits(1);
    assert_eq!(property("pcscd", "ActiveState"), "inactive");
    assert_reads_a_card(&gate, "gate");
    await_link("gate", "up");
}

fn the_sandbox_hides_home_and_tmp_and_has_one_folder_for_sockets() {
    let desk = dialout_port("desk");
    installed(&desk, "");
    assert_eq!(property("ccid-bridge", "WatchdogUSec"), "15s");
    let table = |folder| format!("[reader.desk]\ndevice = '{folder}/port'\ndaemon = true\n");
    for (folder, link) in [("/home", "down"), ("/srv", "up"), ("/tmp", "down")] {
        shell(&format!("ln -s {} {folder}/port", desk.device));
        write(CONFIG, table(folder));
        let said = bridge("apply").exits(0).stderr;
        assert_eq!(said.contains("unit hides"), link == "down", "{said}");
        await_link("desk", link);
    }
    shell("install -d -o ccid-bridge /srv/sockets");
    let moved = |to: &str| write(CONFIG, format!("runtime_dir = '{to}'\n{}", table("/srv")));
    moved("/srv/sockets");
    bridge("apply").says("does not let it write in /srv/sockets");
    eventually("the daemon says why", || {
        shell("journalctl -u ccid-bridge").contains("Read-only file system")
    });
    moved("/run/other");
    let edit = "/etc/systemd/system/ccid-bridge.service.d/override.conf";
    write(edit, "[Service]\nRuntimeDirectory=other\n");
    shell("systemctl daemon-reload; systemctl restart ccid-bridge");
    bridge("apply").exits(0);
    assert_reads_a_card(&desk, "desk");
}

fn a_restart_of_pcscd_ends_every_context() {
    let (gate, door) = (network("gate"), network("door"));
    installed(&gate, "");
    let context = pcsc::Context::establish(pcsc::Scope::System).unwrap();
    installed(&door, "");
    assert_eq!(context.list_readers_len(), Err(pcsc::Error::NoService));
    assert_reads_a_card(&gate, "gate");
}
