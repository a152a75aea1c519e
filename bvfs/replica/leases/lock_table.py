"""The advisory locks that programs on this device hold, by the rules of Linux."""

import errno
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from trio.lowlevel import ParkingLot

from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.replica.leases.records import LocalLease
from bvfs.vault.write.open_files import Handle


class Lock(NamedTuple):
    """The owner of a POSIX lock is a process. That of an OFD lock or a `flock` is an open file."""

    file: NodeId
    is_flock: bool  # These and the locks on ranges never meet.
    owner: int
    start: int
    last: int
    exclusive: bool
    pid: int
    handle: Handle
    lease: LocalLease | None  # None if no other device can reach the file.

    def meets(self, other: "Lock", gap: int = 0) -> bool:
        overlaps = self.start <= other.last + gap and other.start <= self.last + gap
        return overlaps and self.is_flock == other.is_flock


class LockTable:
    def __init__(self) -> None:
        self.held: dict[NodeId, list[Lock]] = {}
        self._wanted: list[Lock] = []
        self._waiting: defaultdict[NodeId, ParkingLot] = defaultdict(ParkingLot)
        self._is_closed = False

    def obstacles(self, lock: Lock) -> Iterator[Lock]:
        for other in self.held.get(lock.file, ()):
            if other.owner != lock.owner and (lock.exclusive or other.exclusive):
                yield from [other] if other.meets(lock) else ()

    def converts(self, lock: Lock) -> bool:
        """Whether it is a `flock` that changes its kind, which first lets go."""
        return lock.is_flock and any(
            each.is_flock and each.owner == lock.owner and each.exclusive != lock.exclusive
            for each in self.held.get(lock.file, ())
        )

    def take(self, lock: Lock) -> bool:
        """Take it, if that needs no wait."""
        if lock.file not in self.held:
            self.held[lock.file] = [lock]
            return True
        if any(self.obstacles(lock)):
            return False
        kept = []
        for other in self._without(lock):
            is_alike = (other.owner, other.exclusive) == (lock.owner, lock.exclusive)
            if is_alike and other.meets(lock, gap=1):
                start, last = min(lock.start, other.start), max(lock.last, other.last)
                lock = lock._replace(start=start, last=last)
            else:
                kept.append(other)
        self._set(lock.file, [*kept, lock])
        return True

    async def wait_for_change(self, lock: Lock) -> None:
        """Return when a lock that `take` refused is worth another try."""
        self.raise_if_closed()
        if self._would_deadlock(lock):
            raise BvfsError(errno.EDEADLK, "The lock's holder waits for this program")
        self._wanted.append(lock)
        try:
            await self._waiting[lock.file].park()
        finally:
            self._wanted.remove(lock)

    def raise_if_closed(self) -> None:
        if self._is_closed:
            raise BvfsError(errno.ENOTCONN, "The vault was unmounted")

    def __iter__(self) -> Iterator[Lock]:
        return (lock for locks in self.held.values() for lock in locks)

    def refile(self, moved: Callable[[Lock], Lock]) -> None:
        """Some open files may have got other nodes, or other names."""
        locks, self.held = list(self), {}
        for lock in map(moved, locks):
            self.held.setdefault(lock.file, []).append(lock)
        self._wake_all()

    def unlock(self, lock: Lock) -> None:
        self._set(lock.file, list(self._without(lock)))

    def drop(self, file: NodeId, goes: Callable[[Lock], bool]) -> None:
        self._set(file, [lock for lock in self.held.get(file, ()) if not goes(lock)])

    def close(self) -> None:
        """Fail every wait, since no holder can let go any more."""
        self._is_closed, self.held = True, {}
        self._wake_all()

    def _wake_all(self) -> None:
        while self._waiting:
            self._waiting.popitem()[1].unpark_all()

    def _without(self, cut: Lock) -> Iterator[Lock]:
        """The file's locks, with this range taken out of its owner's."""
        for lock in self.held.get(cut.file, ()):
            if lock.owner != cut.owner or not lock.meets(cut):
                yield lock
                continue
            if lock.start < cut.start:
                yield lock._replace(last=cut.start - 1)
            if lock.last > cut.last:
                yield lock._replace(start=cut.last + 1)

    def _set(self, file: NodeId, locks: list[Lock]) -> None:
        self.held[file] = locks
        if not locks:
            del self.held[file]
        if waiting := self._waiting.pop(file, None):
            waiting.unpark_all()

    def _would_deadlock(self, lock: Lock) -> bool:
        """Two owners in one process are open files, whose other threads may yet let go."""
        seen: set[int] = set()
        waits = [] if lock.is_flock else [lock]
        while waits:
            wait = waits.pop()
            owners = {each.owner for each in self.obstacles(wait) if each.pid != wait.pid} - seen
            seen |= owners
            waits += [each for each in self._wanted if each.owner in owners and not each.is_flock]
        return lock.owner in seen
