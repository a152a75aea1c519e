"""Reading chunks without holding up the loop, and ahead of a reader who goes in order."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from weakref import WeakSet

import trio

from bvfs.catalog.rows import Rows
from bvfs.content import remnants
from bvfs.content.chunker import Chunker
from bvfs.content.coding import Bytes
from bvfs.content.manifest import Run, parse
from bvfs.content.packs import Packs
from bvfs.content.reader import Fetch, OnDamage, Reader, has_part, part_of
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ChunkId
from bvfs.model.limits import GIB, KIB, MIB
from bvfs.model.records import Content, Location
from bvfs.vault.read.stray_reads import StrayReads

_INLINE_BYTES = 256 * KIB  # A local chunk of this size is read faster than a thread starts.
_AHEAD_BYTES = 16 * MIB
_STEP_BYTES = 3 * MIB
_LONG_READ = 4 * MIB  # Beyond this, what is read in order is kept by the kernel alone.
_STRAY_BYTES = 64 * KIB
# Whoever jumps more often than this, in a file of at most this size, will come back to each chunk.
_FEW_STRAYS, _REVISITED_BYTES = 16, GIB
_FEW_PARTS = 16
_FETCHES = 32
_FETCHING_BYTES = 64 * MIB

Suits = Callable[[bytes], bool]  # Given a copy's kept ranges.
Load = Callable[[ChunkId], Awaitable[Bytes]]
FetchAhead = Callable[[ChunkId, list[Location]], Bytes]


def joined(parts: list[Bytes]) -> Bytes:
    return parts[0] if len(parts) == 1 else b"".join(parts)


class Cursor:
    """One reader's place in one version."""

    __slots__ = (
        "__weakref__",
        "ahead",
        "content",
        "next",
        "page",
        "patched",
        "requested",
        "strays",
        "streak",
    )

    def __init__(self, content: Content) -> None:
        self.content, self.page = content, parse(content.manifest)
        self.next = self.ahead = self.requested = self.strays = self.streak = 0
        self.patched = False  # The file has proved to be written in place.


class Reading:
    """From the store in the vault's own folder."""

    def __init__(
        self,
        rows: Rows,
        packs: Packs,
        chunker: Chunker,
        nursery: trio.Nursery,
        on_damage: OnDamage | None,
    ) -> None:
        self.reader = Reader(rows, packs.fetch, packs.coding, chunker.longest, on_damage)
        self.manifests = self.reader.manifests
        self._packs, self._nursery = packs, nursery
        self.cursors: WeakSet[Cursor] = WeakSet()
        self._fetching: dict[ChunkId, trio.Event] = {}
        self._threads = trio.CapacityLimiter(_FETCHING_BYTES // chunker.longest)
        self._strays = StrayReads(packs, nursery)

    def open(self, content: Content) -> Cursor:
        """The version's chunks are kept for as long as anyone holds the cursor."""
        self.cursors.add(cursor := Cursor(content))
        return cursor

    async def read(self, cursor: Cursor, offset: int, length: int) -> Bytes:
        return joined(await self.read_parts(cursor, offset, length))

    async def read_parts(self, cursor: Cursor, offset: int, length: int) -> list[Bytes]:
        """The same bytes, in a few parts."""
        end = min(offset + length, cursor.content.size)
        runs = list(self.manifests.runs(cursor.page, offset, end))
        is_stray = offset != cursor.next and length <= _STRAY_BYTES and len(runs) == 1
        if is_stray:
            cursor.strays += 1
            if runs[0].chunk not in self.reader.cache and (part := self._strays.read(runs[0])):
                cursor.streak, cursor.next, cursor.ahead, cursor.requested = length, end, 0, 0
                return [part]
        await self._prepare(cursor, offset, length)
        if end < cursor.content.size:
            self._look_ahead(cursor, offset, end)
        if is_stray:
            return [await self._read_stray(cursor, runs[0])]
        parts = await self._parts(runs)
        if cursor.streak > _LONG_READ:
            self._drop_behind(runs)
        return parts if len(parts) <= _FEW_PARTS else [joined(parts)]

    async def _prepare(self, cursor: Cursor, offset: int, length: int) -> None:
        """Send for what this read, and those that are likely to follow, need from afar."""

    async def _read_stray(self, cursor: Cursor, run: Run) -> Bytes:
        """A short run that does not follow the last one."""
        if run.chunk is None or run.chunk in self.reader.cache:
            return await self.gather([run])
        if not has_part(data := await self.chunk(run.chunk), run):
            return await self.gather([run])
        will_return = cursor.strays > _FEW_STRAYS and cursor.content.size <= _REVISITED_BYTES
        for copy in self.reader.locate(run.chunk)[:1]:
            self._strays.offer(copy, data, will_return=will_return)
        return part_of(data, run)

    def _drop_behind(self, runs: list[Run]) -> None:
        for chunk, offset, length in runs:
            if chunk and len(self.reader.cache.get(chunk, b"")) == offset + length:
                del self.reader.cache[chunk]

    async def gather(self, sources: Iterable[bytes | Run], load: Load | None = None) -> Bytes:
        return joined(await self._parts(sources, load))

    async def _parts(self, sources: Iterable[bytes | Run], load: Load | None = None) -> list[Bytes]:
        parts: list[Bytes] = []
        for source in sources:
            if isinstance(source, bytes):
                parts.append(source)
            elif source.chunk is None:
                parts.append(bytes(source.length))
            else:
                data = await (load or self.chunk)(source.chunk)
                if not (load or has_part(data, source)):
                    suits = partial(remnants.covers, start=source.offset, count=source.length)
                    data = await self._renewed(source.chunk, suits) or data
                parts.append(part_of(data, source))
        return parts

    async def at_hand(self, sources: Iterable[bytes | Run]) -> Bytes | None:
        """The bytes, if they can be had without the network and are sound."""
        with suppress(BvfsError):  # Whoever reads them is told. A save must not fail for it.
            return await self.gather(sources)
        return None

    async def chunk(self, chunk: ChunkId) -> Bytes:
        tried: list[Location] = []
        while True:
            try:
                return await self._load(chunk, self._packs.fetch)
            except Damaged:
                if not (tried := self.reader.relocate(chunk, tried)):
                    raise

    async def latest(self, chunk: ChunkId) -> Bytes:
        """Like `chunk`, with all the bytes that the store has of it now."""
        data = await self.chunk(chunk)
        if kept := remnants.kept_of(data):
            return await self._renewed(chunk, lambda new: not remnants.includes(kept, new)) or data
        return data

    async def _renewed(self, chunk: ChunkId, suits: Suits) -> Bytes | None:
        """A cache may have a remnant of a chunk that has since been stored whole again."""
        if (data := await self._fetch_other(chunk, suits)) is not None:
            self.reader.cache[chunk] = data
        return data

    async def _fetch_other(self, chunk: ChunkId, suits: Suits) -> Bytes | None:
        copies = [copy for copy in self.reader.locate(chunk) if suits(copy.kept)]
        return await trio.to_thread.run_sync(self._packs.fetch, chunk, copies) if copies else None

    async def resolve(self, chunks: Sequence[ChunkId]) -> list[Location]:
        """Where the store has these chunks."""
        return [copy for chunk in chunks for copy in self.reader.locate(chunk)]

    async def _load(self, chunk: ChunkId, fetch: Fetch) -> Bytes:
        while chunk in self._fetching:
            await self._fetching[chunk].wait()
        data = self.reader.cache.get(chunk)
        if data is None:
            locations = self.reader.locate(chunk)
            if all(location.size <= _INLINE_BYTES for location in locations):
                data = fetch(chunk, locations)
            else:
                self._begin_fetching([chunk])
                try:
                    data = await trio.to_thread.run_sync(
                        fetch, chunk, locations, limiter=self._threads
                    )
                finally:
                    self._end_fetching([chunk])
            self.reader.cache[chunk] = data
        return data

    def drop_caches(self) -> None:
        self.reader.cache.clear()

    def _look_ahead(self, cursor: Cursor, offset: int, end: int) -> None:
        """The distance doubles. It is made up in steps, since waking a thread costs a lot."""
        if offset != cursor.next:
            cursor.streak = cursor.ahead = 0
        elif cursor.streak >= _INLINE_BYTES and len(self._fetching) < _FETCHES:
            start, step = max(end, cursor.ahead), min(cursor.streak, _STEP_BYTES)
            if start < min(end + min(2 * cursor.streak, _AHEAD_BYTES), cursor.content.size):
                cursor.ahead = min(start + 2 * step, cursor.content.size)
                runs = self.manifests.runs(cursor.page, start, cursor.ahead)
                self._fetch_ahead(runs, self._fetcher(once=cursor.streak > _LONG_READ))
        cursor.streak += end - offset
        cursor.next = end

    def _fetcher(self, *, once: bool) -> FetchAhead:
        return self._packs.fetch_once if once else self._packs.fetch

    def _fetch_ahead(self, runs: Iterable[Run], fetch: FetchAhead) -> None:
        wanted: dict[ChunkId, list[Location]] = {}
        size = 0
        for chunk in dict.fromkeys(run.chunk for run in runs):
            if chunk and chunk not in self._fetching and chunk not in self.reader.cache:
                copies = wanted[chunk] = self.reader.locate(chunk)
                size += copies[0].size if copies else 0
                if size >= _AHEAD_BYTES:  # A short run may lie in a long chunk.
                    break
        if wanted:
            self._begin_fetching(wanted)
            self._nursery.start_soon(self._fetch_together, wanted, fetch)

    async def _fetch_together(
        self, wanted: dict[ChunkId, list[Location]], fetch: FetchAhead
    ) -> None:
        found: dict[ChunkId, Bytes] = {}

        def fetch_all() -> None:
            for chunk, locations in wanted.items():
                with suppress(Exception):  # The reader meets the same fault if it gets this far.
                    found[chunk] = fetch(chunk, locations)

        try:
            with suppress(RuntimeError):  # No thread could be started.
                await trio.to_thread.run_sync(fetch_all, limiter=self._threads)
            self.reader.cache.update(found)
        finally:
            self._end_fetching(wanted)

    def _begin_fetching(self, chunks: Iterable[ChunkId]) -> None:
        """Whoever else wants one of these waits until `_end_fetching`, and then tries the cache."""
        self._fetching.update(dict.fromkeys(chunks, trio.Event()))

    def _end_fetching(self, chunks: Iterable[ChunkId]) -> None:
        for chunk in chunks:
            self._fetching.pop(chunk).set()
