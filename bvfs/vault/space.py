"""Room on the vault's disk. A write is accepted only if it can be sealed and committed."""

import os
from collections.abc import Callable
from contextlib import suppress

from bvfs.model.errors import DiskFull
from bvfs.model.limits import MIB
from bvfs.vault.folder import VaultFolder

_CREDIT = MIB  # How much is accepted before the disk is asked again.
_GIVEN_BACK = 32 * MIB


class Space:
    def __init__(self, folder: VaultFolder) -> None:
        self._folder = folder
        self.in_memory = 0  # Spooled bytes. These and the next still need room in a pack.
        self.in_files = 0
        self._credit = 0
        self.give_back: Callable[[int], bool] = lambda _: False  # Shrinks the disk cache.
        disk = os.statvfs(folder.path)
        self.reserve = min(max(disk.f_blocks * disk.f_frsize // 16, MIB), 64 * MIB)
        self.restore_ballast()

    def available(self) -> int:
        disk = os.statvfs(self._folder.path)
        if not disk.f_blocks:  # The file system does not say.
            return self.reserve
        # Bytes in memory may pass through a spool file on their way to a pack.
        promised = 2 * self.in_memory + self.in_files
        return max(disk.f_bavail * disk.f_frsize - self.reserve - promised, 0)

    def claim(self, size: int) -> None:
        if size > self._credit:
            available = self.available()
            while size > available:
                if not self.give_back(size + _GIVEN_BACK):
                    raise DiskFull
                available = self.available()
            self._credit = min(available, size + _CREDIT)
        self._credit -= size

    def drop_ballast(self) -> bool:
        """Make room to finish accepted work, when another program has filled the disk."""
        self._credit = 0
        try:
            self._folder.ballast.unlink()
        except FileNotFoundError:
            return False
        return True

    def restore_ballast(self) -> None:
        if not self._folder.ballast.exists() and self.available() > self.reserve:
            # The ballast holds no data, and a later commit tries again.
            with suppress(OSError), self._folder.ballast.open("wb") as ballast:
                os.posix_fallocate(ballast.fileno(), 0, min(self.reserve // 2, 4 * MIB))
