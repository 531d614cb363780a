"""A uFR on the kernel's ftdi_sio and 16550 drivers: its rate, and the RTS that resets it."""

from conftest import OWNERS
from machine import PATIENCE

MODEM_LINES = "grep ^2: /proc/tty/driver/serial"


@OWNERS
def test_a_usb_model_runs_at_its_own_rate(pc, owner):
    port = pc.sh("ls /dev/serial/by-id/*UFR*").strip()
    pc.sh(f"ccid-bridge add desk {port} {owner} --framing ufr")
    pc.reads("desk", pc.couplers["ufr"].uid)
    pc.expect(f"stty -F {port} speed", "^1000000")


def test_rts_is_cleared_and_asserted_only_if_that_leaves_the_reader_silent(pc):
    pc.sh("ccid-bridge add desk /dev/ttyS2 --framing ufr --baud 115200")
    pc.reads("desk", pc.couplers["ufr232"].uid)
    assert "RTS" not in pc.sh(MODEM_LINES)
    pc.couplers["ufr232"].order("freeze")
    pc.expect(MODEM_LINES, "RTS", PATIENCE)
    pc.couplers["ufr232"].order("on")
    pc.reads("desk", pc.couplers["ufr232"].uid)
