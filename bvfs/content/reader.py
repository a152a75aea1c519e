"""From a version to its bytes, through the manifest and a bounded cache of chunks."""

from collections.abc import Callable, Iterator
from functools import partial

from cachetools import LRUCache

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.content import remnants
from bvfs.content.chunk_batches import ChunkBatches
from bvfs.content.coding import Bytes, Coding
from bvfs.content.manifest import Manifests, Run, parse
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId
from bvfs.model.limits import MIB
from bvfs.model.records import Content, Location

CACHE_BYTES = 62 * MIB
_CACHE_OVERHEAD = 256
_CACHED_CHUNKS = 4  # However long they are: two readers, and the chunk ahead of each.

Fetch = Callable[[ChunkId, list[Location]], bytes]
OnDamage = Callable[[list[Location]], object]


def has_part(data: Bytes, run: Run) -> bool:
    """False if the bytes are a remnant that lacks some of the run."""
    return not isinstance(data, remnants.Remnant) or remnants.covers(data.kept, *run[1:])


def part_of(data: Bytes, run: Run) -> Bytes:
    """What a run takes from its chunk's bytes."""
    if run.offset + run.length > len(data):
        raise Damaged("A manifest reaches past the end of a chunk")
    if not has_part(data, run):
        raise Damaged("Those bytes of a chunk were erased")
    return memoryview(data)[run.offset : run.offset + run.length]


class Reader:
    """For one thread, which waits for the store."""

    def __init__(
        self,
        rows: Rows,
        fetch: Fetch,
        coding: Coding,
        longest: int = 0,
        on_damage: OnDamage | None = None,
        locate_latest: Callable[[ChunkId], list[Location]] | None = None,
        fetch_latest: Fetch | None = None,
    ) -> None:
        self.rows, self.fetch = rows, fetch
        self._fetch_latest = fetch_latest or fetch  # Past any remnant that a cache has.
        self.manifests = Manifests(partial(chunks.page, rows), coding.digest)
        self.cache: LRUCache[ChunkId, Bytes] = LRUCache(
            max(CACHE_BYTES, _CACHED_CHUNKS * (longest + _CACHE_OVERHEAD)),
            getsizeof=lambda data: len(data) + _CACHE_OVERHEAD,
        )
        # Chunks in an open pack that is not yet synced, and so not yet in the catalog.
        self.batches: ChunkBatches | None = None  # Its chunks get a location once it is asked for.
        self.unrecorded: dict[ChunkId, Location] = {}
        self.locate_latest = locate_latest or self.locate  # `rows` may be at an earlier commit.
        self.on_damage = on_damage or (lambda _copies: None)

    def locate(self, chunk: ChunkId) -> list[Location]:
        if self.batches and chunk in self.batches.waiting:
            self.batches.finish()
        location = self.unrecorded.get(chunk)
        return [location] if location else chunks.locate(self.rows, chunk)

    def chunk(self, chunk: ChunkId) -> Bytes:
        data = self.cache.get(chunk)
        copies = self.locate(chunk) if data is None else []
        while data is None:
            try:
                data = self.cache[chunk] = self.fetch(chunk, copies)
            except Damaged:
                if not (copies := self.relocate(chunk, copies)):
                    raise
        return data

    def relocate(self, chunk: ChunkId, failed: list[Location]) -> list[Location]:
        """Where a repack has moved a chunk since these copies were tried. If none, it is damage."""
        copies = self.locate_latest(chunk)
        if copies and copies == failed:
            self.on_damage(copies)
            return []
        return copies

    def runs(self, content: Content, start: int = 0, end: int | None = None) -> Iterator[Run]:
        end = content.size if end is None else end
        return self.manifests.runs(parse(content.manifest), start, end)

    def run(self, run: Run) -> Bytes:
        if not (chunk := run.chunk):
            return bytes(run.length)
        if not has_part(data := self.chunk(chunk), run):  # It may have been stored whole again.
            copies = [c for c in self.locate_latest(chunk) if remnants.covers(c.kept, *run[1:])]
            data = self.cache[chunk] = self._fetch_latest(chunk, copies)
        return part_of(data, run)

    def stream(self, content: Content, start: int = 0, end: int | None = None) -> Iterator[Bytes]:
        """A version's bytes, by default all, in pieces of bounded size."""
        for run in self.runs(content, start, end):
            if run.chunk:
                yield self.run(run)
            else:
                for done in range(0, run.length, MIB):
                    yield bytes(min(MIB, run.length - done))


def same_bytes(reader: Reader, one: Content, other: Content) -> bool:
    """Reads only where their manifests differ, and only up to the first byte that does."""
    if one.size != other.size or one.same_bytes(other) or (one.digest and other.digest):
        return one.size == other.size and one.same_bytes(other)
    others = reader.runs(other)
    right = Run(None, 0, 0)
    for left in reader.runs(one):
        while left.length:
            right = right if right.length else next(others)
            length = min(left.length, right.length)
            a, b = left._replace(length=length), right._replace(length=length)
            if a != b and (a.chunk or b.chunk) and bytes(reader.run(a)) != bytes(reader.run(b)):
                return False
            left, right = _after(left, length), _after(right, length)
    return True


def _after(run: Run, skip: int) -> Run:
    return Run(run.chunk, run.offset + skip, run.length - skip)
