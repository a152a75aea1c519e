"""Two guards against losing the commits in a catalog's WAL unnoticed: a witness and a link.

SQLite takes a WAL that was cut short or damaged for one that a crash interrupted, and drops its end
without a word. The witness says how many commits were durable. It is written after each sync, and
is never synced itself. So a power cut can leave it behind the catalog, or unreadable, but never
ahead.

The last SQLite program to close a database copies its WAL into it and deletes the WAL, even if it
only ran a query. One that knows of no checksums writes none. Copying the WAL again mends that, so
the link gives the WAL a second name, which no other program takes away after a crash.
"""

import os
import struct
import zlib
from contextlib import closing, suppress
from pathlib import Path

import apsw

from bvfs.catalog.rows import Database
from bvfs.model.disk import sync_folder

COUNT_COMMIT = """INSERT INTO counter VALUES ('commits', 1)
    ON CONFLICT DO UPDATE SET value = value + 1"""
_RECORD = struct.Struct(">QI")


def witness_of(catalog: Path) -> Path:
    return catalog.with_name("witness")


def commits_in(database: Database) -> int:
    return sum(n for (n,) in database.execute("SELECT value FROM counter WHERE name = 'commits'"))


def commits_seen(catalog: Path) -> int:
    """Ask this before the catalog, which another process may be adding to."""
    with suppress(OSError, struct.error):
        commits, _ = _RECORD.unpack(record := witness_of(catalog).read_bytes())
        if record == _record(commits):
            return int(commits)
    return 0


class Witness:
    """A full disk leaves it behind, which is safe, and must not fail a commit."""

    def __init__(self, catalog: Path) -> None:
        self._path = witness_of(catalog)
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


def _link_of(catalog: Path) -> Path:
    return Path(f"{catalog}-wal.link")


def link_log(catalog: Path) -> None:
    """For the writer, before its first commit. Not every file system has hard links."""
    with suppress(OSError):
        os.link(f"{catalog}-wal", _link_of(catalog))
    sync_folder(catalog.parent)  # A power cut must not bring back the name of an earlier WAL.


def unlink_log(catalog: Path) -> None:
    _link_of(catalog).unlink(missing_ok=True)


def is_linked(catalog: Path) -> bool:
    """A writer has the catalog open, or crashed."""
    return _link_of(catalog).exists()


def restore_log(catalog: Path) -> None:
    """Call this before opening it. An older file that was put back must not meet the WAL."""
    if os.path.exists(f"{catalog}-wal") or not is_linked(catalog):
        return
    uri = f"{catalog.absolute().as_uri()}?immutable=1"
    flags = apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI
    with suppress(OSError, apsw.Error), closing(apsw.Connection(uri, flags=flags)) as file:
        file.pragma("checksum_verification", False)
        if commits_in(file) >= commits_seen(catalog):
            os.link(_link_of(catalog), f"{catalog}-wal")
