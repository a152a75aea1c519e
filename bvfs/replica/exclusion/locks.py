"""`flock`, POSIX and OFD locks that hold across devices.

The lock table settles them on this device, under a lease on the file or its group.
"""

import errno
import math
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import NamedTuple

from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.namespace import groups
from bvfs.replica.exclusion.access import HeldElsewhere, LeaseAccess
from bvfs.replica.exclusion.keeper import LeaseKeeper
from bvfs.replica.leases.coverage import LeaseCoverage
from bvfs.replica.leases.lock_table import Lock
from bvfs.replica.leases.locked_files import LockedFiles
from bvfs.replica.leases.records import LocalLease, uptime
from bvfs.replica.leases.table import LeaseTable
from bvfs.vault.file_clock import file_time
from bvfs.vault.parts import Parts
from bvfs.vault.write.open_files import Handle

LAST_BYTE = (1 << 63) - 1
_SQLITE_BYTES = range(1 << 30, (1 << 30) + 512)  # Where it locks a database, even an empty one.


class LockRequest(NamedTuple):
    handle: Handle
    owner: int
    exclusive: bool = True
    is_flock: bool = True
    start: int = 0
    last: int = LAST_BYTE
    pid: int = 0


class Locks:
    def __init__(
        self,
        parts: Parts,
        table: LeaseTable,
        coverage: LeaseCoverage,
        files: LockedFiles,
        access: LeaseAccess,
        keeper: LeaseKeeper,
    ) -> None:
        self._parts, self._rows, self._leases = parts, parts.ledger.rows, table
        self._coverage, self._files, self._access, self._keeper = coverage, files, access, keeper
        self._table = table.locks
        self.handles = files.names.keys()  # Those that must be closed here.
        self._to_empty: set[Handle] = set()

    def _lock(self, asked: LockRequest, lease: LocalLease | None = None) -> Lock:
        handle, owner, exclusive, is_flock, start, last, pid = asked
        file = self._files.file_of(handle)
        return Lock(file, is_flock, owner, start, last, exclusive, pid, handle, lease)

    def _lease(self, asked: LockRequest) -> LocalLease | None:
        """A file that has lost its name stays under the lease that it had."""
        handle, names = asked.handle, self._files.names
        file, name = self._files.file_of(handle), names.get(handle)
        if not (name and (entry := self._rows.entry(*name)) and entry.node == file):
            name = names[handle] = self._coverage.name_of(file) or name
        if name is None:
            return None
        known = self._leases.by_place.get(place := self._coverage.of_lock(*name))
        if not (known and known.grant) and self._coverage.is_unsynced(place):
            return None
        lease = self._leases.of(place)
        lease.is_group |= place != name or asked.start in _SQLITE_BYTES or name[1] == groups.GIT
        return lease

    def take(self, asked: LockRequest, by: Callable[[], Activity]) -> bool:
        """Take it, if that needs no wait."""
        handle, lease = asked.handle, self._lease(asked)
        may_be_behind = self._files.strays and handle not in self._files.looked
        if may_be_behind or handle.file.other_inodes or handle in self._to_empty:
            return False
        if asked.is_flock and self._table.converts(self._lock(asked)):
            self.unlock(asked)
        if lease and not self._access.use(lease, asked.exclusive or handle.writes, told=True):
            return False
        return self._take(asked, lease, by)

    def _take(
        self, asked: LockRequest, lease: LocalLease | None, by: Callable[[], Activity]
    ) -> bool:
        if not self._table.take(self._lock(asked, lease)):
            return False
        if lease and not lease.is_group and asked.exclusive and (grant := lease.grant):
            grant.first_lock, grant.last_unlock = grant.first_lock or file_time(), math.inf
            self._leases.lockers.add(grant, by().id)
        return True

    async def acquire(
        self,
        asked: LockRequest,
        by: Activity,
        *,
        wait: bool,
        has_open: Callable[[int], bool] = lambda _inode: True,
    ) -> None:
        """On return, the caller sees all that was written under the lock, on any device.

        `has_open` tells which other files are the caller's. If it is cancelled, no lock was taken.
        """
        if self._table.converts(self._lock(asked)):
            self.unlock(asked)
        while True:
            self._table.raise_if_closed()
            lease = self._lease(asked)
            try:
                await self._keep_from_conflict(asked, lease)
                async with self._holding(asked, lease, wait):
                    await self._refresh(asked.handle, has_open)
                    if self._lease(asked) is not lease:
                        continue
                    if not any(self._table.obstacles(self._lock(asked))):
                        await self._empty_if_owed(asked.handle)
                    if self._take(asked, lease, lambda: by):
                        return
            except HeldElsewhere:
                await self._files.rejoin(asked.handle)
                wait = False
            if not wait:
                raise BvfsError(errno.EAGAIN, "Another program holds the lock")
            await self._table.wait_for_change(self._lock(asked))

    def _holding(
        self, asked: LockRequest, lease: LocalLease | None, wait: bool
    ) -> AbstractAsyncContextManager[None]:
        if lease is None:
            return nullcontext()
        exclusive, seconds = asked.exclusive or asked.handle.writes, math.inf if wait else None
        return self._access.holding(lease, exclusive, told=True, seconds=seconds)

    async def _keep_from_conflict(self, asked: LockRequest, lease: LocalLease | None) -> None:
        """Programs make or empty a lock file as they open it, while another device may hold it.

        Two new files that are both empty become one. An emptying waits until the lock is had,
        unless a pull has already put the holder's save after it.
        """
        handle, spools = asked.handle, self._parts.spools
        spool = handle.file.spool
        if (
            lease is None
            or spool is None
            or spool.size
            or self._access.use(lease, True, told=False)
        ):
            return
        if handle.file in self._files.strays:
            await self._files.rejoin(handle)
        elif not self._rows.node(handle.node).version:
            await spools.seal(handle.node)
            handle.file.timed = True  # Its first real save takes the place of this version.
        elif spool.base.size and handle.writes and not spool.busy:
            spools.drop(spool)
            self._to_empty.add(handle)
            self._parts.kernel.tell_soon(set(), {handle.node}, {})

    async def _empty_if_owed(self, handle: Handle) -> None:
        if handle in self._to_empty:
            await self._parts.ledger.gate.opened()
            self._to_empty.discard(handle)
            if handle.file.spool is None:
                self._parts.spools.start(handle.node, handle.by).resize(0, file_time())
                sizes = {(node := self._rows.node(handle.node)).inode: node.size}
                handle.file.stale_ends |= {node.size} if handle.appends else set()
                self._parts.kernel.tell_soon(set(), {handle.node}, sizes)
                await self._access.until_told()

    async def _refresh(self, handle: Handle, has_open: Callable[[int], bool]) -> None:
        if self._files.strays and handle not in self._files.looked:
            await self._files.rejoin(handle, has_open)
        elif not handle.file.other_inodes:
            return
        if handle.file.other_inodes:
            self._parts.kernel.tell_soon(set(), {handle.node}, {})
        await self._access.until_told()

    async def find(self, asked: LockRequest) -> Lock | None:
        """What is in the lock's way. For a lock on another device, that is the whole file."""
        if found := self.find_here(asked):
            return found
        try:
            async with self._holding(asked, self._lease(asked), False):
                return self.find_here(asked)
        except HeldElsewhere:
            return self._lock(LockRequest(asked.handle, 0, is_flock=False))

    def find_here(self, asked: LockRequest) -> Lock | None:
        obstacles = self._table.obstacles(self._lock(asked))
        return min(obstacles, key=lambda each: each.start, default=None)

    def is_settled_here(self, asked: LockRequest) -> bool:
        """Whether no other device can have a lock in its way."""
        lease = self._lease(asked)
        return lease is None or self._access.use(lease, asked.exclusive, told=False)

    def unlock(self, asked: LockRequest) -> None:
        before = self._table.held.get((cut := self._lock(asked)).file)
        self._table.unlock(cut)
        self._after_unlock(before)

    def drop_owner(self, handle: Handle, owner: int) -> None:
        """Closing any descriptor of a file ends the process's POSIX locks on it."""
        self._drop(handle, lambda lock: lock.owner == owner)

    def close(self, handle: Handle) -> None:
        """What is still held through a handle belongs to the open file itself."""
        self._drop(handle, lambda lock: lock.handle is handle)
        self._files.names.pop(handle, None)
        self._files.looked.discard(handle)
        self._to_empty.discard(handle)

    def _drop(self, handle: Handle, goes: Callable[[Lock], bool]) -> None:
        if before := self._table.held.get(file := self._files.file_of(handle)):
            self._table.drop(file, goes)
            self._after_unlock(before)

    def _after_unlock(self, before: list[Lock] | None) -> None:
        """A lease that is wanted leaves before the next program here can take the lock."""
        for lease in {lock.lease for lock in before or ()}:
            if lease and (grant := lease.grant or lease.lapsed):
                lease.used_at = uptime()
                if (grant.lockers or lease.lapsed) and lease not in self._leases.locked():
                    self._leases.note_unlocked(lease)
                if grant.is_wanted or grant.is_lost:
                    self._keeper.review()
                    self._leases.note_change()
        if before and (file := before[0].handle.file).other_inodes:
            self._parts.kernel.tell_soon(set(), {file.node}, {})

    def note_rename(self, node: NodeId) -> None:
        if node in self._table.held:
            self._files.follow_names()

    @property
    def are_held(self) -> bool:
        return bool(self._table.held)

    def end(self) -> None:
        """Fail every wait, since the mount is ending."""
        self._table.close()
