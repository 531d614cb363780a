"""Runs the shell commands that the host sends over a virtio port, one JSON line each."""

import base64
import contextlib
import json
import os
import subprocess
import tempfile
import time


def carry_out(order):
    # A file, not a pipe, which a job left in the background would keep open.
    with tempfile.TemporaryFile() as out:
        limited = ["timeout", "-k", "2", str(order["seconds"]), "bash", "-c", order["command"]]
        given = base64.b64decode(order["input"])
        code = subprocess.run(limited, input=given, stdout=out, stderr=out, check=False).returncode
        out.seek(0)
        return [order["id"], code, out.read().decode(errors="replace")]


port = os.open("/dev/virtio-ports/agent", os.O_RDWR)
pieces = []
while True:
    pieces.append(os.read(port, 65536))
    if not pieces[-1]:
        # The host has hung up.
        pieces.clear()
        time.sleep(0.05)
    elif pieces[-1].endswith(b"\n"):
        order = json.loads(b"".join(pieces).splitlines()[-1])
        answer = json.dumps(carry_out(order)).encode() + b"\n"
        pieces.clear()
        with contextlib.suppress(OSError):
            while answer:
                answer = answer[os.write(port, answer) :]
