#!/bin/bash
# Boots a throw-away copy of this machine with its own systemd, and runs a command
# there. Started by root in new mount and network namespaces. The arguments are a
# folder to show read-only, an empty folder, and the command.
set -euo pipefail
shown=$(realpath "$1")
layers=$2
shift 2

ip link set lo up
mount -t tmpfs layers "$layers"
mkdir "$layers"/{upper,work,root,cgroup}
root=$layers/root
mount -t overlay overlay "$root" -o "lowerdir=/,upperdir=$layers/upper,workdir=$layers/work"

# None of the real machine's services, readers or mounts, nor anything of ours.
units=$root/etc/systemd/system
rm -rf "$units" "$root"/etc/{reader.conf.d/*,ccid-bridge,fstab} "$root/var/lib/ccid-bridge" \
    "$root/usr/lib/pcsc/drivers/serial/libccid_bridge.so"
# A container image forbids packages to start services.
rm -f "$root/usr/sbin/policy-rc.d"
mkdir "$units"
for unit in timers.target systemd-{tmpfiles-setup,firstboot,binfmt,sysctl}.service; do
    ln -s /dev/null "$units/$unit"
done

# Not under /tmp, which the services do not share.
cat >"$root/test.sh" <<END
mkdir -m 755 /run/test
CCID_BRIDGE_TEST_FOLDER=/run/test ${*@Q} && exit
journalctl --no-pager --unit ccid-bridge --unit pcscd
exit 1
END
cat >"$units/test.service" <<END
[Unit]
Wants=pcscd.socket dbus.socket
After=pcscd.socket dbus.socket
SuccessAction=exit
FailureAction=exit
[Service]
ExecStart=/bin/bash /test.sh
StandardOutput=file:/test.log
RuntimeMaxSec=300
END

# systemd takes over the control group that it starts in, so it gets one of its own.
mount -t cgroup2 cgroup2 "$layers/cgroup"
group=$(mktemp -d "$layers/cgroup$(sed -n 's/^0:://p' /proc/self/cgroup)/ccid-bridge-test-XXXXXX")
chmod 755 "$group"
status=0
(
    echo 0 >"$group/cgroup.procs"
    exec unshare --cgroup --pid --kill-child --mount-proc sh -ec '
        mount -t tmpfs run /run
        mount -t cgroup2 cgroup2 /sys/fs/cgroup
        exec "$@"' sh \
        systemd-nspawn --quiet --register=no --keep-unit --link-journal=no --console=passive \
        --resolv-conf=off --timezone=off --machine=test --directory="$root" --bind-ro="$shown" \
        --boot systemd.unit=test.service systemd.show_status=no
) || status=$?
find "$group" -depth -type d -delete
cat "$root/test.log"
exit $status
