#!/bin/sh
# Runs a command on a throw-away copy of this machine. Started in new namespaces;
# the first argument is an empty folder.
set -eu
layers=$1
shift
PATH=$PATH:/usr/sbin:/sbin

mount -t tmpfs layers "$layers"
# An ordinary user, root only in name, can write only in folders that are its own.
for folder in etc/reader.conf.d etc/default usr/bin usr/lib/pcsc/drivers/serial usr/local/bin \
    usr/local/lib/systemd/system usr/local/lib/sysusers.d \
    usr/local/share/man/man1 usr/local/share/doc usr/local/share/zsh/site-functions \
    usr/local/share/bash-completion/completions usr/local/share/fish/vendor_completions.d var/lib; do
    mkdir -p "$layers/upper/$folder"
done
for top in etc usr var; do
    mkdir -p "$layers/work/$top"
    mount -t overlay overlay "/$top" \
        -o "lowerdir=/$top,upperdir=$layers/upper/$top,workdir=$layers/work/$top"
done
mount -t tmpfs -o mode=755 run /run
mount -t tmpfs -o mode=755 readers /etc/reader.conf.d
# Whatever the real machine has installed of ours is not this one's.
for folder in /etc/ccid-bridge /var/lib/ccid-bridge /etc/polkit-1; do
    [ ! -d $folder ] || mount -t tmpfs -o mode=755 empty $folder
done
rm -f /usr/lib/pcsc/drivers/serial/libccid_bridge.so
# Nor are its USB readers.
[ ! -d /dev/bus/usb ] || mount -t tmpfs usb /dev/bus/usb
ip link set lo up
exec "$@"
