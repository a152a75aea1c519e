"""Typing commands into a real shell on a terminal, as a user does."""

import os
import select
import signal
import subprocess
import time
from contextlib import contextmanager

from tests.mounts import COMMAND_SECONDS, environment

_PROMPT = b"ready> "
_PATIENCE_SECONDS = 40


class Terminal:
    def __init__(self, fd):
        self._fd = fd

    def press(self, keys):
        os.write(self._fd, keys.encode())

    def wait_for(self, text):
        shown, deadline = b"", time.monotonic() + _PATIENCE_SECONDS
        while text not in shown:
            assert select.select([self._fd], [], [], deadline - time.monotonic())[0], shown
            shown += os.read(self._fd, 65536)
        return shown

    def run(self, line):
        self.press(f"{line}\n")
        shown = self.wait_for(_PROMPT)
        assert b"[0] " + _PROMPT in shown, shown


@contextmanager
def terminal(folder, shell=("bash", "--norc", "+o", "history"), env=None):
    ours, theirs = os.openpty()
    process = subprocess.Popen(
        ["setsid", "--ctty", *shell, "-i"],
        cwd=folder,
        env=environment({"PS1": f"[$?] {_PROMPT.decode()}", "TERM": "vt100", **(env or {})}),
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
    )
    try:
        (opened := Terminal(ours)).wait_for(_PROMPT)
        yield opened
    finally:
        process.send_signal(signal.SIGKILL)
        os.close(theirs)
        os.close(ours)
        process.wait(COMMAND_SECONDS)
