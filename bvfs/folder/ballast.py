"""A file that holds no data, only room on a disk that no other program can take."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bvfs.model.limits import GIB, KIB, MIB

_TO_OPEN = 256 * KIB  # SQLite's shared memory, the socket, a few lines of the log.


class Disk(NamedTuple):
    size: int
    free: int
    for_root: int  # The part of `free` that the file system keeps for root's emergencies.

    @property
    def reserve(self) -> int:
        """What ordinary writes leave free, however small the vault."""
        return min(max(self.size // 16, 2 * MIB), 64 * MIB)


def disk_at(path: Path) -> Disk:
    found = os.statvfs(path)
    if not found.f_blocks:  # The file system does not say.
        return Disk(1024 * GIB, 1024 * GIB, 0)
    blocks = found.f_bavail if os.geteuid() else max(found.f_bfree, found.f_bavail)
    unit = found.f_frsize
    return Disk(found.f_blocks * unit, blocks * unit, (blocks - found.f_bavail) * unit)


class Ballast:
    """Failures pass in silence: the room is then just not held, and a later commit tries again."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def exists(self) -> bool:
        return os.path.exists(self._path)

    def size(self) -> int:
        try:
            found = self._path.stat()
        except OSError:
            return 0
        return min(found.st_size, found.st_blocks * 512)

    def resize(self, size: int) -> None:
        with suppress(OSError):
            fd = os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                held = os.fstat(fd).st_size
                if size > held:
                    os.posix_fallocate(fd, held, size - held)
                else:
                    os.ftruncate(fd, size)
            finally:
                os.close(fd)

    def free_up(self, wanted: int = _TO_OPEN, *, keep: int = 0) -> bool:
        """Shrink, to `keep` at least, until the disk has that much free. True if it shrank."""
        if (held := self.size()) <= keep:
            return False
        if (lacking := wanted - disk_at(self._path.parent).free) <= 0:
            return False
        self.resize(max(held - lacking, keep))
        return self.size() < held
