"""What is left of a chunk once the ranges that no version needs are gone.

A remnant keeps its chunk's name, size and offsets, so no manifest changes. Its `kept` ranges are
pairs of a start and an end, in order and apart. No ranges at all stand for the whole chunk.
"""

import struct
from bisect import bisect_right
from collections.abc import Iterable
from functools import lru_cache
from itertools import chain, pairwise

from bvfs.model.records import Location

Range = tuple[int, int]
WHOLE = b""
_RANGE = struct.Struct(">II")


class Remnant(bytes):
    """As long as its chunk, with zeros where bytes are gone. `part_of` never gives those."""

    kept: bytes


def kept_of(data: bytes | memoryview) -> bytes:
    return data.kept if isinstance(data, Remnant) else WHOLE


def owned(data: bytes | memoryview) -> bytes:
    """Like `bytes`, which would let a remnant pass for the whole chunk."""
    return data if isinstance(data, bytes) else bytes(data)


def marked(data: bytes, kept: bytes) -> bytes:
    if not kept:
        return data
    remnant = Remnant(data)
    remnant.kept = kept
    return remnant


def united(ranges: Iterable[Range]) -> bytes:
    bounds: list[int] = []
    for start, end in sorted(ranges):
        if bounds and start <= bounds[-1]:
            bounds[-1] = max(bounds[-1], end)
        else:
            bounds += start, end
    return struct.pack(f">{len(bounds)}I", *bounds)


def ranges(kept: bytes) -> list[Range]:
    return list(_RANGE.iter_unpack(kept))


@lru_cache(64)
def _bounds(kept: bytes) -> tuple[int, ...]:
    return tuple(chain.from_iterable(ranges(kept)))


def is_possible(kept: bytes, size: int) -> bool:
    """Whether these are a remnant's ranges, of a chunk of this size."""
    if not kept or len(kept) % _RANGE.size:
        return False
    bounds = _bounds(kept)
    return all(a < b for a, b in pairwise(bounds)) and bounds[-1] <= size and bounds != (0, size)


def length(kept: bytes, size: int) -> int:
    """How many bytes are left of a chunk of this size."""
    return sum(end - start for start, end in ranges(kept)) if kept else size


def covers(kept: bytes, start: int, count: int) -> bool:
    if not kept:
        return True
    bounds = _bounds(kept)
    index = bisect_right(bounds, start)
    return index % 2 == 1 and start + count <= bounds[index]


def includes(kept: bytes, other: bytes) -> bool:
    if not (kept and other):
        return not kept
    return all(covers(kept, start, end - start) for start, end in ranges(other))


def fullest_first(copies: Iterable[Location]) -> list[Location]:
    return sorted(copies, key=lambda copy: -length(copy.kept, copy.size))


def gathered(data: bytes | memoryview, kept: bytes) -> bytes:
    """The kept bytes, one range after another."""
    view = memoryview(data)
    return b"".join(view[start:end] for start, end in ranges(kept))


def spread(left: bytes | memoryview, kept: bytes, size: int) -> bytes:
    """The remnant that `gathered` gave these bytes for."""
    parts: list[bytes | memoryview] = []
    view, last = memoryview(left), 0
    for start, end in ranges(kept):
        parts += bytes(start - last), view[: end - start]
        view, last = view[end - start :], end
    return marked(b"".join([*parts, bytes(size - last)]), kept)


def trimmed(data: bytes | memoryview, kept: bytes) -> bytes:
    """`data` must include these ranges."""
    return spread(gathered(data, kept), kept, len(data)) if kept else owned(data)
