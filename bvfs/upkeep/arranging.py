"""Laying out the chunks of files that were written in place, in the order in which they are read.

Each save leaves its few bytes in another pack, so such a file comes to need a request for each.
Only chunks move. No version changes, and what versions share stays shared.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial

from bvfs.catalog.spill import DiskSet
from bvfs.catalog.tables import chunks, garbage
from bvfs.content.chunker import MIN_CHUNK
from bvfs.content.manifest import Manifests, parse, runs_of
from bvfs.content.pack import PACK_CHUNKS
from bvfs.content.spans import in_pack_order, merged
from bvfs.model.batching import batches
from bvfs.model.errors import Shortage
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.limits import MIB
from bvfs.model.records import Location
from bvfs.upkeep import packer
from bvfs.upkeep.check import by_pack
from bvfs.upkeep.keeper import Keeper

_STRETCH_BYTES, _STRETCH_RUNS = 256 * MIB, 100_000  # So much of a file is looked at together.
_STEP_BYTES = 8 * MIB  # What a reader who goes in order asks for at a time.
_PACK_BYTES = packer.LOCAL_PACK_BYTES  # One is put in order in memory.
_SPARE_PACKS = 3

Stretch = list[tuple[ChunkId, int, int]]
Steps = list[list[Location]]


def arrange(
    keeper: Keeper, manifests: Iterable[bytes], trims: packer.Trims, time: int, *, thorough: bool
) -> Iterator[int]:
    """Gives the size of each new pack. It takes only room that is to spare.

    A chunk that files share is placed for the first, or each run would move it to and fro.
    """
    reader = Manifests(partial(chunks.page, keeper.rows), keeper.packs.coding.digest)
    seen: set[bytes] = set()
    poor: set[PackId] | None = None
    with closing(DiskSet()) as placed:
        for root in manifests:
            for stretch in filter(_is_patched, _stretches(runs_of(reader, parse(root), seen))):
                keeper.check_in()
                steps = _steps(keeper, stretch, placed)
                if not (scattered := _scattered(steps)):
                    continue
                if poor is None:  # These are about to be copied anyway.
                    uses = packer.uses(keeper.rows, trims)
                    poor = {use.id for use in uses if packer.is_poor(use, thorough=thorough)}
                moving = [
                    c for step in steps for c in step if c.pack in scattered or c.pack in poor
                ]
                yield from _move(keeper, moving, trims, time)


def _stretches(runs: Iterable[tuple[ChunkId, int, int]]) -> Iterator[Stretch]:
    stretch: Stretch = []
    size = 0
    for run in runs:
        stretch.append(run)
        if (size := size + run[2]) >= _STRETCH_BYTES or len(stretch) >= _STRETCH_RUNS:
            yield stretch
            stretch, size = [], 0
    yield stretch


def _is_patched(stretch: Stretch) -> bool:
    """A file that was written in one go has whole, long chunks."""
    size = sum(length for *_, length in stretch)
    return any(offset for _, offset, _ in stretch) or len(stretch) * MIN_CHUNK > size


def _steps(keeper: Keeper, stretch: Stretch, placed: DiskSet) -> Steps:
    """The stored chunks that each step of a reader is the first to need."""
    steps: Steps = [[]]
    size = 0
    for chunk, _, length in stretch:
        if size >= _STEP_BYTES:
            steps.append([])
            size = 0
        size += length
        if placed.add(chunk) and len(copies := chunks.locate(keeper.rows, chunk)) == 1:
            steps[-1] += copies
    stored = garbage.stored_among(keeper.rows, {copy.pack for step in steps for copy in step})
    return [[copy for copy in step if copy.pack in stored] for step in steps]


def _scattered(steps: Steps) -> set[PackId]:
    """The packs that give little for each request, if one row of their chunks would take fewer."""
    requests, sizes = defaultdict[PackId, int](int), defaultdict[PackId, int](int)
    for step in steps:
        for span in merged(in_pack_order(step)):
            requests[span.pack] += 1
        for copy in step:
            sizes[copy.pack] += copy.size
    thin = {pack for pack in sizes if sizes[pack] < requests[pack] * _STEP_BYTES // 2}
    in_a_row = sum(any(copy.pack in thin for copy in step) for step in steps)
    in_a_row += 1 + sum(sizes[pack] for pack in thin) // _PACK_BYTES
    return thin if sum(requests[pack] for pack in thin) > in_a_row else set()


def _move(keeper: Keeper, copies: list[Location], trims: packer.Trims, time: int) -> Iterator[int]:
    """The old copies go only later, so the room must last for them all."""
    size = sum(copy.length for copy in copies)
    wanted = size + _SPARE_PACKS * min(size, _PACK_BYTES)
    if keeper.room(0, urgent=False) < wanted:
        return
    for group in batches(copies, lambda copy: copy.length, PACK_CHUNKS, _PACK_BYTES):
        written = 0
        with Shortage() as shortage:
            found = dict(packer.read_all(keeper, by_pack(group).values()))
            written = packer.move(keeper, ((copy, found[copy]) for copy in group), trims, time)
        if shortage:
            return
        if written:
            yield written
