"""`status`, `probe`, `doctor` and the package's scripts tell the truth."""

import re

from machine import PATIENCE, Machine


def test_a_stopped_service_is_not_taken_for_pcscd(pc):
    pc.sh("ccid-bridge add desk /dev/ttyS1")
    pc.reads("desk", pc.couplers["uart"].uid)
    pc.sh("systemctl stop ccid-bridge")
    pc.expect("ccid-bridge status desk", "the daemon is not running")
    pc.expect("ccid-bridge probe /dev/ttyS1", "^vendor +SpringCard")


def test_a_pcscd_with_a_network_of_its_own_has_a_status(pc):
    with pc.changed_unit("pcscd", "PrivateNetwork=yes"):
        pc.sh("ccid-bridge add desk /dev/ttyS1 --no-daemon")
        pc.reads("desk", pc.couplers["uart"].uid)
        pc.expect("ccid-bridge status --prometheus", r'^ccid_bridge_up\{reader="desk"\} 1')


def test_no_other_user_can_fake_or_hide_a_status(pc):
    pc.sh("ccid-bridge add desk /dev/ttyS1")
    for folder in ["/run/ccid-bridge", "/run/pcscd"]:
        pc.expect(f"runuser -u nobody -- touch {folder}/mine 2>&1 || true", "Permission denied")


def test_doctor_resets_a_dead_coupler_only_once(pc):
    pc.couplers["uart"].order("freeze")
    pc.sh("ccid-bridge add desk /dev/ttyS1 --offline --set reset_line=dtr")
    seconds, _, text = pc.timed("ccid-bridge doctor")
    # A reset before each of the 16 tries would take 41 s by itself.
    assert "desk: no coupler answers" in text and seconds < 35


def test_doctor_says_to_remove_rs485_where_the_port_has_none(pc):
    pc.sh(f"ccid-bridge add desk {pc.ftdi} --offline --duplex half --set rs485=true")
    pc.expect("ccid-bridge doctor", "no RS-485 mode.*\n +fix: remove rs485")


def test_doctors_fix_frees_a_port_that_a_getty_has_had(pc):
    pc.sh("systemctl start serial-getty@ttyS1")
    try:
        pc.expect("pgrep agetty", r"^\d", PATIENCE)
        pc.sh("systemctl stop serial-getty@ttyS1")
        pc.expect("stat -c %G /dev/ttyS1", "^tty")
        pc.sh("ccid-bridge add desk /dev/ttyS1 --offline --force")
        fix = re.search("desk: .*\n +fix: .*`(.*)`", pc.run("ccid-bridge doctor")[1])[1]
        assert "usermod" not in fix
        pc.sh(fix)
        pc.reads("desk", pc.couplers["uart"].uid)
    finally:
        pc.sh("systemctl stop serial-getty@ttyS1; chgrp dialout /dev/ttyS1; chmod 660 /dev/ttyS1")


def expect_verdict(pc: Machine, cause: str | None) -> None:
    """`status` and the metrics agree, and neither starts pcscd."""
    cells = f"NO +{cause}" if cause else "yes"
    pc.expect("ccid-bridge status", f"^desk +{cells} ", PATIENCE)
    metric = rf'^ccid_bridge_ready\{{reader="desk"\}} {0 if cause else 1}'
    pc.expect("ccid-bridge status --prometheus", metric)


def test_a_reader_is_ready_while_systemd_would_start_pcscd(pc: Machine) -> None:
    pc.sh("ccid-bridge add desk /dev/ttyS1")
    pc.sh("systemctl stop pcscd.service")
    expect_verdict(pc, None)
    pc.expect("systemctl show --value --property ActiveState pcscd", "^inactive")
    pc.sh("systemctl stop pcscd.socket")
    expect_verdict(pc, "pcscd_stopped")
    pc.expect("ccid-bridge doctor desk", "FAIL +desk: nothing listens")
    pc.sh("systemctl start pcscd.socket")
    pc.reads("desk", pc.couplers["uart"].uid)
    expect_verdict(pc, None)
    pc.expect("ccid-bridge doctor desk", "ok +desk: .*it is ready")


def test_a_mute_required_card_is_found_while_pcscd_is_not_running(pc: Machine) -> None:
    coupler = pc.couplers["uart"]
    pc.sh("ccid-bridge add desk /dev/ttyS1 --set required_slots=0")
    pc.sh("systemctl stop pcscd.service")
    try:
        coupler.order("remove")
        expect_verdict(pc, "card_missing")
        coupler.order("insert mute")
        expect_verdict(pc, "card_mute")
    finally:
        coupler.order("remove")
        coupler.uid = coupler.order("insert")
    expect_verdict(pc, None)
    pc.expect("systemctl show --value --property ActiveState pcscd", "^inactive")


def test_the_packages_timer_writes_the_verdict(pc: Machine) -> None:
    pc.sh("ccid-bridge add desk /dev/ttyS1")
    pc.sh("systemctl start ccid-bridge-metrics.timer")
    try:
        metrics = "cat /var/lib/prometheus/node-exporter/ccid-bridge.prom"
        pc.expect(metrics, r'^ccid_bridge_ready\{reader="desk"\} 1', PATIENCE)
    finally:
        pc.sh("systemctl stop ccid-bridge-metrics.timer")
