"""Reading and writing long runs of bytes past the page cache.

Filling fresh pages costs more than a fast disk does, and would push out what programs are using.
"""

import ctypes
import errno
import fcntl
import os
from collections.abc import Sequence
from pathlib import Path

from bvfs.model.disk import write_all
from bvfs.model.limits import MIB

_BLOCK = os.sysconf("SC_PAGE_SIZE")  # So that direct and cached writes never share a page.
_SHORTEST_WRITE = MIB
# `bytearray(size)` fills its memory with zeros, which costs more than a copy does.
_unfilled = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_char_p, ctypes.c_ssize_t)(
    ("PyByteArray_FromStringAndSize", ctypes.pythonapi)
)


def read_uncached(path: Path, offset: int, length: int) -> memoryview:
    """It may give fewer bytes. Raises EINVAL if the file system has no direct reads."""
    skip = offset % _BLOCK
    blocks = _buffer(skip + length + -(skip + length) % _BLOCK, 0)
    fd = os.open(path, os.O_RDONLY | os.O_DIRECT)
    try:
        count = os.preadv(fd, [blocks], offset - skip)
    finally:
        os.close(fd)
    return blocks[skip : min(skip + length, count)].toreadonly()


def write_uncached(fd: int, parts: Sequence[bytes | memoryview], offset: int) -> None:
    """Write the parts in a row, and start the disk on them. It blocks, but does not sync.

    No other thread may write to `fd` meanwhile.
    """
    size = sum(map(len, parts))
    data, done = _buffer(size, offset), 0
    for part in parts:
        data[done : (done := done + len(part))] = part
    first, last = -offset % _BLOCK, size - (offset + size) % _BLOCK
    if size >= _SHORTEST_WRITE and _write_directly(fd, data[first:last], offset + first):
        write_all(fd, data[:first], offset)
        write_all(fd, data[last:], offset + last)
    else:
        write_all(fd, data, offset)
        os.posix_fadvise(fd, offset, size, os.POSIX_FADV_DONTNEED)


def _buffer(size: int, offset: int) -> memoryview:
    """Memory with any content, which starts as far into a block as `offset` does."""
    memory = _unfilled(None, size + _BLOCK)
    start = (offset - ctypes.addressof(ctypes.c_char.from_buffer(memory))) % _BLOCK
    return memoryview(memory)[start : start + size]


def _write_directly(fd: int, blocks: memoryview, offset: int) -> bool:
    """False if the file system has no direct writes, or none of this shape."""
    flags = fcntl.fcntl(fd, fcntl.F_GETFL)
    try:
        fcntl.fcntl(fd, fcntl.F_SETFL, flags | os.O_DIRECT)
        write_all(fd, blocks, offset)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return False
    finally:
        fcntl.fcntl(fd, fcntl.F_SETFL, flags)
    return True
