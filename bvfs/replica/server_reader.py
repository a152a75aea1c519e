"""Reading from a server's store. Where a chunk lies is asked when it is first wanted."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import trio

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import provisional
from bvfs.client.server_client import UrlRefused
from bvfs.client.server_store import ServerStore
from bvfs.content.chunker import Chunker
from bvfs.content.coding import Bytes
from bvfs.content.packs import Packs
from bvfs.content.remote_packs import NotHeld, RemotePacks
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId
from bvfs.model.limits import MIB
from bvfs.model.records import Location
from bvfs.vault.ledger import Ledger
from bvfs.vault.read.chunk_reader import Cursor
from bvfs.vault.read.remote_reader import RemoteReading
from bvfs.vault.upload.store_connection import StoreConnection, Transfer

_RESOLVED_AHEAD = 512 * MIB


class ReplicaReading(RemoteReading):
    def __init__(
        self,
        rows: Rows,
        packs: Packs,
        chunker: Chunker,
        link: StoreConnection,
        nursery: trio.Nursery,
        ledger: Ledger | None = None,
    ) -> None:
        """With no `ledger`, what the server says is kept only in memory."""
        assert isinstance(packs, RemotePacks) and isinstance(packs.store, ServerStore)
        super().__init__(rows, packs, chunker, link, nursery)
        self.store, self._ledger = packs.store, ledger
        self._resolving = trio.Lock()

    async def _prepare(self, cursor: Cursor, offset: int, length: int) -> None:
        wanted = self._chunks_in(cursor, offset, length)
        if not all(map(self._is_in_reach, wanted)):
            await self._link.require()
            async with self._resolving:  # The kernel reads ahead, and one answer serves all.
                if not all(map(self._is_in_reach, wanted)):
                    await self.resolve(self._chunks_in(cursor, offset, _RESOLVED_AHEAD))
        await super()._prepare(cursor, offset, length)

    async def chunk(self, chunk: ChunkId) -> Bytes:
        with suppress(NotHeld):
            return await self.held(chunk)
        if self._is_in_reach(chunk):
            with suppress(Damaged, UrlRefused):  # Its URL may have expired, or it was repacked.
                return await super().chunk(chunk)
        await self.resolve([chunk])
        return await super().chunk(chunk)

    async def locate(self, chunks: Sequence[ChunkId]) -> None:
        if unknown := [chunk for chunk in chunks if not self._is_in_reach(chunk)]:
            await self.resolve(unknown)

    async def resolve(self, chunks: Sequence[ChunkId]) -> list[Location]:
        """Ask where the server has these, and record it."""
        await self._link.require()
        ask = partial(self._link.call, partial(self.store.resolve, chunks))
        found = await self._link.outcome(Transfer(self._nursery, ask))
        known = [copy for chunk in chunks for copy in self.reader.locate(chunk)]
        gone = {copy for copy in known if not self.packs.holds(copy)} - set(found)
        if self._ledger:
            self._ledger.run(provisional.replace_locations, list(gone), found)
        else:
            self.reader.unrecorded.update((copy.chunk, copy) for copy in found)
        return found

    def _chunks_in(self, cursor: Cursor, offset: int, length: int) -> list[ChunkId]:
        runs = self.manifests.runs(cursor.page, offset, min(offset + length, cursor.content.size))
        return list(dict.fromkeys(run.chunk for run in runs if run.chunk))

    def _is_in_reach(self, chunk: ChunkId) -> bool:
        if chunk in self.reader.cache:
            return True
        copies = self.reader.locate(chunk)
        return self.store.can_read(copies) or self.packs.holds_chunk(chunk, copies)
