"""Changes that commands and other devices make behind the kernel's back, and telling it of them.

Telling takes a thread and the kernel's locks, so programs may open a file before it is done.
"""

from collections import defaultdict
from typing import Protocol

import trio
from cachetools import TTLCache

from bvfs.model.ids import NodeId
from bvfs.model.operations import Place
from bvfs.vault.health import Work
from bvfs.vault.ledger import Ledger

# The kernel fetches a file's size early in an `open`, whose request may reach us after the telling.
_OPEN_SECONDS = 60
_MOST_FILES = 50_000


class InodeTable(Protocol):
    async def invalidate(self, names: set[Place], nodes: set[NodeId]) -> None: ...

    def follow(self, moved: dict[NodeId, NodeId]) -> None: ...

    def holds(self, inode: int) -> bool: ...

    def expire_attributes(self, nodes: set[NodeId]) -> None: ...


class Backlog(Protocol):
    """What programs have done that the kernel has not yet told the vault."""

    async def collect(self, *, pages: bool) -> None: ...


class News:
    """What programs that watch the mount should hear of."""

    def __init__(self) -> None:
        self.holders: dict[Place, int | None] = {}  # The inode that each name had before.
        self.saved: set[NodeId] = set()
        self.altered: set[NodeId] = set()  # Their attributes have changed.


class Audience(Protocol):
    """Those programs. Only `announce` is sure to return at once."""

    async def announce(self, news: News) -> None: ...

    async def until_announced(self) -> None: ...

    async def hush(self) -> None: ...


class Notice:
    def __init__(self) -> None:
        self.news, self.told = News(), trio.Event()
        self.places: set[Place] = set()
        self.nodes: set[NodeId] = set()
        self.old_sizes: defaultdict[int, set[int]] = defaultdict(set)  # By inode number.


class KernelCache:
    def __init__(self, ledger: Ledger, nursery: trio.Nursery) -> None:
        self._ledger, self._nursery = ledger, nursery
        self._inodes: InodeTable | None = None  # None with no mount, as is the next.
        self._backlog: Backlog | None = None
        self.audience: Audience | None = None
        self.untold: set[Notice] = set()
        self._told: TTLCache[int, set[int]] = TTLCache(_MOST_FILES, _OPEN_SECONDS)
        self._telling = trio.Lock()

    def attach(self, inodes: InodeTable, backlog: Backlog) -> None:
        self._inodes, self._backlog = inodes, backlog

    def detach(self) -> None:
        self._inodes = self._backlog = self.audience = None

    async def collect(self, *, pages: bool) -> None:
        """Return once every earlier close has reached the vault.

        With `pages`, so has all that was written through mappings, and it raises, once, if any
        was lost. Never wait for it inside the gate, or holding a spool.
        """
        if self._backlog:
            await self._backlog.collect(pages=pages)

    def holds(self, inode: int) -> bool:
        return self._inodes is not None and self._inodes.holds(inode)

    def follow(self, moved: dict[NodeId, NodeId]) -> None:
        """Other nodes now stand for these, and inode numbers must follow."""
        if self._inodes:
            self._inodes.follow(moved)

    def notice(self) -> Notice:
        """Fill it in with no wait after each change, and then have it told."""
        self.untold.add(notice := Notice())
        return notice

    async def tell(self, notice: Notice) -> None:
        try:
            if self._inodes and notice.nodes:
                await self._inodes.invalidate(notice.places, notice.nodes)
        finally:
            self.untold.remove(notice)
            notice.told.set()
            for inode, sizes in notice.old_sizes.items():
                self._told[inode] = sizes.union(self._told.get(inode, ()))
        if self.audience:  # Only now would a watcher that reads get the new bytes.
            await self.audience.announce(notice.news)

    def tell_soon(
        self,
        places: set[Place],
        nodes: set[NodeId],
        old_sizes: dict[int, int],
        news: News | None = None,
    ) -> None:
        """For a caller who cannot wait: a request that waits for it may hold the kernel's lock."""

        async def tell() -> None:
            async with self._telling:
                with self._ledger.health.background(Work.TELLING_KERNEL):
                    await self.tell(notice)

        if nodes:
            notice = self.notice()
            notice.places, notice.nodes, notice.news = places, nodes, news or notice.news
            notice.old_sizes.update((inode, {size}) for inode, size in old_sizes.items())
            self._nursery.start_soon(tell)

    def expire_attributes(self) -> None:
        """The part of telling that takes none of the kernel's locks, at once."""
        if self._inodes:
            self._inodes.expire_attributes({node for each in self.untold for node in each.nodes})

    async def until_current(self) -> None:
        """Return once the kernel knows of every change so far."""
        for notice in list(self.untold):
            await notice.told.wait()

    async def until_told(self) -> None:
        await trio.lowlevel.checkpoint()
        async with self._telling:
            pass
        await self.until_announced()

    async def until_announced(self) -> None:
        """Give watchers a few seconds to get the events for all that the kernel was told."""
        if self.audience:
            await self.audience.until_announced()

    def is_stale(self, inode: int) -> bool:
        """Whether the kernel may have a file's old pages and attributes."""
        return any(inode in notice.old_sizes for notice in self.untold)

    def old_sizes(self, inode: int) -> set[int]:
        """The sizes that the kernel may have had in mind when an `open` began."""
        untold = (notice.old_sizes.get(inode, ()) for notice in self.untold)
        return set(self._told.get(inode, ())).union(*untold)
