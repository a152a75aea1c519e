"""All of a vault's spools: making each durable, and turning it into a version."""

import errno
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import trio
from cachetools import TTLCache

from bvfs.catalog.tables import spools as rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.activities import Activity
from bvfs.model.ids import NodeId, new_id
from bvfs.model.limits import KIB
from bvfs.model.operations import Operation, Save, SetAttrs
from bvfs.model.records import Content
from bvfs.namespace import groups
from bvfs.namespace.rules import tree_rules
from bvfs.vault.file_clock import file_time
from bvfs.vault.ledger import Ledger
from bvfs.vault.write.intake import SMALL
from bvfs.vault.write.open_files import OpenFiles
from bvfs.vault.write.sealing import Sealing
from bvfs.vault.write.spool import Spool, SpoolFile, from_row, to_row

_ROW_BYTES = 32 * KIB  # Up to this, written bytes travel in the row, which saves a sync.
_MANY_FILES, _CROWDED_ROW_BYTES = 500, 2 * KIB


class Spools:
    def __init__(
        self,
        ledger: Ledger,
        sealing: Sealing,
        folder: Path,
        before_start: Callable[[NodeId, Activity], None],
    ) -> None:
        self._ledger, self._sealing, self._folder = ledger, sealing, folder
        self._rows, self._before_start = ledger.rows, before_start
        self.open_files = OpenFiles()
        self.by_node, self._files = self.open_files.spools, self.open_files.by_node
        for node, row in rows.all_spools(ledger.rows):
            self.open_files.of(node).spool = from_row(ledger.rows, node, row, folder, ledger.space)
        # Empty files made as by mkstemp, which only hold a name for the save that follows.
        self._placeholders: TTLCache[NodeId, None] = TTLCache(1000, ttl=60)
        needed = {spool.file.path.name for spool in self.by_node.values() if spool.file}
        for name in set(os.listdir(folder)) - needed if ledger.catalog.has_checksums else ():
            os.unlink(folder / name)

    def start(self, node: NodeId, by: Activity, time: int | None = None) -> Spool:
        self._before_start(node, by)
        base = self._rows.content(self._rows.node(node))
        spool = Spool(node, base, by, file_time() if time is None else time, self._ledger.space)
        self.open_files.of(node).spool = spool
        self._ledger.wake()
        return spool

    def named(self) -> list[Spool]:
        """The spools of files that have a name. An unlinked file's writes make no version."""
        node, spools = self._rows.node, (file.spool for file in self._files.values())
        return [spool for spool in spools if spool and node(spool.node).links]

    def mtime_was_set(self, node: NodeId) -> None:
        if (file := self._files.get(node)) and (spool := file.spool):
            spool.mtime, spool.row_is_current = None, False

    @asynccontextmanager
    async def holding(self, spool: Spool) -> AsyncIterator[bool]:
        """Keep writers out. Gives False if the spool was sealed or dropped meanwhile."""
        await spool.idle()
        spool.hold()
        try:
            yield not spool.gone
        finally:
            spool.let_go()

    def seal_at_once(self, spool: Spool) -> bool:
        """Seal, if that needs no waiting."""
        if spool.busy or self._ledger.gate.closed:
            return False
        if content := self._sealing.quick_content(spool):
            self._save(spool, content)
        return content is not None

    async def seal(self, node: NodeId) -> None:
        """Make a version of what was written so far, unless the file has no name."""
        if (file := self._files.get(node)) is None:
            return
        spool = file.spool
        if spool and self._rows.node(node).links and not self.seal_at_once(spool):
            async with self._ledger.gate.inside():
                await self.seal_inside(spool)
        file.timed = False

    async def seal_all(self, *, timed: bool) -> None:
        """Seal every file as it is at one instant, so that a database and its log match."""
        await self._seal_at_one_instant(self.named, timed=timed)

    async def seal_together(self, nodes: list[NodeId]) -> None:
        """The same, for only these files."""

        def chosen() -> list[Spool]:
            named = (node for node in nodes if self._rows.node(node).links)
            return [spool for node in named if (spool := self.by_node.get(node))]

        await self._seal_at_one_instant(chosen, timed=False)

    async def _seal_at_one_instant(self, chosen: Callable[[], list[Spool]], *, timed: bool) -> None:
        if not chosen():
            return
        for spool in chosen():  # Most of the work is done while the other files go on.
            if spool.file:
                async with self.holding(spool) as there:
                    if there:
                        await self._sealing.chunk_all(spool)
        async with self._ledger.gate.shut():
            with trio.CancelScope(shield=True):  # An interrupt must not leave some of them out.
                for spool in self._by_group(chosen()):
                    file, version = self._files.get(spool.node), self._rows.node(spool.node).version
                    await self.seal_inside(spool)
                    if timed and file and self._rows.node(spool.node).version != version:
                        file.timed = True

    def _by_group(self, chosen: list[Spool]) -> list[Spool]:
        """A database comes just before its logs and shares their time, so no time parts them."""
        together: dict[NodeId, list[Spool]] = {}
        for spool in chosen:
            entry = self._rows.entries_of(spool.node)[0]
            name = groups.database_name(entry.name)
            database = self._rows.entry(entry.parent, name) if name else None
            together.setdefault(database.node if database else spool.node, []).append(spool)
        for node, spools in together.items():
            spools.sort(key=lambda spool: spool.node != node)
            latest = max(spool.time for spool in spools)
            for spool in spools:
                spool.time = latest
        return [spool for spools in together.values() for spool in spools]

    async def seal_inside(self, spool: Spool) -> None:
        """Seal, for a caller who is inside the gate or has shut it."""
        async with self.holding(spool) as there:
            if there and self._rows.node(spool.node).links:
                self._save(spool, await self._sealing.content(spool))

    def _save(self, spool: Spool, content: Content) -> None:
        node, file = self._rows.node(spool.node), self._files[spool.node]
        operation: Operation
        if node.version and content.same_bytes(spool.base):
            operation = SetAttrs(max(node.ctime, spool.time), node.id, mtime=spool.mtime)
        else:
            supersedes = file.timed or (node.version == 1 and node.id in self._placeholders)
            if spool.made_exclusively and not content.size:
                self._placeholders[node.id] = None
            operation = Save(spool.time, node.id, node.version, content, spool.mtime, supersedes)
            file.timed = False
        if spool.has_row:
            self._ledger.run(_save_and_drop_row, operation, spool.by)
            spool.has_row = False
        else:
            self._ledger.apply(operation, spool.by)
        self._ledger.refers_to_chunks = True
        self.drop(spool)

    async def seal_as(self, node: NodeId, save: Callable[[Content], None]) -> None:
        """Give `save` the content of a file that has no version yet, inside the gate."""
        async with self._ledger.gate.inside():
            if spool := self.by_node.get(node):
                async with self.holding(spool):
                    save(await self._sealing.content(spool))
                    self._ledger.refers_to_chunks = True
                    self.drop(spool)

    def drop(self, spool: Spool) -> None:
        self.drop_row(spool)
        spool.gone = True
        spool.extents.drop()
        file = self._files[spool.node]
        file.spool = None
        self.open_files.tidy(file)
        if spool.file:
            self._ledger.after_commit.append(spool.file.delete)
            self._ledger.wake()

    def drop_row(self, spool: Spool) -> None:
        if spool.has_row:
            self._ledger.run(rows.drop_spool, spool.node)
            spool.has_row = spool.row_is_current = False

    async def spill(self, spool: Spool) -> None:
        """Move a spool's bytes from memory to the disk."""
        async with self.holding(spool) as there:
            if there:
                await self._spill(spool)

    def _is_one_of_many(self, spool: Spool) -> bool:
        """Whether its bytes had better join the open pack, which one sync makes durable for all.

        Only appended bytes are likely to stay, and so to leave little garbage.
        """
        return (
            len(self._files) > _MANY_FILES
            and spool.appended_only
            and spool.file is None
            and spool.size <= SMALL
            and self._rows.node(spool.node).links > 0
        )

    async def _spill(self, spool: Spool) -> None:
        if self._is_one_of_many(spool):
            with suppress(OSError):  # What packs cannot take must still be kept.
                return await self._sealing.chunk_all(spool)
        if spool.file is None:
            spool.file = SpoolFile(self._folder / new_id().hex())
        try:
            written = await trio.to_thread.run_sync(spool.file.write, list(spool.extents.items))
        except OSError as error:
            if error.errno != errno.EFBIG:
                raise
            # The vault's disk has a lower limit on a file's size. Packs can take any offset.
            return await self._sealing.chunk_all(spool)
        spool.cut_ahead = None
        for extent in written:
            spool.extents.put(extent)

    async def persist(self, spool: Spool) -> None:
        """Put the spool's row into the next commit, with all that the row names on disk."""
        if spool.row_is_current:
            return
        async with self._ledger.gate.inside(), self.holding(spool) as there:
            if not there:
                return
            if spool.file is None and self._rows.node(spool.node).links:
                await self._sealing.catch_up(spool)  # Or those bytes would be written twice.
            most = _CROWDED_ROW_BYTES if self._is_one_of_many(spool) else _ROW_BYTES
            if spool.extents.in_memory > most:
                await self._spill(spool)
            if spool.file and spool.file.unsynced:
                await self._ledger.health.sync_disk(spool.file.sync)
            if (node := self._rows.node(spool.node)).links:
                self._ledger.run(rows.put_spool, node.id, to_row(spool, node))
                self._ledger.refers_to_chunks = True
                spool.has_row = spool.row_is_current = True
                if spool.file:
                    catalog, extents = self._ledger.catalog, spool.extents.items
                    spool.file.note_row(extents, catalog.commits + 1, catalog.durable_commits)


def _save_and_drop_row(tx: Transaction, operation: Operation, by: Activity) -> None:
    tree_rules.apply(tx, operation, by)
    rows.drop_spool(tx, operation.node)
