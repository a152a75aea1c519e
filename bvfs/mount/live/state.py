"""What the handlers of the live tree share."""

import itertools
from collections.abc import Awaitable, Callable
from functools import wraps
from typing import TypeVar, TypeVarTuple

from pyfuse3 import EntryAttributes

from bvfs.control.enclosures import Enclosures
from bvfs.model.activities import Activity
from bvfs.model.records import Node
from bvfs.mount import callers, set_id
from bvfs.mount.attribution import Attribution, Changer
from bvfs.mount.barrier import Barrier
from bvfs.mount.callers import Sender
from bvfs.mount.channel import Channel
from bvfs.mount.errors import answering
from bvfs.mount.indexing import Indexing
from bvfs.mount.inodes import Inodes
from bvfs.mount.listings import CachedListings, Listing
from bvfs.mount.views import Views
from bvfs.vault.read.remote_reader import RemoteReading
from bvfs.vault.vault import Vault
from bvfs.vault.write.open_files import Handle
from bvfs.views.view import FIRST_INODE

T = TypeVar("T")
Handlers = TypeVar("Handlers", bound="State")
Args = TypeVarTuple("Args")


def live(
    handler: Callable[[Handlers, int, *Args], Awaitable[T]],
) -> Callable[[Handlers, int, *Args], Awaitable[T]]:
    """A handler for the live tree. A request about a view's inode or handle goes to the views."""
    guarded, request = answering(handler), handler.__name__

    @wraps(handler)
    def route(adapter: Handlers, number: int, *rest: *Args) -> Awaitable[T]:
        if number >= FIRST_INODE:
            return adapter.views.answer(request, number, *rest)
        return guarded(adapter, number, *rest)

    return route


class State:
    channel: Channel  # Set once it is mounted.

    def __init__(
        self, vault: Vault, indexing: Indexing, enclosures: Enclosures, *, xattrs: bool
    ) -> None:
        self.enable_acl, self._indexing = xattrs, indexing
        self._numbers = itertools.count(1)
        self._handles: dict[int, Handle] = {}
        self._openers: dict[int, Sender] = {}  # Of handles whose writes clear set-id bits.
        self._disarmed: tuple[int, int] | None = None  # Who last took a capability, from what.
        self._visits: set[int] = set()  # The handles of the barrier's visitors.
        self._listings: dict[int, Listing] = {}
        self._vault, self._rows, self._journals = vault, vault.rows, vault.journals
        self._tree, self._files, self._kernel = vault.tree, vault.files, vault.kernel
        self.attribution = Attribution(enclosures, vault.files)
        self._changer: Callable[[Sender], Changer] = self.attribution.of
        self._saves = vault.saves
        self.inodes = self._inodes = Inodes(vault)
        self._nodes = self._inodes.nodes
        self.barrier = Barrier(vault.writers, self._numbers, lambda i: self._node(i).links > 0)
        self.views = Views(vault.rows, vault.reading, vault.history, xattrs=xattrs)
        self.interrupts, self._cached = self.views.interrupts, CachedListings(vault.rows)
        self._is_remote = isinstance(vault.reading, RemoteReading)
        vault.kernel.attach(self._inodes, self.barrier)

    async def _who(self, caller: Sender) -> Changer:
        """A program's first change waits for earlier saves, or `undo` would take them for later."""
        if self._saves.closing and not self.attribution.knows(caller):
            await self._saves.outwait()
        return self._changer(caller)

    def _node(self, inode: int) -> Node:
        return self._rows.node(self._nodes[inode])

    def _entry(self, node: Node) -> EntryAttributes:
        attributes = self._inodes.attributes(node)
        self._inodes.remember(node)
        return attributes

    async def _clear_privileges(self, node: Node, caller: Sender, by: Activity) -> None:
        await set_id.clear_capability(self._rows, self._tree, node, by)
        await set_id.clear_for_write(self._tree, node, caller, by)

    async def _stand_in_for_syncfs(self, caller: Sender) -> None:
        """Linux keeps `syncfs` from us, but `sync -f` first opens its path, with O_NONBLOCK."""
        if callers.is_sync_program(caller.pid):
            await self.interrupts.leaving(self._sync_all)

    async def _sync_all(self) -> None:
        await self.barrier.collect(pages=True)
        await self._files.fsync_all()

    def _syncing(self, work: Callable[[], Awaitable[None]]) -> Awaitable[None]:
        return self.interrupts.leaving(work) if self._is_remote else work()
