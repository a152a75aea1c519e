"""What each inode number stands for, for as long as the kernel holds it.

The kernel forgets an inode only when it is short of memory, so one `find` leaves it holding a
whole vault. Only the latest stay in this process's memory.
"""

from collections.abc import Callable, Collection
from itertools import islice
from typing import TypeVar

from bvfs.catalog.spill import DiskCounts

T = TypeVar("T")
_AT_ONCE = 500
_SHELF_BYTES = 168  # Of the shelf's cache, for each inode that memory may hold.


class Known(dict[int, T]):
    """Indexing finds every inode; a dict's other methods see only the latest.

    `pack` gives None for a value that must stay in memory.
    """

    def __init__(
        self, most: int, pack: Callable[[T], bytes | None], unpack: Callable[[bytes], T]
    ) -> None:
        self._most = self._limit = most
        self._pack, self._unpack = pack, unpack
        self._lookups: dict[int, int] = {}  # Beside those that the shelf counts.
        self._shelf: DiskCounts | None = None

    def __missing__(self, inode: int) -> T:
        if not (shelved := self._shelved(inode)):
            raise KeyError(inode)
        self._make_room()
        value = self[inode] = self._unpack(shelved[1])
        return value

    def remember(self, inode: int, value: T) -> T:
        """Count one reply that names the inode. Returns the value that stands for it."""
        if len(self) >= self._limit:
            self._make_room()
        self._lookups[inode] = self._lookups.get(inode, 0) + 1
        return self.setdefault(inode, value)

    def forget(self, inode: int, count: int) -> T | None:
        """Returns the value, if that was the last of its replies."""
        left, shelved = self._lookups.get(inode, 0) - count, self._shelved(inode)
        if left + (shelved[0] if shelved else 0) > 0:
            if inode not in self:
                self.__missing__(inode)
            self._lookups[inode] = left
            return None
        self._lookups.pop(inode, None)
        value = self.pop(inode, None)
        if self._shelf and shelved:
            self._shelf.remove(inode)
            return self._unpack(shelved[1]) if value is None else value
        return value

    def has(self, inode: int) -> bool:
        return inode in self or self._shelved(inode) is not None

    def inodes_of(self, values: Collection[T]) -> list[int]:
        packed = set(filter(None, map(self._pack, values)))
        shelved = self._shelf.numbers_of(packed) if self._shelf else []
        latest = [inode for inode, value in self.items() if value in values]
        return latest + [inode for inode in shelved if inode not in self]

    def _shelved(self, inode: int) -> tuple[int, bytes] | None:
        return self._shelf.get(inode) if self._shelf else None

    def _make_room(self) -> None:
        if len(self) < self._limit:
            return
        self._shelf = self._shelf or DiskCounts(self._most * _SHELF_BYTES)
        leaving = []
        for inode, value in list(islice(self.items(), _AT_ONCE)):
            if (packed := self._pack(value)) is None:
                self[inode] = self.pop(inode)  # To the back, out of the next turn's way.
            else:
                leaving.append((inode, self._lookups.get(inode, 0), packed))
        for inode, _, _ in leaving if self._shelf.add(leaving) else ():
            del self[inode]
            self._lookups.pop(inode, None)
        self._limit = max(self._most, len(self) + _AT_ONCE // 2)
