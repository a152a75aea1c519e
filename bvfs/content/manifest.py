"""A file's bytes as ordered runs into chunks, and holes.

A short manifest is one page, which the version's row holds. A long one is a tree of pages, cut
where the chunks' names say, so that versions of a large file share nearly all of them.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import msgpack
from cachetools import LRUCache

from bvfs.model.errors import Damaged, NewerFormat
from bvfs.model.ids import ChunkId
from bvfs.model.packing import packer

FORMAT = 1
_ROOT_RUNS = 16
_PAGE_MIN, _PAGE_MAX = 8, 256
_MAX_LEVEL = 24
_CACHED_PAGES = 2000


class Run(NamedTuple):
    """`length` bytes of a chunk, from `offset`; zeros if `chunk` is None."""

    chunk: ChunkId | None
    offset: int
    length: int


class Page(NamedTuple):
    level: int  # Above 0, each run names a page of the level below.
    runs: list[Run]
    ends: list[int]


def build(runs: list[Run], digest: Callable[[bytes], bytes]) -> tuple[bytes, dict[bytes, bytes]]:
    """The root page, and the pages below it by their names."""
    runs = _joined(runs)
    pages: dict[bytes, bytes] = {}
    level = 0
    while len(runs) > _ROOT_RUNS:
        above = []
        for group in _groups(runs):
            data = msgpack.packb((FORMAT, level, group))
            name = digest(data)
            pages[name] = data
            above.append(Run(name, 0, sum(run.length for run in group)))
        runs, level = above, level + 1
    return (packer.pack((FORMAT, level, runs)) if runs else b""), pages


def _joined(runs: list[Run]) -> list[Run]:
    joined: list[Run] = []
    for run in runs:
        if joined and (last := joined[-1]).chunk == run.chunk:  # noqa: SIM102
            if run.chunk is None or last.offset + last.length == run.offset:
                joined[-1] = Run(last.chunk, last.offset, last.length + run.length)
                continue
        joined.append(run)
    return joined


def _groups(runs: list[Run]) -> Iterator[list[Run]]:
    start = 0
    for end, run in enumerate(runs, 1):
        boundary = run.chunk is not None and run.chunk[0] % 32 == 0
        if end == len(runs) or end - start >= (_PAGE_MIN if boundary else _PAGE_MAX):
            yield runs[start:end]
            start = end


def parse(data: bytes) -> Page:
    if not data:
        return Page(0, [], [])
    try:
        version, *rest = msgpack.unpackb(data)
        if version > FORMAT:
            raise NewerFormat("A manifest", version, FORMAT)
        level, runs = rest[0], [Run(*run) for run in rest[1]]
        sound = type(level) is int and 0 <= level <= _MAX_LEVEL
        for chunk, offset, length in runs:
            named = type(chunk) is bytes or (chunk is None and not level)
            sound &= named and type(offset) is type(length) is int and offset >= 0 and length > 0
    except (msgpack.UnpackException, ValueError, TypeError, LookupError):
        sound = False
    if not sound:
        raise Damaged("A manifest cannot be read")
    return Page(level, runs, list(accumulate([run.length for run in runs])))


class Manifests:
    """Reads manifests, fetching only the pages that a range needs."""

    def __init__(self, load: Callable[[bytes], bytes], digest: Callable[[bytes], bytes]) -> None:
        self._load, self._digest = load, digest
        self._pages: LRUCache[bytes, Page] = LRUCache(_CACHED_PAGES)

    def page(self, name: bytes) -> Page:
        page = self._pages.get(name)
        if page is None:
            data = self._load(name)
            if self._digest(data) != name:
                raise Damaged(f"Manifest page {name.hex()} does not match its hash")
            page = self._pages[name] = parse(data)
        return page

    def drop_cache(self) -> None:
        self._pages.clear()

    def rewritten(
        self, root: Page, change: Callable[[Run], Run]
    ) -> tuple[bytes, dict[bytes, bytes]]:
        """Like `build`, with each run changed for one as long. Each page is visited once."""
        pages: dict[bytes, bytes] = {}

        @cache
        def renamed(run: Run) -> Run:
            data = packed(self.page(run.chunk or b""))
            pages[name := self._digest(data)] = data
            return run._replace(chunk=name)

        def packed(page: Page) -> bytes:
            runs = list(map(renamed if page.level else change, page.runs))
            return bytes(msgpack.packb((FORMAT, page.level, runs)))

        return packed(root) if root.runs else b"", pages

    def runs(self, page: Page, start: int, end: int) -> Iterator[Run]:
        """The runs that make up the bytes from `start` to `end`, cut to fit."""
        index = bisect_right(page.ends, start)
        while start < end:
            if index == len(page.runs):
                raise Damaged("A manifest is shorter than its file")
            chunk, offset, length = page.runs[index]
            skip = start - page.ends[index] + length
            take = min(length - skip, end - start)
            if page.level and chunk:
                if (below := self.page(chunk)).level != page.level - 1:
                    raise Damaged("The pages of a manifest do not fit together")
                yield from self.runs(below, skip, skip + take)
            else:
                yield Run(chunk, offset + skip if chunk else 0, take)
            start, index = start + take, index + 1


def chunks_of(manifests: Manifests, page: Page, seen: set[bytes]) -> Iterator[ChunkId]:
    """The chunks below a page that are not in `seen`. Chunks and pages are added as they are met.

    Versions of a large file share nearly all their pages, so this costs what they differ by.
    """
    for name, _, _ in page.runs:
        if name is None or name in seen:
            continue
        seen.add(name)
        if page.level:
            yield from chunks_of(manifests, manifests.page(name), seen)
        else:
            yield name


def runs_of(
    manifests: Manifests, page: Page, seen: set[bytes]
) -> Iterator[tuple[ChunkId, int, int]]:
    """The runs below a page, but for holes and the pages in `seen`, which are added as met."""
    for name, offset, length in page.runs:
        if name and not page.level:
            yield name, offset, length
        elif name and name not in seen:
            seen.add(name)
            yield from runs_of(manifests, manifests.page(name), seen)
