"""Applying what a command has planned, or appends, between the mount's own requests."""

import errno
import os
from collections.abc import Awaitable, Callable
from contextlib import nullcontext

import trio

from bvfs.folder.verification import Soundness
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError, OpenForWriting
from bvfs.model.ids import NodeId
from bvfs.model.operations import (
    DropSnapshot,
    Erasure,
    Make,
    Operation,
    Save,
    SetAttrs,
    SetXattr,
    Unlink,
    loses_content,
    nodes_in,
    places_in,
)
from bvfs.namespace import paths
from bvfs.namespace.plans.saving import drop_privileges
from bvfs.namespace.plans.states import User
from bvfs.vault.disk_space import CHANGE_BYTES
from bvfs.vault.file_clock import file_time
from bvfs.vault.gc_roots import GcRoots
from bvfs.vault.kernel_cache import KernelCache, Notice
from bvfs.vault.ledger import Ledger
from bvfs.vault.write.files import END, Files
from bvfs.vault.write.saves import Saves
from bvfs.vault.write.spools import Spools

_PER_TURN = 64


class CommandOps:
    def __init__(
        self,
        ledger: Ledger,
        spools: Spools,
        saves: Saves,
        files: Files,
        roots: GcRoots,
        soundness: Soundness,
        kernel: KernelCache,
        erase: Callable[[Erasure, Activity], Awaitable[None]],
    ) -> None:
        self._roots, self._soundness = roots, soundness
        self._ledger, self._spools, self._saves = ledger, spools, saves
        self._files, self._kernel, self._erase = files, kernel, erase

    async def apply(self, operations: list[Operation], by: Activity) -> None:
        """Apply them in order, up to the first that is refused."""
        if locks := self._ledger.locks:
            for operation in operations:
                locks.check(operation)
        erases = any(isinstance(operation, Erasure) for operation in operations)
        guard = self._soundness.erasing() if erases else nullcontext()
        async with self._roots.holding(operations), guard:
            await self._apply_all(operations, by)

    async def _apply_all(self, operations: list[Operation], by: Activity) -> None:
        notice = self._kernel.notice()
        try:
            for count, operation in enumerate(operations, 1):
                if isinstance(operation, Erasure):
                    await self._erase(operation, by)
                    continue
                await self._apply(operation, by, notice)
                touched = places_in(operation)
                notice.places.update(touched)
                notice.nodes.update(nodes_in(operation), (parent for parent, _ in touched))
                if count % _PER_TURN == 0:
                    await trio.lowlevel.checkpoint()
        finally:
            await self._kernel.tell(notice)

    async def _apply(self, operation: Operation, by: Activity, notice: Notice) -> None:
        loser = loses_content(operation)
        self._refuse_if_open(loser)
        for node in nodes_in(operation):
            if spool := self._spools.by_node.get(node):
                if self._ledger.rows.node(node).links:
                    await self._spools.seal(node)
                elif node not in self._saves.writers:
                    async with self._spools.holding(spool) as there:
                        if there:
                            self._spools.drop(spool)
        await self._saves.turn()
        self._refuse_if_open(loser)
        if isinstance(operation, Make) and self._ledger.rows.find_node(operation.node):
            # Its row would be refused only at the commit, and then at every later one.
            raise BvfsError(errno.EEXIST, "The new node's id is taken", "Run the command again")
        size = 0 if isinstance(operation, Unlink | DropSnapshot) else CHANGE_BYTES
        self._ledger.admit(size, erasing=isinstance(operation, DropSnapshot))
        if isinstance(operation, Save) and (old := self._ledger.rows.find_node(operation.node)):
            notice.old_sizes[old.inode].add(old.size)
        for place in places_in(operation):
            holder = self._ledger.rows.child(*place)
            notice.news.holders.setdefault(place, holder.inode if holder else None)
        self._ledger.apply(operation, by)
        if isinstance(operation, Save):
            notice.news.saved.add(operation.node)
        elif isinstance(operation, SetAttrs | SetXattr):
            notice.news.altered.add(operation.node)
        self._ledger.refers_to_chunks = True
        if isinstance(operation, SetAttrs) and operation.mtime is not None:
            self._spools.mtime_was_set(operation.node)

    async def append(self, path: bytes, data: bytes, user: User, by: Activity) -> None:
        """Add to the end of a file, at the cost of the new bytes alone. One call at a time."""
        rows, files = self._ledger.rows, self._files
        if drop := drop_privileges(rows, paths.require(rows, path), file_time(), user):
            await self.apply(drop, by)
        node = paths.require(rows, path).id
        if node in self._saves.writers:
            raise OpenForWriting(path)
        handle = await files.open(node, os.O_WRONLY | os.O_APPEND, by)
        notice = self._kernel.notice()
        try:
            end = await files.write(handle, END, data)
            notice.nodes.add(handle.node)
            notice.news.saved.add(handle.node)
            notice.old_sizes[rows.node(handle.node).inode].add(end)
            handle.file.stale_ends |= {end}  # For a program that opened it while the write waited.
        finally:
            with trio.CancelScope(shield=True):
                await files.release(handle)
                await self._kernel.tell(notice)
        await self._spools.seal(handle.node)

    def _refuse_if_open(self, node: NodeId | None) -> None:
        if node is not None and node in self._saves.writers:
            raise OpenForWriting(paths.path_of(self._ledger.rows, node))
