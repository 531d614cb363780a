"""What promise C needs of each system's kernel, and of its pcscd under its own unit."""

import pytest

from machine import PATIENCE

WEAKER = "after a swap"


def swap_under_an_apdu(machine, coupler):
    """pcscd's thread is left with "no card" to store, and the next card must wait for just that."""
    machine.reads("desk", coupler.uid)
    power_ons = coupler.count("power_ons")
    coupler.order("fault remove")
    machine.client("uid desk", "^error 8010000C$")
    coupler.uid = coupler.order("insert")
    machine.reads("desk", coupler.uid)
    assert coupler.count("power_ons") > power_ons


def assert_sound(machine, coupler):
    swap_under_an_apdu(machine, coupler)
    assert WEAKER not in machine.sh("ccid-bridge doctor")
    assert WEAKER not in machine.sh("journalctl -b -u pcscd")


@pytest.mark.parametrize("owner", ["--daemon", "--no-daemon"])
def test_the_driver_sees_pcscds_threads_and_their_reads(pc, owner):
    pc.sh(f"ccid-bridge add desk /dev/ttyS1 {owner}")
    assert_sound(pc, pc.couplers["uart"])


def test_it_does_on_arm(arm):
    arm.expect("stat -c %G /dev/ttyAMA0", "^dialout", PATIENCE)
    arm.sh("ccid-bridge add desk /dev/ttyAMA0")
    try:
        assert_sound(arm, arm.couplers["pl011"])
    finally:
        arm.sh("ccid-bridge remove desk")


def test_a_unit_that_hides_proc_is_noticed_and_the_reader_still_works(pc):
    settings = ["InaccessiblePaths=/proc"]
    if pc.name == "debian13":
        # Neither of these works without /proc.
        settings += [
            "PrivateUsers=no",
            "EnvironmentFile=",
            "Environment=PCSCD_ARGS=--disable-polkit",
        ]
    with pc.changed_unit("pcscd", *settings):
        pc.sh("ccid-bridge add desk /dev/ttyS1")
        pc.reads("desk", pc.couplers["uart"].uid)
        pc.expect("ccid-bridge doctor", "cannot see its own threads")
