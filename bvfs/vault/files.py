"""Open files. All handles of a node share its spool."""

import errno
import os

import trio

from bvfs.content.coding import Bytes
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.limits import FILE_BYTES, MIB
from bvfs.model.records import Node
from bvfs.vault.clock import file_time
from bvfs.vault.commits import Commits
from bvfs.vault.ledger import Ledger
from bvfs.vault.reading import Cursor, Reading
from bvfs.vault.saves import SAVING, Saves
from bvfs.vault.sealing import Sealing
from bvfs.vault.spool import Spool
from bvfs.vault.spools import Spools

MEMORY_BYTES = 96 * MIB  # For all spools together.


class Handle:
    __slots__ = ("appends", "author", "cursor", "node", "version", "writes")

    def __init__(self, node: NodeId, flags: int, author: str) -> None:
        self.node, self.author = node, author
        self.writes = bool(flags & (os.O_ACCMODE | os.O_TRUNC))
        self.appends = bool(flags & os.O_APPEND)
        self.cursor: Cursor | None = None
        self.version = 0


class Files:
    def __init__(
        self,
        ledger: Ledger,
        spools: Spools,
        saves: Saves,
        sealing: Sealing,
        reading: Reading,
        commits: Commits,
        nursery: trio.Nursery,
    ) -> None:
        self._ledger, self._spools, self._saves = ledger, spools, saves
        self._sealing, self._reading, self._commits = sealing, reading, commits
        self._nursery = nursery
        self.handles: set[Handle] = set()
        self._largest: list[Spool] = []  # The next to spill come last.
        self._rows, self._by_node, self._window = ledger.rows, spools.by_node, sealing.window

    def current(self, node: Node) -> Node:
        """The node with the size and times of its unsealed writes."""
        spool = self._by_node.get(node.id)
        return node if spool is None else spool.over(node)

    def open_new(self, node: Node, flags: int, author: str) -> Handle:
        """Open a file that was just made. Closing it is its first save, even with no write."""
        handle = Handle(node.id, flags | os.O_TRUNC, author)
        spool = self._spools.start(node.id, author)
        spool.time, spool.made_exclusively = node.ctime, bool(flags & os.O_EXCL)
        self._saves.opened(node.id)
        self.handles.add(handle)
        return handle

    async def open(self, node: NodeId, flags: int, author: str) -> Handle:
        handle = Handle(node, flags, author)
        if handle.writes:
            self._ledger.admit(0)
            last_writer_left = node not in self._saves.writers
            self._saves.opened(node)
            try:
                if flags & os.O_TRUNC:
                    await self._spools.seal(node)
                    await self._resize(node, 0, author)
                elif last_writer_left and not handle.appends:
                    await self._spools.seal(node)
            except BaseException:
                await self.release(handle)
                raise
        self.handles.add(handle)
        return handle

    async def release(self, handle: Handle) -> None:
        self.handles.discard(handle)
        handle.cursor = None
        if handle.writes:
            await self._saves.released(handle.node, appending=handle.appends)

    async def read(self, handle: Handle, offset: int, length: int) -> Bytes:
        if spool := self._by_node.get(handle.node):
            layout = spool.layout(self._reading.manifests, offset, min(offset + length, spool.size))
            return await self._reading.gather([spool.load(extent) for extent in layout])
        node = self._rows.node(handle.node)
        if handle.cursor is None or handle.version != node.version:
            handle.cursor = self._reading.open(self._rows.content(node))
            handle.version = node.version
        return await self._reading.read(handle.cursor, offset, length)

    async def write(self, handle: Handle, offset: int, data: bytes) -> None:
        """Waits while memory is short. Once it returns, the disk has room for the bytes."""
        ledger = self._ledger
        if offset + len(data) > FILE_BYTES:
            raise BvfsError(errno.EFBIG, "A file cannot be larger than 8 EiB")
        spool = self._by_node.get(handle.node)
        if (
            spool is None
            or spool.busy
            or ledger.gate.closed
            or ledger.pace.slowed
            or ledger.space.in_memory > MEMORY_BYTES
        ):
            ledger.admit(1)
            if ledger.pace.slowed:
                await ledger.pace.wait(len(data))
            spool = await self._ready(handle.node, offset, handle.author)
            while spool.node != handle.node:  # A rebase gave the handle another node meanwhile.
                spool = await self._ready(handle.node, offset, handle.author)
        ledger.admit(len(data))
        spool.write(offset, data, file_time())
        if spool.stream_end - spool.stream_start >= self._window:
            self._start_stream(spool)

    async def _ready(self, node: NodeId, offset: int, author: str) -> Spool:
        """The node's spool, at a moment when it may be changed from `offset` on."""
        while True:
            await self._ledger.gate.opened()
            spool = self._by_node.get(node)
            backlog = spool.stream_end - spool.stream_start if spool else 0
            if spool and spool.busy and (offset < spool.held_below or backlog > 3 * self._window):
                await spool.idle()
            elif self._ledger.space.in_memory > MEMORY_BYTES:
                largest = self._one_of_the_largest()
                await (largest.idle() if largest.busy else self._spools.spill(largest))
            else:
                return spool or self._spools.start(node, author)

    def _one_of_the_largest(self) -> Spool:
        """One look at all spools finds an eighth of them, so many open files stay linear."""
        while self._largest:
            spool = self._largest.pop()
            if spool.extents.in_memory and not spool.gone:
                return spool
        *others, largest = sorted(self._by_node.values(), key=lambda each: each.extents.in_memory)
        self._largest = others[len(others) - len(others) // 8 :]
        return largest

    def _start_stream(self, spool: Spool) -> None:
        # An unlinked file is never sealed, so its chunks would only be garbage.
        if not spool.busy and self._rows.node(spool.node).links:
            start = spool.stream_start
            spool.hold(below=start + self._window)
            self._nursery.start_soon(self._stream, spool, start, spool.stream_end)

    async def _stream(self, spool: Spool, start: int, end: int) -> None:
        """Chunk what has arrived in order, while the writer goes on."""
        reached = None
        with self._ledger.background(SAVING):
            reached = await self._sealing.chunk_window(spool, start, end, more=True)
        if start <= spool.stream_start < spool.held_below:
            spool.stream_start = spool.stream_end if reached is None else reached
        spool.let_go()

    async def truncate(self, node: NodeId, size: int, author: str) -> None:
        """With no writer, this is a whole save."""
        self._ledger.admit(0)
        spool = self._by_node.get(node)
        if spool and spool.holds_a_save and size < spool.size:
            await self._spools.seal(node)
        await self._resize(node, size, author)
        if node not in self._saves.writers:
            self._saves.opened(node)
            await self._saves.released(node, appending=False)

    async def _resize(self, node: NodeId, size: int, author: str) -> None:
        spool = await self._ready(node, -1, author)
        if size < spool.size:
            self._spools.timed.discard(node)
        spool.resize(size, file_time())

    async def fsync(self, node: NodeId) -> None:
        """Make the file's bytes, and every change so far, durable.

        It makes no version, unless the store must have them too.
        """
        if self._commits.waits_for_store:
            await self._spools.seal(node)
        elif (spool := self._by_node.get(node)) and self._rows.node(node).links:
            await self._spools.persist(spool)
        await self._commits.make_durable()

    async def fsync_all(self) -> None:
        """Like `fsync` of every file, in one commit."""
        if self._commits.waits_for_store:
            await self._commits.sync()
            return
        for spool in self._spools.named():
            await self._spools.persist(spool)
        await self._commits.commit()

    def forget(self, node: NodeId) -> None:
        """Nothing can reach this node by its inode any more."""
        if (spool := self._by_node.get(node)) and not self._rows.node(node).links:
            if spool.busy:
                self._nursery.start_soon(self._forget_later, spool)
            else:
                self._spools.drop(spool)

    async def _forget_later(self, spool: Spool) -> None:
        await spool.idle()
        with self._ledger.background("Tidying"):
            self.forget(spool.node)
