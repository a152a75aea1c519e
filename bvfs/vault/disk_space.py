"""Room on the vault's disk. A change is accepted only if it can be committed, and later undone.

From the top, the room goes to: writes; what the vault *owes*, to delete and erase all that it has,
back that up and rewrite a pack; and a reserve. Each tier of work stops above the next one's share,
so writes cannot block deleting, nor deleting erasing, nor erasing `gc`.
"""

import errno
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bvfs.catalog.sqlite import sizes
from bvfs.catalog.sqlite.connection import Catalog
from bvfs.content.packs import Packs
from bvfs.content.remote_packs import RemotePacks
from bvfs.folder.ballast import Ballast, Disk, disk_at
from bvfs.folder.layout import VaultFolder
from bvfs.folder.ownership_file import standing_of
from bvfs.model.errors import DiskFull
from bvfs.model.limits import GIB, KIB, MIB
from bvfs.stores.protocol import Store, StoreError, StoreUnavailable
from bvfs.stores.urls import folder_of
from bvfs.upkeep.backup.writing import PART_BYTES

CHANGE_BYTES = 2048  # About what an operation adds to the catalog, at most.
_STEP_BYTES = 8 * sizes.PAGE_BYTES  # What it may add to the WAL, which holds whole pages.
_UNWRITTEN_STEPS = 256  # So many may wait in a batch, where SQLite does not count them.
_CREDIT, _ROOMY_CREDIT = MIB, 8 * MIB  # How much is accepted before the disk is asked again.
_GIVEN_BACK = 32 * MIB
_ROOMY = 4 * GIB  # With this much free, the ballast is small and nothing is counted.
_ROOMY_SECONDS = 0.01  # For so long, deletions take that to be still true.
_SHORT = 4 * MIB
_REFILL_STEP = 128 * KIB
_LEAST_ROOM = 512 * KIB
_QUICK_SECONDS = 0.05
_BALLAST = ".ballast"  # No key starts with a dot.


class _Count(NamedTuple):
    owed: int = 0
    used: int = 0  # The catalog's size then.
    seq: int | None = None


class Space:
    def __init__(self, folder: VaultFolder, catalog: Catalog, packs: Packs) -> None:
        self._folder, self._packs = folder, packs
        self._path, self._catalog, self._ballast = folder.path, catalog, Ballast(folder.ballast)
        self.in_memory = 0  # Spooled bytes. These and the next still need room in a pack.
        self.in_files = 0
        self.of_store = StoreSpace(packs.store, packs.outbox)
        is_remote = isinstance(packs, RemotePacks)
        self.has_backup = not is_remote or self.of_store.shares_disk()  # On this disk.
        # A rewritten pack then lies on this disk twice, until it is stored.
        self.copies_packs = is_remote and self.has_backup
        self.reserve = disk_at(self._path).reserve
        # So that the reserve can rewrite it.
        self.longest_pack = self.reserve // (4 if self.copies_packs else 2)
        self.most_steps = sys.maxsize  # The disk may have no room for the WAL of a longer commit.
        self._kept = min(self.reserve // 2, 4 * MIB)  # Of the ballast, for commits alone.
        # A vault may be opened with less than that, and its tiers then share what there is.
        self._last_room = max(min(self._kept, self._room()), _LEAST_ROOM)
        self._credit = self._borrowers = 0
        self._roomy_until = 0.0
        self._count, self._next_count = _Count(), 0.0
        if self._ballast.size() < self._kept < self._room() // 2:
            self._ballast.resize(self._kept)
        self._bound_commits()

    def available(self) -> int:
        """For new writes."""
        disk = disk_at(self._path)
        room = disk.free - disk.for_root + self._ballast.size()
        left = room - self.reserve - self._promised()
        return max(left - self._owed(left), 0)

    def is_short(self) -> bool:
        if disk_at(self._path).free > _ROOMY:
            return False
        return self.available() < _SHORT + self._commit_bytes()

    def has_idle(self, size: int) -> bool:
        """Whether a passing file of this size would be in the way of no accepted work."""
        return disk_at(self._path).free > size + self._working() + self.reserve

    def for_rewriting(self, wanted: int, *, urgent: bool) -> int:
        """Only a pack whose old copy goes at once may be rewritten in the reserve."""
        while True:
            room = self._room() - self._kept // 2 if urgent else self.available() * 3 // 4
            if max(room, 0) >= wanted or not self._give_back(wanted):
                return max(room, 0)

    def claim(self, size: int) -> None:
        """Raise unless a write of this size leaves all that is owed."""
        if size > self._credit:
            while size > (available := self.available()):
                if not self._give_back(size + _GIVEN_BACK):
                    raise DiskFull
            most = _ROOMY_CREDIT if available - size > _ROOMY else _CREDIT
            self._credit = size + min((available - size) // 4, most)
            self._ballast.free_up(self._working() + 2 * self._credit, keep=self._kept)
            self._bound_commits()
        self._credit -= size

    def claim_deletion(self, *, erasing: bool, stuck: bool) -> None:
        """Raise unless it can be committed. If the last commit is `stuck`, along with that."""
        if (now := time.monotonic()) < self._roomy_until:
            return
        if disk_at(self._path).free > _ROOMY:
            self._roomy_until = now + _ROOMY_SECONDS
            return
        floor = self._last_room // (4 if erasing else 2) + (self._commit_bytes() if stuck else 0)
        while self._room() < floor:
            if not self._give_back(_GIVEN_BACK):
                raise DiskFull
        self._bound_commits()

    def before_commit(self) -> None:
        """Its pages go to the WAL, and the new ones then to the catalog too."""
        if disk_at(self._path).free < _ROOMY:
            self._ballast.free_up(self._commit_bytes() + self._catalog.wal_bytes + _REFILL_STEP)

    def hold(self) -> None:
        """Hold, against other programs, as much of the reserve and of what is owed as is idle."""
        held, free = self._ballast.size(), disk_at(self._path).free
        wanted, room = self._kept, held + free
        if free < _ROOMY and not self._borrowers:
            whole = self.longest_pack + self._kept + self._owed(room - self.reserve)
            wanted = max(min(whole, room - self._working() - 2 * self._credit), wanted)
        wanted = min(wanted, room - _REFILL_STEP)
        if wanted > held + _REFILL_STEP or held > max(2 * wanted, self._kept):
            self._ballast.resize(max(wanted, min(held, self._kept)))
        self._bound_commits()

    def drop_ballast(self, *, for_commit: bool = False) -> bool:
        """Make room to finish accepted work, when another program has filled the disk."""
        self._credit = 0
        return self._ballast.free_up(sys.maxsize, keep=0 if for_commit else self._kept)

    @contextmanager
    def borrowing(self) -> Iterator[None]:
        """Let work for which room was held use it, and count again afterwards."""
        self._borrowers += 1
        try:
            self.for_rewriting(1, urgent=False)  # The disk cache may have grown into that room.
            self._ballast.free_up(_ROOMY, keep=self._kept)
            yield
        finally:
            self._borrowers -= 1
            self._count, self._next_count = self._count._replace(seq=None), 0
            self.hold()

    def _give_back(self, size: int) -> bool:
        return isinstance(self._packs, RemotePacks) and self._packs.cache.give_back(size)

    def _backed(self) -> tuple[int, int]:
        """The seq and the size of the catalog's backup."""
        with suppress(StoreError, OSError):
            size = sum(part.size for part in self._packs.store.list("rows/"))
            return standing_of(self._folder).seq, size
        return 0, 0

    def _room(self) -> int:
        return disk_at(self._path).free + self._ballast.size()

    def _promised(self) -> int:
        # Bytes in memory may pass through a spool file on their way to a pack.
        return 2 * self.in_memory + self.in_files

    def _working(self) -> int:
        return self._promised() + self._kept // 2

    def _commit_bytes(self) -> int:
        steps = self._catalog.uncommitted
        changed = min(steps * _STEP_BYTES, sizes.used_bytes(self._catalog.tx))
        return changed + 2 * steps * CHANGE_BYTES

    def _bound_commits(self) -> None:
        room = self._room() - self._kept // 2
        if room > _ROOMY:
            self.most_steps = sys.maxsize
            return
        # A commit changes a few pages for each step, but no page twice.
        beyond = room // 2 - sizes.used_bytes(self._catalog.tx)
        self.most_steps = max(room // 2 // _STEP_BYTES, beyond // (2 * CHANGE_BYTES), 1)

    def _owed(self, left: int) -> int:
        """Counting reads the whole catalog, so a bound serves while it is far below `left`."""
        rows, count = self._catalog.tx, self._count
        unwritten = min(self._catalog.uncommitted, _UNWRITTEN_STEPS) * CHANGE_BYTES // 4
        grown = max(sizes.used_bytes(rows) + unwritten - count.used, 0)
        # Deleting costs no more than making did. A segment and a checkpoint each have a spare.
        guess = grown * (6 if self.has_backup else 2)
        is_close = left - count.owed < 4 * guess + _SHORT and left < _ROOMY + guess
        is_new = count.seq != rows.head() and not rows.torn
        if is_close and is_new and time.monotonic() >= self._next_count:
            began = time.monotonic()
            self._count = self._counted()
            if (took := time.monotonic() - began) > _QUICK_SECONDS:
                self._next_count = began + 10 * took
            return self._count.owed
        return count.owed + (guess if is_new else 0)

    def _counted(self) -> _Count:
        rows = self._catalog.tx
        deleting, for_backup = sizes.to_delete_all(rows), 0
        if self.has_backup:
            seq, size = self._backed()
            segment = sizes.to_back_up(rows, seq) + deleting // 10
            for_backup = _with_spare(segment) + _with_spare(size + segment)
        rewriting = max(sizes.largest_pack(rows) - self.longest_pack, 0)
        owed = deleting + for_backup + rewriting
        return _Count(owed, sizes.used_bytes(rows), rows.head())


def _with_spare(size: int) -> int:
    return size + min(size, PART_BYTES)


class StoreSpace:
    """Room on the disk of a store that is a folder, where that is not the vault's disk.

    New packs leave a reserve for backing up and repacking, and a ballast holds it.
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
