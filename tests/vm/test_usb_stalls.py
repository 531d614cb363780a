"""USB serial adapters that stop taking bytes, behind the kernel's usbserial and cdc_acm."""

import pytest

from conftest import OWNERS
from machine import PATIENCE

# The kernel waits 30 s for a port that does not read. Anything near that is such a wait.
NO_WAIT = 25


@pytest.fixture(scope="module")
def gadget(wired):
    """The port of an adapter that can stall, and one that never reads."""
    wired.sh("modprobe dummy_hcd num=2; systemd-run --unit=gadget python3 /opt/gadget.py")
    port = wired.expect("ls /dev/serial/by-path/*dummy*port0", "^/dev", PATIENCE).split()[0]
    wired.sh("modprobe g_serial")
    wired.expect("stat -c %G /dev/ttyACM0", "^dialout", PATIENCE)
    yield port
    # The virtual controller's polling slows the whole machine.
    wired.sh("systemctl stop gadget; modprobe -r g_serial dummy_hcd")


@OWNERS
def test_an_apdu_in_a_stalled_adapter_never_goes_out_after_its_error(pc, gadget, owner):
    coupler = pc.couplers["gadget"]
    pc.sh(f"ccid-bridge add desk {gadget} {owner} --set heartbeat_s=0")
    pc.reads("desk", coupler.uid)
    before = coupler.count("apdus")
    pc.client("stall desk", "9000\nsending\nerror 8010")
    pc.expect("ccid-bridge status", r"^desk +\S+ +\S+ +up", PATIENCE)
    assert coupler.count("apdus") == before + 1
    pc.reads("desk", coupler.uid)


@pytest.mark.usefixtures("gadget")
def test_a_probe_gives_up_at_once_on_a_port_that_does_not_read(pc):
    seconds, code, text = pc.timed("timeout -s KILL 40 ccid-bridge probe /dev/ttyACM0")
    assert code == 1 and "takes no bytes" in text and seconds < NO_WAIT


@OWNERS
@pytest.mark.usefixtures("gadget")
def test_a_port_that_does_not_read_holds_up_no_restart_or_reload(pc, owner):
    unit = "ccid-bridge" if owner == "--daemon" else "pcscd"
    pc.sh(f"ccid-bridge add deaf /dev/ttyACM0 --offline {owner} --no-apply")
    pc.sh(f"ccid-bridge add desk /dev/ttyS1 {owner}")
    pc.reads("desk", pc.couplers["uart"].uid)
    for _ in range(2):
        seconds, code, _ = pc.timed(f"systemctl restart {unit}")
        assert code == 0 and seconds < NO_WAIT
        pc.reads("desk", pc.couplers["uart"].uid)
    pc.expect("ccid-bridge doctor", "deaf: .*takes no bytes")
    if owner == "--daemon":
        pc.sh("ccid-bridge remove deaf --no-apply")
        is_done = "systemctl show -p StatusText ccid-bridge | grep 'served: 1'"
        seconds, _, _ = pc.timed(f"systemctl reload {unit}; until {is_done}; do :; done")
        assert seconds < NO_WAIT


def test_with_cap_sys_admin_not_even_if_another_program_has_the_port_open(pc, gadget):
    pc.sh(f"systemd-run --unit=test-holder -p StandardInput=file:{gadget} sleep 600")
    # Debian 12's pcscd has it. Debian 13's runs as root, but with no capabilities.
    with pc.changed_unit("pcscd", "CapabilityBoundingSet=CAP_SYS_ADMIN", "PrivateUsers=no"):
        test_an_apdu_in_a_stalled_adapter_never_goes_out_after_its_error(
            pc, gadget, "--no-daemon --force"
        )
