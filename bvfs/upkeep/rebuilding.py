"""Finding again where chunks lie, from the index that ends each pack."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks, garbage
from bvfs.catalog.transaction import Transaction
from bvfs.content import remnants
from bvfs.content.coding import Coding
from bvfs.content.pack import pack_key, read_index, stored_packs
from bvfs.model.errors import Damaged
from bvfs.model.ids import PackId
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import Location, PackState
from bvfs.stores.protocol import Store

Commit = Callable[[Callable[[Transaction], int]], int]
"""Runs a step in a transaction of its own, and gives its result."""


class Rebuilt(NamedTuple):
    packs: int
    corrected: int  # Chunks whose place was unknown or wrong.
    damage: list[str]


def rebuild_locations(
    rows: Rows,
    commit: Commit,
    store: Store,
    coding: Coding,
    progress: Progress = SILENT,
    *,
    only_moved: bool = False,
    only_new: bool = False,
) -> Rebuilt:
    """A row gives way only to what a pack says, so a store that lacks packs makes nothing worse.

    With `only_moved`, it reads only the packs that the catalog lacks, and only if the store lacks
    one that the catalog names. With `only_new`, it reads only those that it never heard of.
    """
    sizes = stored_packs(store)
    known = {pack.id: pack for pack in scans.packs(rows)}
    writing = {pack.id for pack in known.values() if pack.state is PackState.WRITING}
    present, damage = {*sizes, *writing}, {}
    # A repacked chunk is in two packs until the old one is deleted, and belongs to the new one.
    packs = sorted(sizes.keys() - writing, key=lambda pack: (pack in known, pack), reverse=True)
    if only_moved:
        packs = [pack for pack in packs if pack not in known] if known.keys() - present else []
    if only_new:
        heard_of = {*known, *garbage.strays(rows)}
        packs = [pack for pack in packs if pack not in heard_of]
    progress.expect(2 * len(packs))

    def indexes() -> Iterator[tuple[PackId, list[Location]]]:
        for pack in packs:
            read = partial(store.read, pack_key(pack))
            try:
                yield pack, read_index(pack, sizes[pack], read, coding)
            except Damaged as error:
                damage[pack] = error.cause
            progress.advance(1)

    # Every wrong row goes first, or it could pass for a chunk's other copy.
    for pack, index in indexes():
        commit(partial(_drop_wrong, pack, index))
    corrected = sum(
        commit(partial(_add_lacking, pack, sizes[pack], index, present))
        for pack, index in indexes()
    )
    return Rebuilt(len(packs), corrected, list(damage.values()))


def _drop_wrong(pack: PackId, index: list[Location], tx: Transaction) -> int:
    if wrong := set(chunks.in_pack(tx, pack)) - set(index):
        garbage.drop_copies(tx, wrong)
    return len(wrong)


def _has_more(copy: Location, known: Location) -> bool:
    """Ids cannot tell whether a chunk was trimmed last, or stored whole again. `gc` will."""
    return copy.kept != known.kept and remnants.includes(copy.kept, known.kept)


def _add_lacking(
    pack: PackId, size: int, index: list[Location], present: set[PackId], tx: Transaction
) -> int:
    lacking = [
        copy
        for copy in index
        if not any(
            known.pack in present and not _has_more(copy, known)
            for known in chunks.locate(tx, copy.chunk)
        )
    ]
    if lacking:
        # A remnant stays beside a fuller copy, which may be damaged.
        older = (old for new in lacking for old in chunks.locate(tx, new.chunk))
        garbage.drop_copies(tx, [old for old in older if old.pack not in present])
        chunks.add_chunks(tx, lacking)
    if chunks.in_pack(tx, pack):
        garbage.reinstate_pack(tx, pack, size, max(copy.offset + copy.length for copy in index))
    return len(lacking)
