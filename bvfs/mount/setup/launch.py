"""Running a mount in the background, or in the foreground under systemd."""

import errno
import gc
import os
import socket
import sys
from collections.abc import Callable

from bvfs.model.errors import BvfsError, explained
from bvfs.model.packing import from_bytes, to_bytes

Serve = Callable[[Callable[[], None]], None]
"""Runs a mount to its end, and calls its argument once the mount is ready."""


def in_foreground(serve: Serve, announce: Callable[[], None]) -> None:
    def ready() -> None:
        announce()
        if address := os.environ.pop("NOTIFY_SOCKET", None):
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
                systemd.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)

    os.chdir("/")
    serve(ready)


def in_background(serve: Serve) -> int:
    """Returns the daemon's process id once it is ready, or raises what stopped it."""
    sys.stdout.flush()
    sys.stderr.flush()
    reader, writer = os.pipe()
    if not (pid := os.fork()):
        try:
            _be_the_daemon(serve, writer)
            os._exit(0)
        finally:
            os._exit(1)
    os.close(writer)
    with open(reader, "rb") as pipe:
        answer = pipe.read()
    if not answer:
        cause = "The mount's process ended before it was ready"
        raise BvfsError(errno.EIO, cause, "Run it with --foreground to see why")
    if error := from_bytes(answer):
        os.waitpid(pid, 0)
        raise BvfsError(*error)
    return pid


def _be_the_daemon(serve: Serve, writer: int) -> None:
    os.setsid()
    os.chdir("/")
    # Whoever reads the command's output, or holds a lock through it, must not wait for the mount.
    null = os.open(os.devnull, os.O_RDWR)
    for standard in range(3):
        os.dup2(null, standard)
    gc.freeze()  # A socket that was collected later would close a descriptor that is reused.
    for fd in map(int, os.listdir("/proc/self/fd")):
        if fd > 2 and fd != writer:
            os.closerange(fd, fd + 1)
    with open(writer, "wb") as pipe:

        def answer(error: tuple[int, str, str] | None = None) -> None:
            if not pipe.closed:
                pipe.write(to_bytes(error))
                pipe.close()

        try:
            serve(answer)
        except (BvfsError, OSError) as error:
            fault = explained(error)
            answer((fault.errno, fault.cause, fault.next_step))
            raise
