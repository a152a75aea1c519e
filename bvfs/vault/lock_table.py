"""The advisory locks that programs on this device hold, by the rules of Linux."""

import errno
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from trio.lowlevel import ParkingLot

from bvfs.model.errors import BvfsError


class Lock(NamedTuple):
    """The owner of a POSIX lock is a process. That of an OFD lock or a `flock` is an open file."""

    inode: int
    is_flock: bool  # These and the locks on ranges never meet.
    owner: int
    start: int
    last: int
    exclusive: bool
    pid: int
    handle: int

    def meets(self, other: "Lock", gap: int = 0) -> bool:
        overlaps = self.start <= other.last + gap and other.start <= self.last + gap
        return overlaps and self.is_flock == other.is_flock


class LockTable:
    def __init__(self) -> None:
        self.held: dict[int, list[Lock]] = {}  # By inode.
        self._wanted: list[Lock] = []
        self._waiting: defaultdict[int, ParkingLot] = defaultdict(ParkingLot)
        self._is_closed = False

    def obstacles(self, lock: Lock) -> Iterator[Lock]:
        for other in self.held.get(lock.inode, ()):
            if other.owner != lock.owner and (lock.exclusive or other.exclusive):
                yield from [other] if other.meets(lock) else ()

    def take(self, lock: Lock) -> bool:
        """Take it, if that needs no wait. A `flock` that changes its kind first lets go."""
        held = self.held.get(lock.inode, ())
        if lock.is_flock and any(
            each.is_flock and each.owner == lock.owner and each.exclusive != lock.exclusive
            for each in held
        ):
            self.unlock(lock)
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
        self._set(lock.inode, [*kept, lock])
        return True

    async def acquire(self, lock: Lock, *, wait: bool) -> None:
        """Every lock that `take` refuses comes here: the one place to wait for another holder.

        If it is cancelled, the lock was not taken.
        """
        while not self.take(lock):
            if not wait:
                raise BvfsError(errno.EAGAIN, "Another program holds the lock")
            if self._is_closed:
                raise BvfsError(errno.ENOTCONN, "The vault was unmounted")
            if self._would_deadlock(lock):
                raise BvfsError(errno.EDEADLK, "The lock's holder waits for this program")
            self._wanted.append(lock)
            try:
                await self._waiting[lock.inode].park()
            finally:
                self._wanted.remove(lock)

    def unlock(self, lock: Lock) -> None:
        self._set(lock.inode, list(self._without(lock)))

    def drop(self, inode: int, goes: Callable[[Lock], bool]) -> None:
        self._set(inode, [lock for lock in self.held.get(inode, ()) if not goes(lock)])

    def close(self) -> None:
        """Fail every wait, since no holder can let go any more."""
        self._is_closed = True
        for waiting in self._waiting.values():
            waiting.unpark_all()

    def _without(self, cut: Lock) -> Iterator[Lock]:
        """The file's locks, with this range taken out of its owner's."""
        for lock in self.held.get(cut.inode, ()):
            if lock.owner != cut.owner or not lock.meets(cut):
                yield lock
                continue
            if lock.start < cut.start:
                yield lock._replace(last=cut.start - 1)
            if lock.last > cut.last:
                yield lock._replace(start=cut.last + 1)

    def _set(self, inode: int, locks: list[Lock]) -> None:
        self.held[inode] = locks
        if not locks:
            del self.held[inode]
        if waiting := self._waiting.pop(inode, None):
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
