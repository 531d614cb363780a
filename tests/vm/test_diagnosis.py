"""`status`, `probe`, `doctor` and the package's scripts tell the truth."""


def test_a_stopped_service_is_not_taken_for_pcscd(pc):
    pc.sh("ccid-bridge add desk /dev/ttyS1")
    pc.reads("desk", pc.couplers["uart"].uid)
    pc.sh("systemctl stop ccid-bridge")
    pc.expect("ccid-bridge status", "the daemon is not running")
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
        pc.sh("ccid-bridge add desk /dev/ttyS1 --offline")
        fix = re.search("desk: .*\n +fix: .*`(.*)`", pc.run("ccid-bridge doctor")[1])[1]
        assert "usermod" not in fix
        pc.sh(fix)
        pc.reads("desk", pc.couplers["uart"].uid)
    finally:
        pc.sh("systemctl stop serial-getty@ttyS1; chgrp dialout /dev/ttyS1; chmod 660 /dev/ttyS1")
