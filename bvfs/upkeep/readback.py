"""Reading back the stored copies that new work is about to rely on, while its bytes are at hand."""

from collections.abc import Iterable
from functools import partial
from itertools import groupby

from bvfs.content.packs import Packs
from bvfs.model.errors import Damaged
from bvfs.model.ids import PackId
from bvfs.model.records import Location
from bvfs.upkeep.check_packs import chunk_faults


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
