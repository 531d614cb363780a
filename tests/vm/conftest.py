"""The machines. Each is booted once for all the tests that share it."""

import contextlib
import os
import subprocess
from pathlib import Path

import pytest

from machine import ARM, IMAGES, PATIENCE, Machine
from simulator import Simulator

SYSTEMS = ["debian12", "debian13"]
OWNERS = pytest.mark.parametrize("owner", ["--daemon", "--no-daemon"])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps the tests of one machine on one worker."""
    for item in items:
        parameters = item.callspec.params.items() if hasattr(item, "callspec") else []
        names = [f"{kind}-{system}" for kind, system in parameters if system in SYSTEMS]
        item.add_marker(pytest.mark.xdist_group(names[0] if names else "arm"))


def pytest_runtest_logreport(report):
    """At once, since a whole run takes up to an hour."""
    if report.failed:
        print(f"\n{report.capstdout}\n{report.longreprtext}", flush=True)


@contextlib.contextmanager
def wired_machine(system, package, ports):
    """`ports` has, for each coupler, the arguments that give the guest a port to it."""
    with contextlib.ExitStack() as stack:
        couplers = {
            name: stack.enter_context(contextlib.closing(Simulator(name))) for name in ports
        }
        devices = [coupler.chardev() for coupler in couplers.values()] + list(ports.values())
        machine = stack.enter_context(contextlib.closing(Machine(system, devices)))
        machine.couplers = couplers
        machine.install(package)
        yield machine


def ftdi(name, serial, socket):
    return "-device", f"usb-serial,chardev={name},bus=usb.0,port={socket},serial={serial}"


@pytest.fixture(scope="session", params=SYSTEMS)
def wired(request):
    ports = {
        "ftdi": ftdi("ftdi", "ALONE", 1),
        "twin1": ftdi("twin1", "TWIN", 2),
        "twin2": ftdi("twin2", "TWIN", 3),
        "uart": ("-device", "isa-serial,chardev=uart,index=1"),
        "ufr": ftdi("ufr", "UFR", 4),
        "ufr232": ("-device", "isa-serial,chardev=ufr232,index=2"),
        "gadget": ("-device", "virtserialport,chardev=gadget,name=gadget"),
    }
    with wired_machine(request.param, os.environ["VM_PACKAGE"], ports) as machine:
        machine.expect("ls /dev/serial/by-path/*usb-0:*port0 | wc -l", "^4", PATIENCE)
        machine.ftdi = machine.sh("realpath /dev/serial/by-id/*ALONE*").strip()
        yield machine


@pytest.fixture
def pc(wired):
    """A PC with serial couplers, the package installed and no reader configured."""
    yield wired
    wired.run("journalctl -o short-monotonic --cursor-file=/run/seen -u ccid-bridge -u pcscd")
    for coupler in wired.couplers.values():
        coupler.order("on")
    wired.run("systemctl stop 'test-*' pcscd.service ccid-bridge; systemctl reset-failed")
    wired.sh("systemctl start pcscd.socket; rm -f /run/stall; : >/etc/ccid-bridge/config.toml")
    # These outlast the configuration: its applied copy, and what the daemon remembers of readers.
    wired.sh("rm -rf /var/lib/ccid-bridge/applied.toml /var/lib/ccid-bridge/daemon")


@pytest.fixture(scope="session", params=ARM)
def arm(request):
    # Built only if a test wants it, and with the time that the other worker's machine leaves.
    build = ["nice", Path(__file__).with_name("build-arm"), IMAGES / "cross", request.param]
    package = subprocess.check_output(build, text=True).strip()
    ports = {"pl011": ("-serial", "chardev:pl011"), "ftdi": ftdi("ftdi", "ALONE", 1)}
    with wired_machine(request.param, package, ports) as machine:
        yield machine
