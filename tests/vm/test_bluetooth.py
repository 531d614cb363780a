"""A real kernel and bluetoothd, with peripherals on a virtual radio.

Three readers stay in service throughout, as at a site: `puck`, `bond` and `old`.
"""

import contextlib
import logging
import os
import re
import time

import pytest

from conftest import SYSTEMS
from machine import PATIENCE, Machine, eventually
from peripheral import Peripheral
from radio import Radio

RADIO_UNIT = """[Unit]
StartLimitIntervalSec=0
[Service]
ExecStart=/usr/bin/btattach -B /dev/hvc0 -P h4
Restart=always
RestartSec=2
[Install]
WantedBy=multi-user.target
"""


def add(site, name, coupler, options=""):
    serial_number = coupler.address.replace(":", "")
    found = rf"^found SpringCard .* 1\.\d\d, serial number {serial_number}"
    site.expect(f"ccid-bridge add {name} ble://{coupler.address} {options}", found)
    site.reads(name, coupler.uid)


def all_work(site):
    for name, coupler in site.couplers.items():
        site.reads(name, coupler.uid)


def daemon_log(site):
    return site.sh("journalctl -u ccid-bridge -o cat")


def follow_advice(site, text):
    site.sh(re.search("`([^`]*pair[^`]*)`", text)[1])


@pytest.fixture(scope="module", params=SYSTEMS)
def site(request):
    logging.disable(logging.WARNING)
    adapter = [
        ("-chardev", "socket,id=hci,path=hci,server=on,wait=off"),
        ("-device", "virtconsole,chardev=hci"),
    ]
    with contextlib.closing(Machine(request.param, adapter)) as site:
        site.install(os.environ["VM_PACKAGE"])
        with contextlib.closing(Radio(site.folder / "hci")) as site.radio:
            site.put("/etc/systemd/system/radio.service", RADIO_UNIT)
            site.sh("systemctl enable --now radio")
            site.expect("timeout 10 bluetoothctl show", "Powered: yes", PATIENCE)
            site.couplers = {
                "puck": Peripheral(site.radio, "unbonded", "00:0B:57:00:00:01", slots=2),
                "bond": Peripheral(site.radio, "bonded", "C4:11:22:33:44:02", mtu=23, random=True),
                "old": Peripheral(site.radio, "chapter5", "00:0B:57:00:00:03", mtu=23),
            }
            for name, coupler in site.couplers.items():
                add(site, name, coupler, "" if name == "puck" else "--pair")
            yield site


@pytest.fixture(autouse=True)
def journal(site):
    yield
    site.run("journalctl -o short-monotonic --cursor-file=/run/seen -u ccid-bridge -u bluetooth")


@pytest.fixture
def visitor(site):
    """Makes couplers that are gone after the test, as is the reader `visitor`."""
    made = []

    def make(profile, **options):
        made.append(Peripheral(site.radio, profile, "00:0B:57:00:00:04", **options))
        return made[-1]

    yield make
    site.run("ccid-bridge remove visitor; bluetoothctl remove 00:0B:57:00:00:04")
    made[-1].scrap()


def test_doctor_and_status_see_the_site(site):
    all_work(site)
    site.sh("ccid-bridge doctor")
    site.expect("ccid-bridge status puck", "battery +77 %")
    assert "paired" not in site.couplers["puck"].log


def test_a_coupler_that_bluez_has_forgotten_is_found(site, visitor):
    coupler = visitor("unbonded")
    site.expect("ccid-bridge probe --scan", coupler.address + " .*not needed +Puck Blue")
    site.expect(f"bluetoothctl info {coupler.address}", "not available", PATIENCE)
    add(site, "visitor", coupler)


def test_the_advised_command_pairs_and_nothing_else_does(site, visitor):
    coupler = visitor("bonded")
    refusal = site.expect(f"ccid-bridge add visitor ble://{coupler.address}", "needs a bond")
    assert not coupler.log, "it connected without a bond"
    follow_advice(site, refusal)
    site.expect(f"bluetoothctl info {coupler.address}", "Bonded: yes")
    site.expect("bluetoothctl show", "Pairable: no")
    add(site, "visitor", coupler)


def test_a_bond_is_no_longer_asked_for_once_the_coupler_needs_none(site, visitor):
    coupler = visitor("bonded")
    site.sh(f"ccid-bridge add visitor ble://{coupler.address} --offline")
    site.expect("ccid-bridge status visitor", "needs a bond", PATIENCE)
    coupler.scrap()
    site.expect("ccid-bridge status visitor", "is not advertising", PATIENCE)
    site.reads("visitor", visitor("unbonded").uid)


def test_a_chapter_5_coupler_works_without_a_bond_on_request(site, visitor):
    coupler = visitor("chapter5", encrypted=False)
    site.expect(f"ccid-bridge add visitor ble://{coupler.address}", "needs a bond")
    add(site, "visitor", coupler, "--set require_bond=false")
    assert "paired" not in coupler.log


def test_a_status_that_can_only_indicate_is_enough(site, visitor):
    coupler = visitor("unbonded", unreadable_status=True)
    add(site, "visitor", coupler)
    coupler.card("04B1")
    site.reads("visitor", "04B1")


def test_apdus_of_many_sizes(site):
    all_work(site)
    site.client("echo puck 4 5 $(seq 230 241) 261 501 502 503 1014 1015 65544")
    site.client("long puck 0 231 232 233 476 65535")
    site.client("echo bond $(seq 4 30) 261 502 503 4096")
    site.client("long bond 0 7 8 9 28 4096")
    site.client("echo old $(seq 4 34) 260")
    site.client("long old $(seq 0 34) 252 260")
    site.client("slow puck 6")
    site.client("slow old 6")


def test_taps_swaps_and_sleep(site):
    puck, old = site.couplers["puck"], site.couplers["old"]
    site.sh("systemd-run --unit=watch -p StandardOutput=file:/run/watch ccid-bridge watch")
    site.expect("cat /run/watch", "tap\told", PATIENCE)
    for coupler, uid, slot in (puck, "04A1", 0), (puck, "04A2", 1), (old, "04C1", 0):
        coupler.card(uid, slot)
        site.expect("cat /run/watch", f"tap\t.* 0{slot}\t.*{uid}$", PATIENCE)
    puck.sleep()
    site.expect("ccid-bridge status", "NO +asleep", PATIENCE)
    puck.log.clear()
    time.sleep(7)
    assert not puck.log, "a sleeping coupler was disturbed"
    puck.sleep(False)
    site.expect("grep 04A1 /run/watch | cut -f2 | xargs", "^tap removal tap$", PATIENCE)
    site.sh("systemctl stop watch")


def test_an_apdu_cut_off_is_not_resent(site):
    puck = site.couplers["puck"]
    puck.apdus.clear()
    site.sh("python3 /opt/client.py slow puck 60 &>/run/cut &")
    eventually("the card has the APDU", lambda: puck.apdus)
    puck.vanish()
    site.expect("cat /run/cut", "error 8010", PATIENCE)
    site.expect("ccid-bridge doctor", "FAIL +puck: cannot connect", PATIENCE)
    puck.vanish(False)
    site.reads("puck", puck.uid)
    assert [apdu[1] for apdu in puck.apdus].count(2) == 1


def test_an_adapter_that_is_switched_off_gets_the_blame(site):
    all_work(site)
    site.sh("rm -f /run/go; python3 /opt/client.py hold puck &>/run/hold &")
    site.expect("cat /run/hold", "9000", PATIENCE)
    before = daemon_log(site)
    site.sh("bluetoothctl power off")
    site.expect("ccid-bridge doctor", "puck: the Bluetooth adapter is off", PATIENCE)
    time.sleep(4)
    log = daemon_log(site).removeprefix(before)
    site.sh("bluetoothctl power on")
    all_work(site)
    site.expect("touch /run/go; cat /run/hold", "error 80100069", PATIENCE)
    assert all(re.search(f"{name}: .*adapter", log) for name in site.couplers)
    assert "range" not in log


@pytest.mark.parametrize(
    "command",
    [
        "systemctl restart bluetooth",
        "systemctl kill -s KILL bluetooth; sleep 1; systemctl start bluetooth",
        "systemctl restart radio",
        "systemctl restart ccid-bridge",
        "systemctl kill -s KILL ccid-bridge",
    ],
)
def test_the_readers_come_back_after(site, command):
    site.run(command + "; sleep 2")
    all_work(site)


@pytest.mark.parametrize(("reader", "size", "interval"), [("bond", 600, 0.1), ("old", 260, 0.25)])
def test_a_long_apdu_passes_at_mtu_23_on_a_slow_connection(site, reader, size, interval):
    all_work(site)
    site.radio.air.interval = interval
    try:
        site.client(f"echo {reader} {size}")
    finally:
        site.radio.air.interval = 0


def test_an_indicated_battery_level_shows_without_heartbeats(site):
    puck = site.couplers["puck"]
    site.sh(r"sed -i '/^\[reader.puck\]/a heartbeat_s = 0' /etc/ccid-bridge/config.toml")
    site.sh("ccid-bridge apply; sleep 4")
    site.reads("puck", puck.uid)
    puck.drain(4)
    site.expect("ccid-bridge status puck", "battery +4 %", 20)


def test_a_lost_bond_is_always_named_and_the_advice_mends_it(site):
    bond = site.couplers["bond"]
    all_work(site)
    before, site.radio.chip.cancels = daemon_log(site), 0
    bond.forget_bond()
    bond.vanish()
    bond.vanish(False)
    time.sleep(40)
    # If one crosses the connection, the kernel forgets that, and the coupler is never heard again.
    assert site.radio.chip.cancels == 0, "a connection was cancelled as it came about"
    log = daemon_log(site).removeprefix(before)
    advice = site.expect("ccid-bridge status bond", "last error .*bond")
    follow_advice(site, advice)
    site.reads("bond", bond.uid)
    causes = re.findall("bond: still down: (.*)", log)
    assert causes and all("bond" in cause for cause in causes)


def test_the_readers_come_back_after_a_reboot(site):
    site.reboot()
    all_work(site)


KEY = "2B7E151628AED2A6ABF7158809CF4F3C"


def test_a_sealed_link_takes_no_forged_reply(site, visitor):
    coupler = visitor("unbonded", key=KEY)
    site.put("/run/wrong.key", KEY[::-1])
    wrong = f"ccid-bridge add visitor ble://{coupler.address} --key-file /run/wrong.key"
    site.expect(wrong, "refuses the key")
    site.put("/run/visitor.key", KEY)
    add(site, "visitor", coupler, "--key-file /run/visitor.key")
    site.expect("stat -c '%U %a' /etc/ccid-bridge/keys/visitor.key", "^ccid-bridge 400$")
    site.client("echo visitor $(seq 4 36) 261 502 4096")
    site.client("slow visitor 6")
    for forgery, cause in [
        (lambda clear, _sealed: clear, "in the clear"),
        (lambda _clear, sealed: sealed[:-1] + bytes([sealed[-1] ^ 1]), "altered"),
    ]:
        coupler.forgery = forgery
        with pytest.raises(AssertionError):
            site.client("echo visitor 9")
        site.expect("ccid-bridge status visitor", cause, PATIENCE)
        site.reads("visitor", coupler.uid)
    coupler.sleep()
    site.expect("ccid-bridge status visitor", "asleep", PATIENCE)
    time.sleep(6)
    coupler.sleep(False)
    site.reads("visitor", coupler.uid)
    assert {it for it in coupler.log if it.startswith("clear")} == {
        "clear 6B 000a",
        "clear 6B 00ff",
    }
