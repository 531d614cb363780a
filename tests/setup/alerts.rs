//! The timer that writes the metrics, the alert rules, and the runbook.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use regex_lite::Regex;

use crate::common::*;
use crate::machine::*;

tests! { on_a_machine:
    promtool_accepts_the_metrics_and_the_rules_use_no_others
}

tests! { as root, under_systemd:
    the_timer_writes_the_metrics_until_the_program_is_uninstalled
}

const RULES: &str = include_str!("../../config/alerts.yml");
const RUNBOOK: &str = include_str!("../../docs/guides/runbook.md");

/// `scripts/setup test` unpacks it, unless the machine has one.
fn promtool() -> Command {
    let unpacked = Path::new(env!("CARGO_TARGET_TMPDIR")).join("../promtool/usr/bin/promtool");
    if unpacked.exists() {
        return Command::new(unpacked);
    }
    Command::new("promtool")
}

fn matches<'a>(pattern: &str, text: &'a str) -> Vec<&'a str> {
    let pattern = Regex::new(pattern).unwrap();
    let found = pattern.captures_iter(text);
    let found: Vec<&str> = found
        .map(|groups| groups.get(1).unwrap().as_str())
        .collect();
    assert!(!found.is_empty(), "nothing matches {pattern}");
    found
}

#[test]
fn each_rule_fires_when_it_should() {
    let cases = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/setup/alerts.yml");
    let tested = promtool().args(["test", "rules", cases]).output();
    let tested = tested.expect("`scripts/setup test` provides promtool");
    assert!(
        tested.status.success(),
        "{}{}",
        text(&tested.stdout),
        text(&tested.stderr)
    );
    for alert in matches(r"- alert: (\w+)", RULES) {
        assert!(read(cases).contains(alert), "{alert} has no test");
    }
}

#[test]
fn the_runbook_has_each_alert_and_each_cause_of_one() {
    assert_eq!(
        matches(r"(?m)^## (\w+)$", RUNBOOK),
        matches(r"- alert: (\w+)", RULES)
    );
    let causes = include_str!("../../docs/reference/operation.md")
        .split("### Causes")
        .nth(1)
        .unwrap();
    let causes = causes.split("\n#").next().unwrap();
    for cell in matches(r"(?m)^\| (`[^|]+`) \|", causes) {
        // The link stays up after these two.
        let is_harmless = |word: &&str| ["`command_refused`", "`card_error`"].contains(word);
        for word in cell.split(", ").filter(|word| !is_harmless(word)) {
            assert!(RUNBOOK.contains(word), "the runbook lacks {word}");
        }
    }
}

fn promtool_accepts_the_metrics_and_the_rules_use_no_others() {
    let gate = network("gate");
    let _services = Services::start(&(gate.table() + "[reader.gone]\ndevice = '/dev/gone'\n"));
    await_link("gate", "up");
    let metrics = bridge("status --prometheus").exits(0).stdout;
    let file = File::open(write_public("metrics", &metrics)).unwrap();
    Ran::of(promtool().args(["check", "metrics"]).stdin(file)).exits(0);
    for name in matches(r"(ccid_bridge_\w+)", RULES) {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "{name}");
    }
}

fn the_timer_writes_the_metrics_until_the_program_is_uninstalled() {
    const FILE: &str = "/var/lib/prometheus/node-exporter/ccid-bridge.prom";
    let gate = Setup::in_daemon(Link::tcp()).coupler("gate");
    write(CONFIG, gate.table());
    bridge("install").exits(0);
    assert_eq!(read("/usr/local/share/ccid-bridge/alerts.yml"), RULES);
    shell("systemctl stop pcscd.service; systemctl enable --now ccid-bridge-metrics.timer");
    let await_line = |line: &str| eventually(line, || exists(FILE) && read(FILE).contains(line));
    await_line("ccid_bridge_ready{reader=\"gate\"} 1\n");
    assert_eq!(mode(FILE), 0o644);
    assert_eq!(property("pcscd", "ActiveState"), "inactive");
    shell("systemctl stop pcscd.socket");
    await_line("ccid_bridge_not_ready_info{reader=\"gate\",cause=\"pcscd_stopped\"} 1\n");

    // `status` fails now, and the file must not stay as it was.
    shell("systemctl kill --signal=STOP ccid-bridge; systemctl start ccid-bridge-metrics.service");
    assert!(
        read(FILE).contains("ccid_bridge_enabled{") && !read(FILE).contains("ccid_bridge_ready{")
    );
    shell("systemctl kill --signal=CONT ccid-bridge");
    bridge("uninstall")
        .exits(0)
        .prints("disabled ccid-bridge-metrics.timer");
    assert_eq!(
        shell("find /etc/systemd /usr/local -name 'ccid-bridge*'"),
        ""
    );
}
