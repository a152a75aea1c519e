"""A child process for reading untrusted files, bounded in time and memory, and free to crash.

Its standard input is a socket. A request is a job and the bytes; a reply is a complaint, empty if
there is none, and the result.
"""

import errno
import resource
import signal
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

from bvfs.model.errors import BvfsError


class CutShort(Exception):
    """The child ran out of time or memory, or crashed."""


class ConfinedChild:
    """For one thread. It runs `module`, which calls `serve`, from the first request on."""

    def __init__(self, module: str, what: str) -> None:
        self._command, self._what = [sys.executable, "-P", "-m", module], what
        self.running: tuple[subprocess.Popen[bytes], Connection] | None = None

    def ask(self, job: str, data: bytes) -> tuple[str, bytes]:
        _, connection = self.running = self.running or self._start()
        try:
            connection.send_bytes(job.encode())
            connection.send_bytes(data)
            return connection.recv_bytes().decode(), connection.recv_bytes()
        except (EOFError, ConnectionError):
            self.close()
            raise CutShort from None

    def close(self) -> None:
        if self.running:
            (process, connection), self.running = self.running, None
            connection.close()
            process.kill()
            process.wait()

    def _start(self) -> tuple["subprocess.Popen[bytes]", Connection]:
        ours, theirs = socket.socketpair()
        with theirs:
            quiet = subprocess.DEVNULL
            process = subprocess.Popen(
                self._command, stdin=theirs.fileno(), stdout=quiet, stderr=quiet
            )
        connection = Connection(ours.detach())
        try:
            connection.recv_bytes()
        except EOFError:  # No file is to blame, so none may be marked as broken.
            process.wait()
            next_step = f"Run `{' '.join(self._command)}` to see why"
            raise BvfsError(errno.ENOEXEC, f"{self._what} does not start", next_step) from None
        return process, connection


def serve(reply: Callable[[str, bytes], tuple[str, bytes]], seconds: int, memory: int) -> None:
    """The child's whole life. It ends when its parent does."""
    with suppress(ValueError):  # It is lower already.
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(EOFError, ConnectionError), Connection(0) as connection:
        connection.send_bytes(b"")
        while True:
            job, data = connection.recv_bytes().decode(), connection.recv_bytes()
            # It counts time on a core, so a busy machine fails no file. Its signal is fatal.
            signal.setitimer(signal.ITIMER_PROF, seconds)
            complaint, result = reply(job, data)
            connection.send_bytes(complaint.encode())
            connection.send_bytes(result)
