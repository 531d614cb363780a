"""Opening, locking and naming ports, with the kernel's ftdi_sio and 16550 drivers and udev."""

import pytest

from conftest import OWNERS
from machine import PATIENCE, eventually


def modem_lines(pc):
    return pc.sh("grep ^1: /proc/tty/driver/serial")


@OWNERS
def test_a_refused_probe_leaves_the_reset_line_alone(pc, owner):
    pc.sh(f"ccid-bridge add desk /dev/ttyS1 {owner} --set reset_line=dtr")
    pc.reads("desk", pc.couplers["uart"].uid)
    assert "DTR" not in modem_lines(pc)
    pc.expect("ccid-bridge probe --force /dev/ttyS1", "is locked by")
    assert "DTR" not in modem_lines(pc)
    pc.expect("runuser -u ccid-bridge -- head -c0 /dev/ttyS1", "busy")


def hold_with_dtr_low(pc, lock):
    holder = f"""import fcntl, os, struct, termios, time
port = os.open("/dev/ttyS1", os.O_RDWR | os.O_NOCTTY)
os.system("stty -F /dev/ttyS1 9600")
{lock}
fcntl.ioctl(port, termios.TIOCMBIC, struct.pack("i", termios.TIOCM_DTR))
time.sleep(600)"""
    pc.put("/run/holder.py", holder)
    pc.sh("systemd-run --unit=test-holder python3 /run/holder.py")
    pc.expect("grep ^1: /proc/tty/driver/serial", r"RTS(?!.*DTR)", PATIENCE)


def test_the_daemon_does_not_open_a_port_that_another_program_has_locked(pc):
    hold_with_dtr_low(pc, "fcntl.flock(port, fcntl.LOCK_EX)")
    pc.sh("ccid-bridge add desk /dev/ttyS1 --offline")
    pc.expect("ccid-bridge status desk", "another program holds it", PATIENCE)
    assert "DTR" not in modem_lines(pc)


@OWNERS
def test_another_programs_exclusive_port_is_left_as_it_is(pc, owner):
    hold_with_dtr_low(pc, "fcntl.ioctl(port, termios.TIOCEXCL)")
    pc.expect("ccid-bridge probe --force /dev/ttyS1", "is locked by python3")
    pc.sh(f"ccid-bridge add desk /dev/ttyS1 {owner} --offline")
    pc.run("python3 /opt/client.py uid desk")
    pc.expect("ccid-bridge status desk", "another program holds it", PATIENCE)
    pc.sh("ccid-bridge unlock-ports")
    assert "DTR" not in modem_lines(pc)
    pc.expect("runuser -u ccid-bridge -- head -c0 /dev/ttyS1", "busy")
    pc.expect("stty -F /dev/ttyS1 speed", "^9600")
    pc.sh("systemctl stop test-holder")
    pc.reads("desk", pc.couplers["uart"].uid)


def test_a_closed_port_clears_both_lines(pc):
    pc.sh("ccid-bridge add desk /dev/ttyS1 --set reset_line=dtr-inverted")
    pc.reads("desk", pc.couplers["uart"].uid)
    assert "DTR" in modem_lines(pc)
    pc.sh("systemctl stop ccid-bridge")
    assert "DTR" not in modem_lines(pc) and "RTS" not in modem_lines(pc)


@pytest.mark.parametrize("ending", ["restart", "kill --signal=KILL"])
def test_exclusive_mode_does_not_outlive_the_daemon(pc, ending):
    pc.sh("ccid-bridge add desk /dev/ttyS1")
    pc.reads("desk", pc.couplers["uart"].uid)
    pc.sh("sleep 300 </dev/ttyS1 &>/dev/null & echo $! >/run/sleeper")
    try:
        pc.sh(f"systemctl {ending} ccid-bridge")
        pc.reads("desk", pc.couplers["uart"].uid)
    finally:
        pc.sh("kill $(cat /run/sleeper)")


def test_adapters_that_share_a_serial_number_are_recorded_by_their_socket(pc):
    for name, socket in ("twin1", 2), ("twin2", 3):
        port = pc.sh(f"realpath /dev/serial/by-path/*usb-0:{socket}:*").strip()
        pc.expect(f"ccid-bridge add {name} {port}", f"/dev/serial/by-path/.*usb-0:{socket}:")
    for name in "twin1", "twin2":
        pc.reads(name, pc.couplers[name].uid)


def test_a_name_is_kept_as_typed_on_request(pc):
    pc.sh(f"ccid-bridge add desk {pc.ftdi} --keep-name --no-apply")
    pc.expect("cat /etc/ccid-bridge/config.toml", f'^device = "{pc.ftdi}"')


def test_a_reader_added_by_number_is_back_after_a_suspend(pc):
    pc.expect(f"ccid-bridge add desk {pc.ftdi}", "^added")
    pc.reads("desk", pc.couplers["ftdi"].uid)
    # Whoever keeps the old port open keeps its number taken.
    pc.sh(f"systemd-run --unit=test-holder -p StandardInput=file:{pc.ftdi} sleep 600")
    pc.sh("for it in /sys/bus/usb/devices/*/power/persist; do echo 0 >$it; done")
    pc.sh("systemd-run --on-active=1 --timer-property=AccuracySec=1s systemctl suspend")
    eventually("it sleeps", lambda: "suspended" in pc.monitor("info status"))
    pc.monitor("system_wakeup")
    moved = "realpath -e /dev/serial/by-id/*ALONE*"
    pc.ftdi = pc.expect(moved, f"^(?!{pc.ftdi}$)/dev/ttyUSB", PATIENCE).strip()
    pc.reads("desk", pc.couplers["ftdi"].uid)
