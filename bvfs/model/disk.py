"""Writing to a local disk so that it survives a power cut. Faults are raised as `OSError`."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NEIGHBOURHOOD = 1 << 20
# A Python that was built against an old libc, as conda-forge's is, lacks these parts of `os`.
_NO_WAIT: int = getattr(os, "RWF_NOWAIT", 0)
_CLOSE_ON_EXEC = 1


def memory_file(name: str) -> int:
    """An open file that is on no disk."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name)
    import ctypes  # Every command would pay for it.

    fd: int = ctypes.CDLL(None, use_errno=True).memfd_create(name.encode(), _CLOSE_ON_EXEC)
    if fd < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return fd


def sync_folder(path: Path | str) -> None:
    """Make the names in a folder durable."""
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def write_all(fd: int, data: bytes | bytearray | memoryview, offset: int) -> None:
    """Write every byte at `offset`, however many calls it takes. Does not sync."""
    written = os.pwrite(fd, data, offset)
    while written < len(data):
        written += os.pwrite(fd, memoryview(data)[written:], offset + written)


def read_all(fd: int, length: int, offset: int) -> bytes:
    """Read `length` bytes at `offset`, or fewer only where the file ends."""
    data = os.pread(fd, length, offset)
    while len(data) < length and (more := os.pread(fd, length - len(data), offset + len(data))):
        data += more
    return data


def read_with_neighbours(fd: int, length: int, offset: int) -> bytes:
    """Like `read_all`. A short read that has to wait for the disk brings in what lies around it."""
    if _NO_WAIT and 0 < length < _NEIGHBOURHOOD // 8:
        buffer = bytearray(length)
        with suppress(OSError):  # Not every file system can tell. The read below meets any fault.
            with suppress(BlockingIOError):
                if os.preadv(fd, [buffer], offset, _NO_WAIT) == length:
                    return bytes(buffer)
            start = offset - offset % _NEIGHBOURHOOD
            os.posix_fadvise(fd, start, _NEIGHBOURHOOD, os.POSIX_FADV_WILLNEED)
    return read_all(fd, length, offset)


def write_atomically(path: Path, data: bytes) -> None:
    """Replace a file, durably, with one of mode 0600. A crash leaves the old or the new."""
    with temporary_file(path.parent) as (fd, temporary):
        write_all(fd, data, 0)
        os.fsync(fd)
        os.replace(temporary, path)
    sync_folder(path.parent)


@contextmanager
def temporary_file(folder: Path | str) -> Iterator[tuple[int, str]]:
    """An open file of mode 0600 and its path, removed at the end unless it was renamed."""
    fd, path = tempfile.mkstemp(prefix=".", suffix=".tmp", dir=folder)
    try:
        yield fd, path
    finally:
        try:
            os.close(fd)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(path)
