"""One reader is changed in place under each system's own pcscd, systemd and polkit."""

import json
import random

from machine import PATIENCE

CHANGES = 24


def pids(machine):
    return machine.sh("systemctl show --value -p MainPID pcscd ccid-bridge").split()


def hold_a_handle(machine, reader):
    machine.sh(f"""rm -f /run/go /run/held
        systemd-run -q -u test-holder -p StandardOutput=file:/run/held \
            python3 /opt/client.py hold {reader}""")
    machine.expect("cat /run/held", "9000$", PATIENCE)


def assert_the_handle_works(machine, coupler):
    machine.sh("touch /run/go")
    machine.expect("cat /run/held", f"({coupler.uid}9000\n){{2}}", PATIENCE)


def test_a_neighbour_keeps_its_handle_through_seeded_changes(pc):
    ports = {"/dev/ttyS1": pc.couplers["uart"], pc.ftdi: pc.couplers["ftdi"]}
    pc.sh("ccid-bridge add neighbour /dev/ttyS2 --framing ufr; ccid-bridge add gate /dev/ttyS1")
    hold_a_handle(pc, "neighbour")
    before, chance = pids(pc), random.Random(1)
    settings = {
        "device": list(ports),
        "daemon": ["true", "false"],
        "duplex": ["", "half"],
        "escapes": ["", "all"],
        "enabled": ["", "false"],
    }
    chosen = {key: values[0] for key, values in settings.items()}
    for _ in range(CHANGES):
        key = chance.choice(list(settings)) if chosen["enabled"] == "" else "enabled"
        chosen[key] = next(value for value in settings[key] if value != chosen[key])
        pc.expect(f"ccid-bridge set gate {key}={chosen[key]}", "^(changed|closed|opened) ")
        if chosen["enabled"] == "":
            pc.reads("gate", ports[chosen["device"]].uid)
    pc.expect("ccid-bridge allow nobody", "^changed pcsc_users")
    assert pids(pc) == before
    assert_the_handle_works(pc, pc.couplers["ufr232"])


def test_the_same_package_again_restarts_nothing(pc):
    pc.sh("ccid-bridge add desk /dev/ttyS1")
    hold_a_handle(pc, "desk")
    before = pids(pc)
    pc.sh("dpkg -i /opt/package.deb")
    assert json.loads(pc.sh("ccid-bridge apply --json 2>/dev/null"))["changed"] is False
    assert pids(pc) == before
    assert_the_handle_works(pc, pc.couplers["uart"])


def test_a_reader_stays_disabled_over_a_reboot(pc):
    pc.sh("ccid-bridge add desk /dev/ttyS1; ccid-bridge disable desk")
    pc.reboot()
    pc.expect("ccid-bridge doctor", "desk: it is disabled", PATIENCE)
    pc.expect("ccid-bridge probe /dev/ttyS1", "binary")
    pc.sh("ccid-bridge enable desk")
    pc.reads("desk", pc.couplers["uart"].uid)
