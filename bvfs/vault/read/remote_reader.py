"""Reading from a store that is far away: few, large requests, made ahead of the reader."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

import trio

from bvfs.catalog.rows import Rows
from bvfs.content.chunker import Chunker
from bvfs.content.coding import Bytes
from bvfs.content.manifest import Run
from bvfs.content.packs import Packs
from bvfs.content.reader import OnDamage
from bvfs.content.remote_packs import NotHeld, RemotePacks
from bvfs.content.spans import Span, in_pack_order, merged, span_of, with_neighbours
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ChunkId
from bvfs.model.limits import KIB, MIB
from bvfs.model.records import Location
from bvfs.stores.protocol import StoreRefused
from bvfs.vault.read.chunk_reader import Cursor, FetchAhead, Reading, Suits
from bvfs.vault.upload.store_connection import StoreConnection, Transfer

_SMALL_FILE = 4 * MIB
_IN_ORDER_BYTES = 512 * KIB  # A reader has gone this far in order before it is read ahead of.
_AHEAD_BYTES = 48 * MIB
_UNDER_WAY_BYTES = 64 * MIB  # Beyond this, only what a reader waits for is requested.


class RemoteReading(Reading):
    def __init__(
        self,
        rows: Rows,
        packs: RemotePacks,
        chunker: Chunker,
        link: StoreConnection,
        nursery: trio.Nursery,
        on_damage: OnDamage | None = None,
    ) -> None:
        super().__init__(rows, packs, chunker, nursery, on_damage)
        self.packs, self._link = packs, link
        self._downloads: dict[Span, Transfer[bytes]] = {}
        self._connections = trio.CapacityLimiter(self._threads.total_tokens)

    async def _prepare(self, cursor: Cursor, offset: int, length: int) -> None:
        size = cursor.content.size
        if size > _SMALL_FILE and not self._link.fault:  # A small one comes with its neighbours.
            end = min(offset + length, size)
            self._request(self.manifests.runs(cursor.page, offset, end))
            self._request_ahead(cursor, offset, end)

    def _request_ahead(self, cursor: Cursor, offset: int, end: int) -> None:
        """The distance doubles. It is made up in large steps, so that requests are large too.

        What was written in place lies apart from the rest, so such a file takes longer steps.
        """
        if offset != cursor.next:
            cursor.requested = 0
            return
        distance = min(2 * cursor.streak, _AHEAD_BYTES)
        if (
            cursor.streak >= _IN_ORDER_BYTES
            and cursor.requested < end + distance * (2 if cursor.patched else 5) // 6
            and sum(span.length for span in self._downloads) < _UNDER_WAY_BYTES
        ):
            until = min(end + distance, cursor.content.size)
            runs = list(self.manifests.runs(cursor.page, max(end, cursor.requested), until))
            self._request(runs)
            cursor.patched |= any(run.offset for run in runs[1:])
            cursor.requested = until

    def _request(self, runs: Iterable[Run]) -> None:
        missing = []
        for chunk in dict.fromkeys(run.chunk for run in runs):
            if chunk and chunk not in self.reader.cache:
                copies = self.reader.locate(chunk)
                if not any(self.packs.holds(copy) or self._coming(copy) for copy in copies):
                    missing += copies[:1]
        for span in merged(in_pack_order(missing)):
            self._download(span)

    async def at_hand(self, sources: Iterable[bytes | Run]) -> Bytes | None:
        with suppress(NotHeld, BvfsError):
            return await self.gather(sources, self.held)
        return None

    async def chunk(self, chunk: ChunkId) -> Bytes:
        with suppress(NotHeld):
            return await self.held(chunk)
        failure, tried = Damaged(f"Chunk {chunk.hex()} is missing from the catalog"), set()
        refusal: StoreRefused | None = None
        # A repack may move the chunk meanwhile, so it is located again after each failure.
        while copies := [copy for copy in self.reader.locate(chunk) if copy not in tried]:
            tried.add(copy := next(filter(self._coming, copies), copies[0]))
            wide = self._coming(copy) or with_neighbours(self.reader.rows, copy)
            for span in dict.fromkeys([wide, span_of(copy)]):  # The fault may be a neighbour's.
                try:
                    return await self._from_store(span, copy)
                except Damaged as error:
                    failure = error
                except StoreRefused as error:
                    refusal = error
                    break
        if refusal:  # That copy may be sound.
            raise refusal
        self.reader.on_damage(list(tried))
        raise failure

    async def locate(self, chunks: Sequence[ChunkId]) -> None:
        """Learn in one go where these lie. A vault with a store of its own knows already."""

    async def held(self, chunk: ChunkId) -> Bytes:
        """A chunk that is on this machine. Raises NotHeld."""
        if chunk in self.reader.cache or self.packs.holds_chunk(chunk, self.reader.locate(chunk)):
            return await self._load(chunk, self.packs.fetch_held)
        raise NotHeld

    async def _from_store(self, span: Span, copy: Location) -> Bytes:
        await self._link.require()
        stored = await self._link.outcome(self._download(span))
        return await self._load(copy.chunk, lambda *_: self.packs.take(span, stored, copy))

    async def _fetch_other(self, chunk: ChunkId, suits: Suits) -> Bytes | None:
        for copy in [copy for copy in self.reader.locate(chunk) if suits(copy.kept)]:
            if data := await trio.to_thread.run_sync(self.packs.read_held, copy):
                return data
        for copy in await self.resolve([chunk]):
            if copy.chunk == chunk and suits(copy.kept):
                await self._link.require()
                stored = await self._link.outcome(self._download(span := span_of(copy)))
                return await trio.to_thread.run_sync(self.packs.take, span, stored, copy)
        return None

    def _fetcher(self, *, once: bool) -> FetchAhead:
        return self.packs.fetch_held  # Only decoding is left to do.

    def drop_caches(self) -> None:
        super().drop_caches()
        self.packs.cache.drop_memory()

    def _coming(self, copy: Location) -> Span | None:
        return next((span for span in self._downloads if span.holds(copy)), None)

    def _download(self, span: Span) -> Transfer[bytes]:
        async def download() -> bytes:
            try:
                request = partial(self.packs.download, span)
                return await self._link.call(request, self._connections)
            finally:
                del self._downloads[span]

        if span not in self._downloads:
            self._downloads[span] = Transfer(self._nursery, download)
        return self._downloads[span]


def open_reading(
    rows: Rows,
    packs: Packs,
    chunker: Chunker,
    link: StoreConnection,
    nursery: trio.Nursery,
    on_damage: OnDamage | None = None,
) -> Reading:
    """The kind of reading that suits these packs."""
    if isinstance(packs, RemotePacks):
        return RemoteReading(rows, packs, chunker, link, nursery, on_damage)
    return Reading(rows, packs, chunker, nursery, on_damage)
