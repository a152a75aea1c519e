"""Ranges of packs, chosen so that one request brings many chunks."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.content.chunker import MIN_CHUNK
from bvfs.model.ids import PackId
from bvfs.model.limits import KIB, MIB
from bvfs.model.records import Location

_LONGEST = 12 * MIB
_GAP = 64 * KIB  # Fetching this much for nothing is cheaper than another request.
_SMALL_WINDOW, _LARGE_WINDOW = 2 * MIB, 4 * MIB


class Span(NamedTuple):
    pack: PackId
    start: int
    end: int

    @property
    def length(self) -> int:
        return self.end - self.start

    def holds(self, copy: Location) -> bool:
        return copy.pack == self.pack and self.start <= copy.offset <= self.end - copy.length

    def cut(self, stored: bytes, copy: Location) -> bytes:
        """One chunk, from the bytes of the whole span."""
        return stored[copy.offset - self.start : copy.offset - self.start + copy.length]


def span_of(copy: Location) -> Span:
    return Span(copy.pack, copy.offset, copy.offset + copy.length)


def in_pack_order(copies: Iterable[Location]) -> list[Location]:
    return sorted(copies, key=lambda copy: (copy.pack, copy.offset))


def merged(copies: Iterable[Location]) -> Iterator[Span]:
    """Spans that hold them all, joining those that follow one another in a pack."""
    last: Span | None = None
    for span in map(span_of, copies):
        follows = last and last.pack == span.pack and 0 <= span.start - last.end <= _GAP
        if last and follows and span.end - last.start <= _LONGEST:
            last = last._replace(end=span.end)
        else:
            if last:
                yield last
            last = span
    if last:
        yield last


def with_neighbours(rows: Rows, copy: Location) -> Span:
    """Files that were written together are read together, though seldom in the same order.

    So windows lie on a grid, and whichever chunk of one is read first brings the others.
    """
    window = _SMALL_WINDOW if copy.size <= MIN_CHUNK else _LARGE_WINDOW
    first = copy.offset - copy.offset % window
    own, found = span_of(copy), chunks.extent(rows, copy.pack, first, first + window)
    return Span(copy.pack, min(found[0], own.start), max(found[1], own.end)) if found else own
