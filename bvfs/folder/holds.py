"""The snapshot that keeps the start of a running `bvfs exec` from being pruned.

A snapshot holds on a server too. Its process locks one byte of a file meanwhile, which shows
whether that process has died without deleting the snapshot.
"""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import snapshots
from bvfs.folder.layout import VaultFolder
from bvfs.model.activities import held_by, hold_of


@contextmanager
def claiming(folder: VaultFolder, activity: int) -> Iterator[str]:
    """Gives the name for the activity's snapshot. Raises BlockingIOError if another process has it.

    A process has one claim at a time, since closing the file ends all its locks.
    """
    fd = os.open(folder.holds, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, activity)
        yield hold_of(activity)
    finally:
        os.close(fd)


def abandoned(folder: VaultFolder, rows: Rows) -> Iterator[str]:
    """The names of this device's snapshots whose process is gone. Drop each before the next."""
    device = bytes.fromhex(folder.settings().device)
    for name, seq, _ in snapshots.every(rows):
        if (activity := held_by(name)) is not None and rows.change(seq).device == device:
            try:
                with claiming(folder, activity):
                    if snapshots.find(rows, name):
                        yield name
            except BlockingIOError:
                continue
