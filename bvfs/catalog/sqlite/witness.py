"""How many commits were durable, kept apart from the catalog so that their loss shows.

SQLite takes a WAL that was cut short or damaged for one that a crash interrupted, and drops its end
without a word. The witness is written after each sync, and is never synced itself. So a power cut
can leave it behind the catalog, or unreadable, but never ahead.
"""

import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path

from bvfs.catalog.rows import Database

COUNT_COMMIT = """INSERT INTO counter VALUES ('commits', 1)
    ON CONFLICT DO UPDATE SET value = value + 1"""
_RECORD = struct.Struct(">QI")


def path_of(catalog: Path) -> Path:
    return catalog.with_name("witness")


def commits_in(database: Database) -> int:
    return sum(n for (n,) in database.execute("SELECT value FROM counter WHERE name = 'commits'"))


def commits_seen(catalog: Path) -> int:
    """Ask this before the catalog, which another process may be adding to."""
    with suppress(OSError, struct.error):
        commits, _ = _RECORD.unpack(record := path_of(catalog).read_bytes())
        if record == _record(commits):
            return int(commits)
    return 0


class Witness:
    """A full disk leaves it behind, which is safe, and must not fail a commit."""

    def __init__(self, catalog: Path) -> None:
        self._path = path_of(catalog)
        self._fd: int | None = None

    def note(self, commits: int) -> None:
        with suppress(OSError):
            if self._fd is None:
                self._fd = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
            os.pwrite(self._fd, _record(commits), 0)

    def close(self) -> None:
        if self._fd is not None:
            os.close(self._fd)


def _record(commits: int) -> bytes:
    return _RECORD.pack(commits, zlib.crc32(commits.to_bytes(8)))
