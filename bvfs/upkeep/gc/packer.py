"""Which packs are worth rewriting, and which copies of a chunk are spare."""

from collections.abc import Iterator

from bvfs.catalog.tables import chunks, garbage
from bvfs.catalog.tables.garbage import PackUse
from bvfs.content.pack import HEADER_BYTES, PACK_CHUNKS
from bvfs.model.limits import MIB
from bvfs.upkeep.keeper import Keeper
from bvfs.upkeep.rewriting import read_copies

PACK_BYTES = 256 * MIB
LARGEST_PACK_BYTES = 1024 * MIB
LOCAL_PACK_BYTES = 32 * MIB  # Requests cost nothing there, and a full disk must fit its rewriting.
_SMALL_BYTES = 8 * MIB
_TOLERATED_SLACK = 0.1
_INDEX_BYTES = 50  # For each chunk.


def slack(pack: PackUse) -> int:
    """The bytes of chunks that it holds and no row names."""
    return max(pack.filled - HEADER_BYTES - pack.live_bytes, 0)


def live_bytes(group: list[PackUse]) -> int:
    return sum(pack.live_bytes for pack in group)


def new_size(group: list[PackUse]) -> int:
    return live_bytes(group) + _INDEX_BYTES * sum(pack.chunks for pack in group)


def groups(packs: list[PackUse], longest: int, *, thorough: bool) -> Iterator[list[PackUse]]:
    """Each group makes one new pack. Packs keep their order, so neighbours stay together.

    If `thorough`, not one unneeded byte is tolerated.
    """

    def is_poor(pack: PackUse) -> bool:
        return pack.has_damage or slack(pack) > (0 if thorough else _TOLERATED_SLACK * pack.size)

    def is_small(pack: PackUse) -> bool:
        return pack.size < _SMALL_BYTES and pack.chunks < PACK_CHUNKS // 2

    for group in _filled([pack for pack in packs if is_poor(pack) or is_small(pack)], longest):
        if len(group) > 1 or is_poor(group[0]):
            yield group


def large_groups(packs: list[PackUse], room: int) -> Iterator[list[PackUse]]:
    """Each makes a pack of full size. The rest wait, or one would be copied again and again."""
    partial = [p for p in packs if p.size < PACK_BYTES and p.chunks < PACK_CHUNKS // 2]
    groups = _filled(partial, min(LARGEST_PACK_BYTES, room))
    return (group for group in groups if live_bytes(group) >= PACK_BYTES)


def _filled(packs: list[PackUse], longest: int) -> Iterator[list[PackUse]]:
    group: list[PackUse] = []
    size = count = 0
    for pack in packs:
        if group and (size + pack.live_bytes > longest or count + pack.chunks > PACK_CHUNKS):
            yield group
            group, size, count = [], 0, 0
        group.append(pack)
        size, count = size + pack.live_bytes, count + pack.chunks
    if group:
        yield group


def drop_racing_copies(keeper: Keeper) -> None:
    """Of a chunk that was stored twice, keep the oldest copy that proves sound, or else one."""
    for chunk in garbage.duplicated(keeper.rows):
        copies = sorted(c for c in chunks.locate(keeper.rows, chunk) if c.pack not in keeper.unsent)
        sound = (c for copy in copies for c, stored in read_copies(keeper, [copy]) if stored)
        if kept := next(sound, None):
            keeper.commit(garbage.keep_only, kept)
