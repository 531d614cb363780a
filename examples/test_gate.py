"""Tests a gate with no hardware. Copy this file for your own application, and run:

    ccid-bridge simulate --label Gate --slots 2 -- pytest-3 test_gate.py

GATE in the environment is the command for another gate than gate.py.
"""

import json
import os
import queue
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

GATE = shlex.split(os.getenv("GATE", "")) or [sys.executable, Path(__file__).with_name("gate.py")]
PATIENCE_SECONDS = 30
SAM = """
> 80 10 00 00 07 04 BA D0 00 00 00 00   # a stolen ticket
< 69 85
> 80 10 00 00 07 *                      # any other
< 90 00
"""

Says = Callable[[], str]
with_sam = pytest.mark.parametrize("settings", [{"SAM_SLOT": "1"}])
with_short_passback = pytest.mark.parametrize("settings", [{"PASSBACK_SECONDS": "1"}])
LONGER_THAN_PASSBACK = 4


def bridge(*words: str | Path) -> str:
    return subprocess.check_output(["ccid-bridge", *words], text=True).strip()


def order(*words: str | Path) -> str:
    """Returns once pcscd shows what the order did."""
    return bridge("order", "--reader", "Gate", *words)


def status() -> Any:
    return json.loads(order("status"))


def rides_used() -> int:
    """Reads the ticket that lies on the reader."""
    answer = bridge("apdu", "--reader", "Gate", "--slot", "0", "--json", "FF B0 00 08 04")
    return int(json.loads(answer)["data"], 16)


def eventually(is_true: Callable[[], bool]) -> None:
    end = time.monotonic() + PATIENCE_SECONDS
    while not is_true():
        assert time.monotonic() < end
        time.sleep(0.02)


@pytest.fixture
def settings() -> dict[str, str]:
    """These go into the gate's environment."""
    return {}


@pytest.fixture
def says(settings: dict[str, str]) -> Iterator[Says]:
    """Starts the gate on an empty reader. Calling the result waits for its next line."""
    order("on")
    order("remove")
    lines: queue.Queue[str] = queue.Queue()
    environment = os.environ | settings
    command = [*GATE, "Gate"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as gate:
        threading.Thread(target=lambda: [lines.put(line) for line in gate.stdout]).start()
        try:
            assert lines.get(timeout=PATIENCE_SECONDS) == "ready\n"
            yield lambda: lines.get(timeout=PATIENCE_SECONDS).strip()
            assert gate.poll() is None
        finally:
            gate.kill()


@pytest.fixture
def sam(tmp_path: Path) -> None:
    script = tmp_path / "sam.txt"
    script.write_text(SAM)
    order("insert", "--script", script, "--any-order", "--slot", "1")


def test_a_ticket_opens_the_gate_with_a_short_beep(says: Says) -> None:
    order("insert", "ntag213")
    assert says() == "open, 9 left"
    eventually(lambda: status()["last_beep_ms"] == 100)


def test_a_used_up_ticket_gets_a_long_beep_and_no_write(says: Says, tmp_path: Path) -> None:
    script = tmp_path / "used up.txt"
    script.write_text("> FF B0 00 08 04\n< 00 00 00 0A 90 00\n")
    order("insert", "--script", script)
    assert says() == "used up"
    eventually(lambda: status()["last_beep_ms"] == 600)


def test_the_coupler_gets_its_buzzer_and_leds_back(says: Says) -> None:
    order("insert", "ntag213")
    assert says() == "open, 9 left"
    eventually(lambda: status()["last_beep_ms"] == 100)
    eventually(lambda: status()["panel"]["beep_ms"] is None)
    assert status()["panel"]["leds"] == []


def test_each_ticket_of_a_swap_is_punched(says: Says) -> None:
    for _ in range(10):
        order("insert", "ntag213")
        assert says() == "open, 9 left"


@pytest.mark.parametrize("fault", ["cut-before", "cut-during"])
def test_a_write_in_doubt_costs_one_ride(says: Says, fault: str) -> None:
    order("fault", fault, "--after", "2")
    order("insert", "ntag213")
    assert says().startswith("tap again")
    # The link comes back by itself, and the ticket with it.
    assert says() == "open, 9 left"


def test_a_ticket_that_is_torn_away_during_the_debit_pays_once(says: Says) -> None:
    # The third APDU is the write. The ticket carries it out, and leaves before it answers.
    order("fault", "remove", "--after", "2")
    order("insert", "ntag213", "--name", "ann")
    assert says().startswith("tap again")
    order("insert", "--name", "ann")
    assert says() == "open, 9 left"
    assert rides_used() == 1


@with_sam
def test_the_sam_is_asked_about_each_ticket(says: Says, sam: None) -> None:
    order("insert", "ntag213")
    assert says() == "open, 9 left"
    order("insert", "ntag213", "--uid", "04BAD000000000")
    assert says() == "refused"
    assert rides_used() == 0
    assert status()["slots"][1]["unplayed"] == 0


@with_sam
def test_no_ticket_pays_while_the_sam_is_mute(says: Says, sam: None) -> None:
    order("fault", "mute", "--slot", "1")
    order("insert", "ntag213", "--name", "bob")
    assert says().startswith("tap again")
    assert rides_used() == 0
    order("insert", "--name", "bob")
    assert says() == "open, 9 left"


@with_short_passback
def test_a_ticket_that_stays_pays_once_however_long_it_and_an_outage_last(says: Says) -> None:
    order("insert", "ntag213")
    assert says() == "open, 9 left"
    time.sleep(LONGER_THAN_PASSBACK)
    order("unplug")
    time.sleep(LONGER_THAN_PASSBACK)
    order("on")
    assert says() == "already in"
    assert rides_used() == 1


@with_short_passback
def test_a_ticket_that_has_been_away_pays_again(says: Says) -> None:
    order("insert", "ntag213", "--name", "eve")
    assert says() == "open, 9 left"
    order("remove")
    time.sleep(LONGER_THAN_PASSBACK)
    order("insert", "--name", "eve")
    assert says() == "open, 8 left"


def test_it_outlasts_an_outage(says: Says) -> None:
    order("insert", "ntag213")
    assert says() == "open, 9 left"
    order("unplug")
    order("on")
    assert says() == "already in"
    order("insert", "ntag213")
    assert says() == "open, 9 left"


def test_it_outlasts_a_restart_of_pcscd(says: Says) -> None:
    order("insert", "ntag213")
    assert says() == "open, 9 left"
    order("restart-pcscd")
    assert (says(), says()) == ("ready", "already in")
    order("insert", "ntag213")
    assert says() == "open, 9 left"
