"""`ccid-bridge simulate` on the host, as the coupler at the far end of a guest's serial port."""

import json
import os
import subprocess


class Simulator:
    def __init__(self, name):
        self.name = name
        framing = "ufr" if name.startswith("ufr") else "binary"
        command = [os.environ["VM_PROGRAM"], "simulate", "--tcp", "0", "--framing", framing]
        self.process = subprocess.Popen(
            ["setpriv", "--pdeathsig=KILL", *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            bufsize=1,
        )
        self.port = self.process.stdout.readline().strip().rsplit(":", 1)[1]
        self.uid = self.order("insert")

    def chardev(self):
        return "-chardev", f"socket,id={self.name},host=127.0.0.1,port={self.port},nodelay=on"

    def order(self, line):
        print(line, file=self.process.stdin)
        verdict, _, result = self.process.stdout.readline().strip().partition(" ")
        assert verdict == "ok", line
        return result

    def count(self, what):
        return json.loads(self.order("status"))[what]

    def close(self):
        self.process.kill()
        self.process.communicate()
