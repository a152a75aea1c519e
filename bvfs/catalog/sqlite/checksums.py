"""Checksums of a SQLite catalog: one in each page of its file, and some over its log.

Importing this makes SQLite's checksum VFS the default. It writes a page's checksum, and verifies
it at every read, in each database that reserves eight bytes of a page. Others pass through.
"""

import os
import zlib
from contextlib import closing
from typing import NamedTuple

import apsw
import apsw.sqlite_extra

RESERVED_BYTES = 8
WAL_FRAME_BYTES = 4096 + 24
_WAL_HEADER_BYTES = 32
_READ_BYTES = 4 << 20

with closing(apsw.Connection(":memory:")) as _loader:
    apsw.sqlite_extra.load(_loader, "cksumvfs")


def are_verified(connection: apsw.Connection) -> bool:
    return bool(int(connection.pragma("checksum_verification")))


class _Stretch(NamedTuple):
    start: int
    end: int
    crc: int


class LogSums:
    """SQLite verifies a WAL only when it first opens it, and an idle mount keeps one for days.

    Without these, a frame that rots meanwhile would get a good checksum on its way into the file.
    """

    def __init__(self, fd: int) -> None:
        self._fd = fd
        self._state: tuple[bytes, tuple[_Stretch, ...]] = b"", ()  # Under which header, and what.
        self._passed = 0  # How many stretches `verify_new` has seen.

    def add(self, frames: int) -> None:
        """Call this after a commit that left the WAL with so many frames."""
        header, stretches = self._state
        if header != (header := self._header()):
            stretches, self._passed = (), 0
        end = stretches[-1].end if stretches else _WAL_HEADER_BYTES
        last = _Stretch(end, end, 0)
        if len(stretches) > self._passed:
            stretches, last = stretches[:-1], stretches[-1]
        end = _WAL_HEADER_BYTES + frames * WAL_FRAME_BYTES
        longer = _Stretch(last.start, end, self._crc(last.end, end, last.crc))
        self._state = header, (*stretches, longer)

    def verify_new(self) -> bool:
        """What was added since the last call. Never beside a commit."""
        first, self._passed = self._passed, len(self._state[1])
        return self.verify(first)

    def verify(self, first: int = 0) -> bool:
        """Safe in any thread: a WAL that starts afresh gets a new header first."""
        header, stretches = self._state
        sound = all(self._crc(start, end) == crc for start, end, crc in stretches[first:])
        return sound or header != self._header()

    def _header(self) -> bytes:
        return os.pread(self._fd, _WAL_HEADER_BYTES, 0)

    def _crc(self, start: int, end: int, crc: int = 0) -> int:
        for at in range(start, end, _READ_BYTES):
            crc = zlib.crc32(os.pread(self._fd, min(_READ_BYTES, end - at), at), crc)
        return crc
