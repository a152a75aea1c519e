"""Room on the disk of a store that is a folder, where that is not the vault's disk."""

import errno
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bvfs.folder.ballast import Ballast, Disk, disk_at
from bvfs.stores.protocol import Store, StoreUnavailable
from bvfs.stores.urls import folder_of

_BALLAST = ".ballast"  # No key starts with a dot.


class StoreSpace:
    """New packs leave a reserve for backing up and repacking, and a ballast holds it.

    The methods block, and are safe in any thread. They do nothing for any other store, nor for a
    disk that is unplugged: the store itself tells of that.
    """

    def __init__(self, store: Store, vault: Path) -> None:
        self._url, self._vault = store.url, vault
        self._root = folder_of(store.url) if store.abilities.local else None
        self._lock = threading.Lock()
        self._arriving = self._borrowers = 0

    def shares_disk(self) -> bool:
        with suppress(OSError):
            if self._root:
                return self._root.stat().st_dev == self._vault.stat().st_dev
        return False

    def longest_pack(self) -> int:
        """Of those that the reserve can rewrite."""
        found = self._find()
        return found[0].reserve // 2 if found else sys.maxsize

    def for_rewriting(self, *, urgent: bool) -> int:
        """Only a pack whose old copy goes at once may be rewritten in the reserve."""
        if not (found := self._find()):
            return sys.maxsize
        disk, ballast = found
        return max(disk.free + ballast.size() - (0 if urgent else disk.reserve), 0)

    def is_short(self) -> bool:
        return self.for_rewriting(urgent=False) < self.longest_pack()

    @contextmanager
    def claiming(self, size: int) -> Iterator[None]:
        """Raise unless a new pack leaves the reserve. Only the store's owner may call this."""
        with self._lock:
            if size and (found := self._find()):
                disk, ballast = found
                room = disk.free - disk.for_root + ballast.size() - self._arriving
                if room - size < disk.reserve:
                    raise StoreUnavailable(self._url, "its disk is full", errno.ENOSPC)
                if not self._borrowers:
                    ballast.resize(disk.reserve)
            self._arriving += size
        try:
            yield
        finally:
            with self._lock:
                self._arriving -= size

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        """Let work use the reserve."""
        with self._lock:
            self._borrowers += 1
            if found := self._find():
                found[1].free_up(found[0].reserve)
        try:
            yield
        finally:
            with self._lock:
                self._borrowers -= 1
                if not self._borrowers and (found := self._find()) and found[1].exists():
                    disk, ballast = found
                    ballast.resize(min(disk.reserve, disk.free + ballast.size()))

    def _find(self) -> tuple[Disk, Ballast] | None:
        with suppress(OSError):
            if self._root and not self.shares_disk():
                return disk_at(self._root), Ballast(self._root / _BALLAST)
        return None
