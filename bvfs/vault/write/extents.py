"""The ranges of a file that were written since its last version, and where their bytes are."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

from bvfs.content.manifest import Run
from bvfs.folder.spool_format import Piece
from bvfs.model.limits import KIB
from bvfs.vault.disk_space import Space

_JOINED_UP_TO = 64 * KIB
_START, _END = itemgetter(0), itemgetter(1)


class Extent(NamedTuple):
    start: int
    end: int
    source: bytes | Run | Piece | None  # None only marks a place.

    def clipped(self, start: int, end: int) -> "Extent":
        if start <= self.start and self.end <= end:
            return self
        start, end, source = max(start, self.start), min(end, self.end), self.source
        skip = start - self.start
        if isinstance(source, bytes):
            source = source[skip : skip + end - start]
        elif isinstance(source, Piece):
            source = source._replace(skip=source.skip + skip)
        elif source is not None:
            source = Run(source.chunk, source.offset + skip, end - start)
        return Extent(start, end, source)


class Extents:
    """Sorted, and never overlapping."""

    __slots__ = ("_space", "covered", "in_memory", "items")

    def __init__(self, space: Space) -> None:
        self.items: list[Extent] = []
        self.covered = self.in_memory = 0
        self._space = space

    def put(self, extent: Extent) -> None:
        items = self.items
        start, end, source = extent
        index = self.clear(start, end) if items and start < items[-1].end else len(items)
        self._count(source, end - start)
        if index and (left := items[index - 1]).end == start:
            small = end - left.start <= _JOINED_UP_TO
            if small and isinstance(source, bytes) and isinstance(left.source, bytes):
                items[index - 1] = Extent(left.start, end, left.source + source)
                return
        items.insert(index, extent)

    def clear(self, start: int, end: int) -> int:
        """Forget a range. Returns the index at which an extent in that range belongs."""
        first, last = self._span(start, end)
        hit = self.items[first:last]
        for extent in hit:
            self._count(extent.source, max(start, extent.start) - min(end, extent.end))
        left = [hit[0].clipped(0, start)] if hit and hit[0].start < start else []
        right = [hit[-1].clipped(end, hit[-1].end)] if hit and hit[-1].end > end else []
        self.items[first:last] = left + right
        return first + len(left)

    def drop(self) -> None:
        for start, end, source in self.items:
            self._count(source, start - end)
        self.items = []

    def within(self, start: int, end: int) -> list[Extent]:
        first, last = self._span(start, end)
        return [extent.clipped(start, end) for extent in self.items[first:last]]

    def unchunked(self) -> Iterator[tuple[int, int]]:
        """The unbroken ranges whose bytes are not yet in chunks."""
        start = end = 0
        for extent in self.items:
            if not isinstance(extent.source, Run):
                if extent.start != end:
                    if start < end:
                        yield start, end
                    start = extent.start
                end = extent.end
        if start < end:
            yield start, end

    def _span(self, start: int, end: int) -> tuple[int, int]:
        return bisect_right(self.items, start, key=_END), bisect_left(self.items, end, key=_START)

    def _count(self, source: bytes | Run | Piece | None, length: int) -> None:
        self.covered += length
        if isinstance(source, Piece):
            self._space.in_files += length
        elif isinstance(source, bytes):
            self.in_memory += length
            self._space.in_memory += length
