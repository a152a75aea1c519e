"""A second name for the catalog's WAL, so that no other program can take it away after a crash.

The last SQLite program to close a database copies its WAL into it and deletes the WAL, even if it
only ran a query. One that knows of no checksums writes none. Copying the WAL again mends that.
"""

import os
from contextlib import closing, suppress
from pathlib import Path

import apsw

from bvfs.catalog.sqlite import witness
from bvfs.model.disk import sync_folder


def _link_of(catalog: Path) -> Path:
    return Path(f"{catalog}-wal.link")


def make(catalog: Path) -> None:
    """For the writer, before its first commit. Not every file system has hard links."""
    with suppress(OSError):
        os.link(f"{catalog}-wal", _link_of(catalog))
    sync_folder(catalog.parent)  # A power cut must not bring back the name of an earlier WAL.


def drop(catalog: Path) -> None:
    _link_of(catalog).unlink(missing_ok=True)


def exists(catalog: Path) -> bool:
    """A writer has the catalog open, or crashed."""
    return _link_of(catalog).exists()


def restore_log(catalog: Path) -> None:
    """Call this before opening it. An older file that was put back must not meet the WAL."""
    if os.path.exists(f"{catalog}-wal") or not exists(catalog):
        return
    uri = f"{catalog.absolute().as_uri()}?immutable=1"
    flags = apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI
    with suppress(OSError, apsw.Error), closing(apsw.Connection(uri, flags=flags)) as file:
        file.pragma("checksum_verification", False)
        if witness.commits_in(file) >= witness.commits_seen(catalog):
            os.link(_link_of(catalog), f"{catalog}-wal")
