//! `last_error_cause`, and what `doctor` makes of a cause.

use std::collections::BTreeSet;

use ccid_bridge::cause::Cause;
use ccid_bridge::pcsc::private::find_pcscd;
use serde_json::{Value, json};

use crate::common::*;
use crate::doctor::assert_finds;
use crate::machine::*;

tests! { on_a_machine:
    each_outage_has_its_word_in_pcscd
    each_outage_has_its_word_in_the_daemon
    a_cause_outlasts_its_outage_and_follows_the_last_error
    a_device_policy_is_told_from_a_files_mode
    what_selinux_refuses_is_not_blamed_on_the_firewall
}

#[test]
fn the_manual_has_every_word_and_no_other() {
    let (_, section) = include_str!("../../docs/reference/operation.md")
        .split_once("### Causes")
        .unwrap();
    let rows = section.lines().take_while(|line| !line.starts_with('#'));
    let cells = rows.filter_map(|row| row.strip_prefix("| `")?.split_once("` |"));
    let words = cells.flat_map(|(cell, _)| cell.split("`, `"));
    let documented = BTreeSet::from_iter(words.map(|word| {
        let cause: Cause = serde_json::from_value(json!(word)).unwrap();
        assert_eq!(json!(cause), word);
        cause as usize
    }));
    assert_eq!(documented, BTreeSet::from_iter(0..=Cause::Other as usize));
}

fn row(name: &str) -> Value {
    bridge(&format!("status --json {name}")).json()["readers"][0].take()
}

#[track_caller]
fn await_cause(name: &str, cause: &str) {
    eventually(&format!("{name} has the cause {cause}"), || {
        row(name)["last_error_cause"] == cause
    });
}

fn each_outage_has_its_word_in_pcscd() {
    each_outage_has_its_word(Setup::in_pcscd);
}

fn each_outage_has_its_word_in_the_daemon() {
    each_outage_has_its_word(Setup::in_daemon);
}

fn each_outage_has_its_word(setup: fn(Link) -> Setup) {
    let other_key = format!("key_file = {:?}\n", write_public("other.key", OTHER_KEY));
    let cases = [
        ("no_device", Link::binary(), "unplug", ""),
        ("permission_denied", Link::binary(), "", ""),
        ("connection_refused", Link::tcp(), "off", ""),
        ("no_answer", Link::binary(), "freeze", ""),
        ("no_answer", Link::ufr(), "freeze", ""),
        ("wrong_coupler", Link::tcp(), "", "serial_number = '1'\n"),
        ("configuration", Link::binary_half(), "", "rs485 = true\n"),
        ("key_file", Link::tcp(), "", "key_file = '/etc/passwd'\n"),
        ("authentication", Link::tcp(), "", &other_key),
        ("key_refused", Link::sealed_tcp(), "key", ""),
    ];
    let (mut couplers, mut config) = (Vec::new(), String::new());
    for (at, (cause, link, order, keys)) in cases.into_iter().enumerate() {
        let coupler = setup(link).coupler(&format!("r{at}"));
        match (cause, order) {
            ("permission_denied", _) => set_mode(&coupler.device, 0),
            (_, "key") => drop(coupler.order(&format!("key {}/other.key", folder().display()))),
            (_, "") => {}
            _ => drop(coupler.order(order)),
        }
        config += &(coupler.table() + keys);
        couplers.push((coupler, cause));
    }
    // `apply` would refuse the key file.
    write(
        CONFIG,
        config.replace("/etc/passwd", key_file().to_str().unwrap()),
    );
    bridge("apply").exits(0);
    write(CONFIG, &config);
    assert_eq!(row("r0")["last_error_cause"], "stopped");
    let _daemon = config
        .contains("daemon = true")
        .then(|| start_daemon(PROGRAM));
    let _pcscd = start_pcscd();
    for (coupler, cause) in &couplers {
        await_cause(&coupler.name, cause);
    }
}

fn a_cause_outlasts_its_outage_and_follows_the_last_error() {
    let gate = serial("gate");
    let _services = Services::start(&(gate.table() + "escapes = 'none'\n"));
    assert_eq!(await_link("gate", "up")["last_error_cause"], Value::Null);
    gate.order("unplug");
    await_cause("gate", "no_device");
    gate.order("on");
    assert_eq!(await_link("gate", "up")["last_error_cause"], "no_device");

    assert_reads_a_card(&gate, "gate");
    let card = Client::new("gate", 0).connect();
    card.send(&hex("FF F0 00 00 02 20 01")).unwrap_err();
    assert_eq!(row("gate")["last_error_cause"], "command_refused");
}

/// The kernel gives EPERM for a device outside a cgroup's list, and for a connection that a filter forbids.
const POLICY: &str = r#"
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <string.h>
#include <sys/socket.h>

int open(const char *path, int flags, int mode)
{
    __typeof__(open) *real = dlsym(RTLD_NEXT, "open");
    return strstr(path, "/forbidden") ? (errno = EPERM, -1) : real(path, flags, mode);
}

int connect(int fd, const struct sockaddr *to, socklen_t length)
{
    __typeof__(connect) *real = dlsym(RTLD_NEXT, "connect");
    return to->sa_family == AF_INET ? (errno = EPERM, -1) : real(fd, to, length);
}
"#;

fn a_device_policy_is_told_from_a_files_mode() {
    let desk = Setup::in_daemon(Link::binary()).coupler("forbidden");
    let gate = Setup::in_daemon(Link::tcp()).coupler("gate");
    write(CONFIG, desk.table() + &gate.table());
    bridge("apply").exits(0);
    let policy = compile_library("policy.so", POLICY, &["-ldl"]);
    let mut serve = powerless(PROGRAM);
    let _daemon = Background::spawn("daemon", serve.arg("serve").env("LD_PRELOAD", policy));
    let _pcscd = start_pcscd();
    await_cause("forbidden", "blocked");
    await_cause("gate", "blocked");
    assert_finds(
        "fail",
        &[
            ("forbidden: cannot open", "DeviceAllow="),
            ("gate: cannot connect to", "firewall"),
        ],
    );
}

/// A security module refuses with EACCES. No real SELinux takes part here.
fn what_selinux_refuses_is_not_blamed_on_the_firewall() {
    let desk = serial("forbidden");
    let gate = network("gate");
    write(CONFIG, desk.table() + &gate.table());
    bridge("apply").exits(0);
    let policy = compile_library("policy.so", &POLICY.replace("EPERM", "EACCES"), &["-ldl"]);
    let mut pcscd = powerless(find_pcscd().unwrap());
    let _pcscd = Background::spawn("pcscd", pcscd.arg("--foreground").env("LD_PRELOAD", policy));
    await_cause("gate", "blocked");
    let error = row("gate")["last_error"].to_string();
    assert!(
        error.contains("SELinux") && !error.contains("firewall"),
        "{error}"
    );

    shell("mount -t tmpfs sys /sys/fs");
    write("/sys/fs/selinux/enforce", "1");
    let fix = "SELinux confines pcscd";
    assert_finds(
        "fail",
        &[
            ("forbidden: pcscd has no permission", fix),
            ("gate: cannot connect to", fix),
        ],
    );
}
