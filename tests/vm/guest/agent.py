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
buffer = b""
while True:
    chunk = os.read(port, 65536)
    if not chunk:
        buffer = b""
        time.sleep(0.05)
    *lines, buffer = (buffer + chunk).split(b"\n")
    for line in lines:
        answer = json.dumps(carry_out(json.loads(line))).encode() + b"\n"
        with contextlib.suppress(OSError):
            while answer:
                answer = answer[os.write(port, answer) :]
