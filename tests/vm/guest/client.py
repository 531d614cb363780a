"""A PC/SC application.

client.py echo|long LABEL SIZE… | slow LABEL SECONDS | uid LABEL | hold LABEL | stall LABEL
"""

import os
import sys
import time
from pathlib import Path

from smartcard import scard

verb, label, *numbers = sys.argv[1:]


def checked(what, code, *values):
    if code:
        sys.exit(f"{what} {code & 0xFFFFFFFF:08X}")
    return values


(context,) = checked("context", *scard.SCardEstablishContext(scard.SCARD_SCOPE_USER))
(readers,) = checked("list", *scard.SCardListReaders(context, []))
reader = next(name for name in readers if name.startswith(label + " "))
card, protocol = checked(
    "connect", *scard.SCardConnect(context, reader, scard.SCARD_SHARE_SHARED, 3)
)


def send(apdu):
    code, reply = scard.SCardTransmit(card, protocol, list(apdu))
    return f"error {code & 0xFFFFFFFF:08X}" if code else bytes(reply)


def print_uid():
    reply = send(b"\xff\xca\0\0\0")
    print(reply if isinstance(reply, str) else reply.hex().upper(), flush=True)


def exchange(size):
    """An APDU, and the data that the coupler is to answer it with."""
    if verb == "long":
        return b"\x80\x01" + size.to_bytes(2, "big"), bytes(i % 251 for i in range(size))
    apdu = bytes([0x80, 2, size, 0]) if verb == "slow" else b"\x80\xee" + os.urandom(size - 2)
    return apdu, apdu[4:]


if verb == "uid":
    print_uid()
elif verb == "hold":
    # The same handle again, once the host says so.
    print_uid()
    while not Path("/run/go").exists():
        time.sleep(0.2)
    print_uid()
elif verb == "stall":
    # gadget.py stalls after one more transfer, and resumes the moment that the error is here.
    Path("/run/stall").touch()
    print_uid()
    print("sending", flush=True)
    print_uid()
    Path("/run/stall").unlink()
else:
    sizes = list(map(int, numbers))
    replies = ((size, send(apdu), data) for size in sizes for apdu, data in [exchange(size)])
    wrong = [(size, reply[:16]) for size, reply, data in replies if reply != data + b"\x90\0"]
    print(f"wrong {wrong[:8]}" if wrong else f"all {len(sizes)} right")
    sys.exit(bool(wrong))
