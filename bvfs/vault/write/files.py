"""Open files. All handles of a node share its spool."""

import errno
import os
from collections.abc import Callable

import trio

from bvfs.catalog.tables import activities
from bvfs.content.coding import Bytes
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.limits import FILE_BYTES, MIB
from bvfs.model.records import Node
from bvfs.namespace import groups
from bvfs.vault.file_clock import file_time
from bvfs.vault.health import Work
from bvfs.vault.kernel_cache import KernelCache
from bvfs.vault.ledger import Ledger
from bvfs.vault.read.chunk_reader import Reading, joined
from bvfs.vault.write.commit_loop import CommitLoop
from bvfs.vault.write.database_turns import DatabaseTurns
from bvfs.vault.write.open_files import Handle, OpenFile
from bvfs.vault.write.saves import Saves
from bvfs.vault.write.sealing import Sealing
from bvfs.vault.write.spool import Spool
from bvfs.vault.write.spools import Spools

MEMORY_BYTES = 96 * MIB  # For all spools together.
END = -1  # As an offset: wherever the file ends when the write's turn comes.


class Files:
    def __init__(
        self,
        ledger: Ledger,
        spools: Spools,
        saves: Saves,
        sealing: Sealing,
        reading: Reading,
        commits: CommitLoop,
        kernel: KernelCache,
        nursery: trio.Nursery,
    ) -> None:
        self._ledger, self._spools, self._saves = ledger, spools, saves
        self._sealing, self._reading, self._commits = sealing, reading, commits
        self._kernel, self._nursery = kernel, nursery
        self._open, self.turns = spools.open_files, DatabaseTurns(ledger.rows, spools)
        self._largest: list[Spool] = []  # The next to spill come last.
        self._rows, self._by_node, self._window = ledger.rows, self._open.by_node, sealing.window

    def current(self, node: Node) -> Node:
        """The node with the size and times of its unsealed writes."""
        file = self._by_node.get(node.id)
        return file.spool.over(node) if file and file.spool else node

    def other_inodes(self) -> dict[NodeId, frozenset[int]]:
        return {node: f.other_inodes for node, f in self._by_node.items() if f.other_inodes}

    def open_new(self, node: Node, flags: int, by: Activity) -> Handle:
        """Open a file that was just made. Closing it is its first save, even with no write."""
        handle = Handle(self._open.of(node.id), flags | os.O_TRUNC, by)
        spool = self._spools.start(node.id, by, node.ctime)
        spool.made_exclusively = bool(flags & os.O_EXCL)
        self._saves.opened(handle.file)
        return handle

    async def open(self, node: NodeId, flags: int, by: Activity) -> Handle:
        if self._ledger.locks and flags & (os.O_ACCMODE | os.O_TRUNC):
            self._ledger.locks.check_write(node)
        file = self._open.of(node)
        handle = Handle(file, flags, by)
        if handle.writes:
            self._saves.opened(file)
            try:
                self._ledger.admit(0)
                if handle.appends:
                    self._doubt_the_end(file)
                if handle.updates and file.writers > 1:
                    await self.turns.arrive(file.node, by)
                if flags & os.O_TRUNC:
                    await self._spools.seal(file.node)
                    await self._resize(file, 0, by)
                elif file.writers == 1 and not handle.appends:
                    await self._spools.seal(file.node)
            except BaseException:
                await self.release(handle)
                raise
        return handle

    def _doubt_the_end(self, file: OpenFile) -> None:
        node = self._rows.node(file.node)
        if sizes := self._kernel.old_sizes(node.inode):
            file.stale_ends |= sizes - {self.current(node).size}

    async def release(self, handle: Handle) -> None:
        file = handle.file
        file.handles.discard(handle)
        handle.cursor = None
        if handle.writes:
            await self._saves.released(file, appending=handle.appends)
        else:
            self._open.tidy(file)

    async def read(self, handle: Handle, offset: int, length: int) -> Bytes:
        return joined(await self.read_parts(handle, offset, length))

    async def read_parts(self, handle: Handle, offset: int, length: int) -> list[Bytes]:
        """The same bytes, in a few parts."""
        file = handle.file
        if spool := file.spool:
            layout = spool.layout(self._reading.manifests, offset, min(offset + length, spool.size))
            return [await self._reading.gather([spool.load(extent) for extent in layout])]
        node = self._rows.node(file.node)
        if handle.cursor is None or handle.version != node.version:
            handle.cursor = self._reading.open(self._rows.content(node))
            handle.version = node.version
        return await self._reading.read_parts(handle.cursor, offset, length)

    async def write(
        self, handle: Handle, offset: int, data: bytes, sure: Callable[[], None] | None = None
    ) -> int:
        """Waits while memory is short. Once it returns, the disk has room for the bytes.

        Returns the offset at which they went. It may call `sure` once it can no longer wait or
        fail, unless the kernel has pages that the write makes stale.
        """
        ledger, file = self._ledger, handle.file
        spool, by = file.spool, handle.by
        if spool and spool.by.id != by.id:
            # The first append parts them even from a writer that stays, or whose close is late.
            is_first, handle.met_others = handle.appends and not handle.met_others, True
            if is_first or spool.holds_a_save or handle.updates:
                by = await self._turn_of(handle, b"" if offset else data, parts=is_first)
                spool = file.spool
        elif spool is None and handle.updates and len(self._by_node) > 1:
            by = await self._turn_of(handle, b"", parts=False)  # Another may have written its log.
            spool = file.spool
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
            spool = await self._ready(file, offset, by)
        ledger.admit(len(data))
        if offset == END:
            offset = spool.size
        elif file.stale_ends:
            offset = file.place(offset, len(data), spool.size, appends=handle.appends)
        if offset + len(data) > FILE_BYTES:
            raise BvfsError(errno.EFBIG, "A file cannot be larger than 8 EiB")
        time = file_time()
        if sure and not (file.stale_ends or (handle.direct_inode and file.cached)):
            sure()
        spool.write(offset, data, time)
        if spool.stream_end - spool.stream_start >= self._window:
            self._start_stream(spool)
        return offset

    async def spool_for(self, handle: Handle) -> Spool:
        """The file's spool, which the handle may change anywhere until it next waits."""
        spool, by = handle.file.spool, handle.by
        if spool and spool.by.id != by.id:
            by = await self._turn_of(handle, b"", parts=False)
        return await self._ready(handle.file, -1, by)

    async def _turn_of(self, handle: Handle, start: bytes, *, parts: bool) -> Activity:
        """`start` is what the handle is about to write at offset 0, if anything."""
        file = handle.file
        if file.spool and handle.joined is file.spool:
            return file.spool.by
        group = self.turns.group_of(file.node)
        if not group and start.startswith(groups.HEADER):  # It may run without a log.
            group = [file.node]
        by = await self._turn(file, group, handle.by, parts=parts)
        handle.joined = file.spool if group else None
        return by

    async def _turn(
        self, file: OpenFile, group: list[NodeId], by: Activity, *, parts: bool = False
    ) -> Activity:
        """Seal what must take in no writes of `by`. Returns the activity that they belong to.

        That is a finished save, or with `parts` any writes of another activity.
        """
        if group:  # The log's index is written through a mapping, by whichever handle.
            return await self.turns.take(group, by) if file.node in group else by
        if (spool := file.spool) and spool.by.id != by.id and (parts or spool.holds_a_save):
            await self._spools.seal(file.node)
        return by

    def doubt_making(self, handle: Handle) -> None:
        """Commits wait a moment for `hand_over`, since its file's activity is a guess till then."""
        self._ledger.gate.guesses.add(handle)

    def reattribute_making(self, handles: list[Handle], by: Activity) -> bool:
        """Have another activity be what made these handles' files. False if that is too late."""
        rows, seqs = self._rows, []
        for handle in handles:
            entries = rows.entries_of(handle.node)
            seq = entries[0].since if len(entries) == 1 else 0
            if not rows.is_uncommitted(seq) or activities.at(rows, seq).id != handle.by.id:
                return False
            seqs.append(seq)
        for seq in seqs:
            self._ledger.run(activities.reassign, seq, by)
        return True

    def hand_over(self, handle: Handle, by: Activity) -> None:
        """A handle that has not written yet belongs to another activity, as does its truncation."""
        spool = handle.file.spool
        if spool and spool.by == handle.by and not (spool.holds_a_save or spool.extents.items):
            spool.by, spool.row_is_current = by, False
        handle.by = by
        self._ledger.gate.end_guess(handle)

    async def _ready(self, file: OpenFile, offset: int, by: Activity) -> Spool:
        """The file's spool, at a moment when it may be changed from `offset` on."""
        while True:
            await self._ledger.gate.opened()
            spool = file.spool
            backlog = spool.stream_end - spool.stream_start if spool else 0
            if spool and spool.busy and (offset < spool.held_below or backlog > 3 * self._window):
                await spool.idle()
            elif self._ledger.space.in_memory > MEMORY_BYTES:
                largest = self._one_of_the_largest()
                await (largest.idle() if largest.busy else self._spools.spill(largest))
            else:
                return spool or self._spools.start(file.node, by)

    def _one_of_the_largest(self) -> Spool:
        """One look at all spools finds an eighth of them, so many open files stay linear."""
        while self._largest:
            spool = self._largest.pop()
            if spool.extents.in_memory and not spool.gone:
                return spool
        spools = self._open.spools.values()
        *others, largest = sorted(spools, key=lambda each: each.extents.in_memory)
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
        with self._ledger.health.background(Work.SAVING):
            reached = await self._sealing.chunk_window(spool, start, end, more=True)
        if start <= spool.stream_start < spool.held_below:
            spool.stream_start = spool.stream_end if reached is None else reached
        spool.let_go()

    async def truncate(self, node: NodeId, size: int, by: Activity) -> None:
        """With no writer, this is a whole save."""
        if self._ledger.locks and node not in self._saves.writers:
            self._ledger.locks.check_write(node)
        self._ledger.admit(0)
        file = self._open.of(node)
        self._saves.opened(file)  # A rebase must not change the file under the waits below.
        try:
            if file.spool is None or file.spool.by.id != by.id:
                by = await self._turn(file, self.turns.group_of(file.node), by)
            if (spool := file.spool) and spool.holds_a_save and size < spool.size:
                await self._spools.seal(file.node)
            await self._resize(file, size, by)
        finally:
            if file.writers > 1:
                file.writers -= 1  # The save is the other writers' to finish.
            else:
                await self._saves.released(file, appending=False)

    async def _resize(self, file: OpenFile, size: int, by: Activity) -> None:
        spool = await self._ready(file, -1, by)
        if size < spool.size:
            file.timed = False
        spool.resize(size, file_time())

    async def fsync(self, node: NodeId) -> None:
        """Make the file's bytes, and every change so far, durable.

        It makes no version, unless the store must have them too.
        """
        if self._commits.waits_for_store:
            await self._spools.seal(node)
        elif (spool := self._open.spools.get(node)) and self._rows.node(node).links:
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
        file = self._by_node.get(node)
        if file and (spool := file.spool) and not self._rows.node(node).links:
            if spool.busy:
                self._nursery.start_soon(self._forget_later, spool)
            else:
                self._spools.drop(spool)
        if node not in self._by_node:
            self._rows.nameless.pop(node, None)

    async def _forget_later(self, spool: Spool) -> None:
        await spool.idle()
        with self._ledger.health.background(Work.TIDYING):
            self.forget(spool.node)
