"""Noticing that a vault's folder was copied, by a file that nothing but a copier reads.

Only the original can tell the server of a copy that is offline. It is a hint, which errs toward
keeping bytes: an image of the disk leaves no trace, and nor does a disk that keeps no atimes.
"""

import os
from contextlib import suppress
from pathlib import Path

from bvfs.model.units import SECOND

_TEXT = b"If this file is read, bvfs takes it that the vault was copied.\n"


def was_read(path: Path) -> bool:
    with suppress(FileNotFoundError):
        found = path.stat()
        return found.st_atime_ns > found.st_mtime_ns
    return False


def reset(path: Path) -> None:
    """Under `relatime`, a read moves an atime that is before the mtime."""
    with suppress(OSError):  # A full disk must not stop a sync.
        if not path.exists():
            path.write_bytes(_TEXT)
        written = path.stat().st_mtime_ns - 2 * SECOND
        os.utime(path, ns=(written - 2 * SECOND, written))
