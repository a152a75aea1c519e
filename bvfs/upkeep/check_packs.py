"""Comparing packs with what the catalog says of them."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import groupby

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.content.coding import Coding
from bvfs.content.pack import pack_key, read_index
from bvfs.content.packs import Packs
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.limits import MIB
from bvfs.model.progress import Progress
from bvfs.model.records import Location, PackState
from bvfs.stores.protocol import MissingObject

_SPAN_BYTES = 8 * MIB

Read = Callable[[int, int], bytes]
Fault = tuple[str, list[Location]]
"""A cause, and the copies of chunks that it makes unreadable."""


def pack_faults(
    rows: Rows, packs: Packs, wanted: set[ChunkId] | None, data: bool, progress: Progress
) -> Iterator[tuple[PackId, Fault]]:
    """Check the packs that hold any wanted chunk. With `data`, hash each such chunk."""
    # The catalog first: a pack that it calls stored was in the store before.
    known = scans.packs(rows)
    sizes = {found.key: found.size for found in packs.store.list("packs/")}
    progress.expect(sum(pack.size for pack in known))
    for pack in known:
        held = chunks.in_pack(rows, pack.id)
        needed = [copy for copy in held if wanted is None or copy.chunk in wanted]
        try:
            size = sizes.get(pack_key(pack.id))
            faults = (
                list(_faults(packs, pack, size, held, needed if data else [])) if needed else []
            )
        except MissingObject:
            faults = [(f"Pack {pack.id.hex()} is missing from the store", held)]
        if faults and chunks.in_pack(rows, pack.id):  # Or else a repack has replaced it meanwhile.
            yield from ((pack.id, fault) for fault in faults)
        progress.advance(pack.size)


def _faults(
    packs: Packs, pack: scans.Pack, size: int | None, held: list[Location], hashed: list[Location]
) -> Iterator[Fault]:
    if pack.state is PackState.WRITING:
        read: Read = partial(packs.read, pack.id)
        faults = list(_open_pack_faults(held, read))
    else:
        read = partial(packs.store.read, pack_key(pack.id))
        faults = list(_stored_pack_faults(pack, size, held, read, packs.coding))
    yield from faults
    lost = {copy for _, copies in faults for copy in copies}
    yield from chunk_faults(packs, [copy for copy in hashed if copy not in lost], read)


def _end(copy: Location) -> int:
    return copy.offset + copy.length


def _open_pack_faults(held: list[Location], read: Read) -> Iterator[Fault]:
    """A pack that is being written has no index yet."""
    try:
        if not read(_end(held[-1]) - 1, 1):
            lost = [copy for copy in held if not read(_end(copy) - 1, 1)]
            yield f"Pack {held[0].pack.hex()} is cut short", lost
    except Damaged as error:
        yield error.cause, held


def _stored_pack_faults(
    pack: scans.Pack, size: int | None, held: list[Location], read: Read, coding: Coding
) -> Iterator[Fault]:
    name = f"Pack {pack.id.hex()}"
    if size is None:
        yield f"{name} is missing from the store", held
        return
    if size != pack.size:
        lost = [copy for copy in held if _end(copy) > size]
        yield f"{name} has {size} bytes, and should have {pack.size}", lost
        return
    try:
        index = set(read_index(pack.id, size, read, coding))
    except Damaged as error:
        yield error.cause, []
        return
    # The index may list more: a pack keeps a chunk's bytes after the catalog has let go of it.
    if unlisted := [copy for copy in held if copy not in index]:
        yield f"{name} has an index that disagrees with the catalog", unlisted


def chunk_faults(packs: Packs, copies: list[Location], read: Read) -> Iterator[Fault]:
    for span in _spans(copies):
        start = span[0].offset
        stored = read(start, max(map(_end, span)) - start)
        for copy in span:
            try:
                packs.coding.decode(stored[copy.offset - start : _end(copy) - start], copy)
            except Damaged as error:
                yield error.cause, [copy]


def _spans(copies: list[Location]) -> Iterator[list[Location]]:
    """Neighbours that one request can fetch."""
    span: list[Location] = []
    for copy in copies:
        if span and _end(copy) - span[0].offset > _SPAN_BYTES:
            yield span
            span = []
        span.append(copy)
    if span:
        yield span


def by_pack(copies: Iterable[Location]) -> dict[PackId, list[Location]]:
    """Each pack's copies, in its own order."""
    ordered = sorted(copies, key=lambda copy: (copy.pack, copy.offset))
    return {pack: list(group) for pack, group in groupby(ordered, lambda copy: copy.pack)}


def unsound(packs: Packs, copies: Iterable[Location]) -> set[Location]:
    """Those that a read might fail on. Neighbours share a request. It blocks."""
    found: set[Location] = set()
    for pack, held in by_pack(copies).items():
        try:
            for _, bad in chunk_faults(packs, held, partial(packs.read, pack)):
                found.update(bad)
        except Damaged:  # The pack is missing, or cut short.
            found.update(held)
    return found
