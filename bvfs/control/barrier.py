"""Waiting for the kernel to hand a mount what programs did before this command started."""

import os
from contextlib import suppress

from bvfs.control.client import Client


def pass_closes(client: Client, *, mappings: bool = False) -> None:
    """The kernel tells of a close after `close` has returned, but before any later request.

    With `mappings`, pages written through mmap are handed over too.
    """
    # The mount may be out of this process's sight or reach; then so were its files.
    with suppress(OSError):
        if point := client.call("mount_point"):
            if mappings:
                _sync_file_system(point)
            os.statvfs(point)


def _sync_file_system(point: bytes) -> None:
    import ctypes

    fd = os.open(point, os.O_RDONLY | os.O_DIRECTORY)
    try:
        ctypes.CDLL(None).syncfs(fd)
    finally:
        os.close(fd)
