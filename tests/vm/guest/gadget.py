"""A USB serial adapter that takes no more bytes while /run/stall exists.

It relays to the virtio port named `gadget`, and appears as /dev/serial/by-path/*dummy*.
"""

import os
import struct
import subprocess
import threading
import time

GADGET = "/sys/kernel/config/usb_gadget/g"


def shell(script):
    subprocess.run(["sh", "-ec", script], check=True)


def descriptors(packet_size):
    """A vendor-specific interface with a bulk endpoint each way."""
    endpoints = (struct.pack("<4BHB", 7, 5, address, 2, packet_size, 0) for address in (0x81, 2))
    return bytes([9, 4, 0, 0, 2, 255, 0, 0, 0]) + b"".join(endpoints)


shell(f"""modprobe -a dummy_hcd usb_f_fs usbserial
mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
mkdir -p {GADGET}/configs/c.1 {GADGET}/functions/ffs.c /dev/ffs
echo 0x1d6b >{GADGET}/idVendor; echo 0x0104 >{GADGET}/idProduct
ln -s {GADGET}/functions/ffs.c {GADGET}/configs/c.1/; mount -t functionfs c /dev/ffs""")
control = os.open("/dev/ffs/ep0", os.O_RDWR)
body = struct.pack("<II", 3, 3) + descriptors(64) + descriptors(512)
os.write(control, struct.pack("<3I", 3, 12 + len(body), 3) + body)
os.write(control, struct.pack("<4I", 2, 16, 0, 0))
shell(f"echo 1d6b 0104 >/sys/bus/usb-serial/drivers/generic/new_id; echo dummy_udc.0 >{GADGET}/UDC")
paths = "/dev/ffs/ep1", "/dev/ffs/ep2", "/dev/virtio-ports/gadget"
up, down, coupler = (os.open(path, os.O_RDWR) for path in paths)


def relay_replies():
    while True:
        os.write(up, os.read(coupler, 4096))


threading.Thread(target=relay_replies, daemon=True).start()
while True:
    command = os.read(down, 512)
    stalls = os.path.exists("/run/stall")
    os.write(coupler, command)
    while stalls and os.path.exists("/run/stall"):
        time.sleep(0.005)
