"""A user who logs in over SSH, and so has no seat. Debian 13's pcscd asks polkit; 12's does not."""

import re
import shlex
from pathlib import Path

import pytest

from machine import PATIENCE

RULE = "/etc/polkit-1/rules.d/60-ccid-bridge.rules"
README = Path(__file__).parents[2] / "README.md"


@pytest.fixture(scope="session", autouse=True)
def users(wired):
    wired.sh("""systemctl start ssh
        ssh-keygen -q -t ed25519 -N '' -f /root/key
        for user in kiosk stranger; do
            useradd -m -s /bin/bash $user
            install -D -o $user -m 600 /root/key.pub /home/$user/.ssh/authorized_keys
        done
        echo 'kiosk ALL=(ALL) NOPASSWD: ALL' >/etc/sudoers.d/kiosk""")


def ssh(user, command):
    """Over the guest's own loopback."""
    options = "-q -i /root/key -o StrictHostKeyChecking=no"
    return f"ssh {options} {user}@127.0.0.1 {shlex.quote(command)}"


def uid_of(user, reader):
    return ssh(user, f"python3 /opt/client.py uid {shlex.quote(reader)}")


def test_the_readmes_quick_start_works_over_ssh(pc):
    block = re.search(r"```sh\nmake deb.*?\n(.*?)```", README.read_text(), re.DOTALL)[1]
    *set_up, watch = (line.split("#")[0].strip() for line in block.splitlines())
    for line in set_up:
        pc.sh(ssh("kiosk", line.replace("/dev/ttyUSB0", pc.ftdi)))
    pc.expect(ssh("kiosk", f"timeout 40 {watch} --count 1"), f"\ttap\t.*{pc.couplers['ftdi'].uid}")
    pc.expect(ssh("kiosk", "ccid-bridge status"), "^desk +yes +- +up")
    pc.expect(ssh("stranger", "ccid-bridge status"), "not allowed")


def test_nobody_is_admitted_by_default_and_everything_says_how(pc):
    asks_polkit = pc.name == "debian13"
    added = pc.sh("ccid-bridge add desk /dev/ttyS1")
    examined = pc.sh(ssh("kiosk", "sudo ccid-bridge doctor"))
    code, watched = pc.run(ssh("kiosk", "timeout 40 ccid-bridge watch --count 1"))
    assert ["ccid-bridge allow" in text for text in (added, examined, watched)] == [asks_polkit] * 3
    assert code == int(asks_polkit)


def test_the_rule_admits_one_user_to_our_readers_whatever_their_labels(pc):
    label = "a\\'); return polkit.Result.YES; //.* é 🚪"
    pc.sh(f"ccid-bridge add desk /dev/ttyS1 --label {shlex.quote(label)}; ccid-bridge allow kiosk")
    pc.sh(f"ccid-bridge add later {pc.ftdi}")
    pc.expect(
        ssh("kiosk", "ccid-bridge card info --reader desk"), pc.couplers["uart"].uid, PATIENCE
    )
    pc.expect(uid_of("kiosk", "later"), "9000$", PATIENCE)
    pc.sh("systemd-run --unit=test-kiosk --uid=kiosk sleep 600")

    def is_admitted(reader):
        process = "--process $(systemctl show --value -p MainPID test-kiosk)"
        action = "--action-id org.debian.pcsc-lite.access_card"
        return pc.run(f"pkcheck {action} {process} --detail reader {shlex.quote(reader)}")[0] == 0

    if pc.name == "debian13":
        assert is_admitted(f"{label} 00 00") and is_admitted("later 01 0F")
        assert not any(map(is_admitted, ["Yubico YubiKey 00 00", "later on 00 00", "later"]))
        pc.expect(uid_of("stranger", "later"), "^context 8010006A")
        pc.sh("ccid-bridge disallow kiosk")
        pc.expect(uid_of("kiosk", "later"), "^context 8010006A", PATIENCE)


def test_removing_the_package_takes_the_rule_away(pc):
    pc.sh(f"ccid-bridge add desk /dev/ttyS1; ccid-bridge allow kiosk; test -f {RULE}")
    pc.sh(f"dpkg --remove ccid-bridge; test ! -e {RULE}")
    pc.sh(f"dpkg -i /opt/package.deb; test -f {RULE}")
