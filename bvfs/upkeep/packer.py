"""Which packs are worth rewriting, and moving their chunks into new ones, checked on the way."""

from collections.abc import Iterator
from contextlib import closing, suppress

from bvfs.catalog.tables import chunks, garbage, quarantine
from bvfs.catalog.tables.garbage import PackUse
from bvfs.content.pack import HEADER_BYTES, PACK_CHUNKS, PackWriter, stored_size
from bvfs.content.remote_packs import NotHeld, RemotePacks
from bvfs.content.spans import merged
from bvfs.model.errors import Damaged
from bvfs.model.ids import PackId
from bvfs.model.limits import MIB
from bvfs.model.records import Location
from bvfs.upkeep.keeper import Keeper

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


def read_copies(keeper: Keeper, copies: list[Location]) -> Iterator[tuple[Location, bytes | None]]:
    """Copies of one pack, in its order, with the bytes that it holds, or None if those are bad."""
    packs = keeper.packs
    size = stored_size(packs.store, copies[0].pack) if copies else 0
    spans = merged(copy for copy in copies if copy.offset + copy.length <= size)
    span, data = None, b""
    for copy in copies:
        stored = None
        if copy.offset + copy.length <= size:
            if span is None or not span.holds(copy):
                span = next(spans)
                data = packs.read(span.pack, span.start, span.length)
                keeper.check_in(span.length)
            with suppress(Damaged):
                packs.coding.decode(span.cut(data, copy), copy)
                stored = span.cut(data, copy)
        yield copy, stored


def rewrite(keeper: Keeper, old_packs: list[PackId], time: int) -> int:
    """Returns the new pack's size, or 0 if nothing could go into it.

    A damaged chunk is taken from any good copy. With none, it stays behind in quarantine, and its
    pack stays too. The new pack is in the store before any row names it.
    """
    packs, moves, lost = keeper.packs, [], []
    keeper.confirm_owner()
    writer = PackWriter(packs.outbox, packs.coding)
    try:
        with closing(writer):
            for pack in old_packs:
                for copy, stored in read_copies(keeper, chunks.in_pack(keeper.rows, pack)):
                    if stored is not None:
                        moves.append((copy, writer.append_stored(stored, copy)))
                    elif (data := _good_copy(keeper, copy)) is not None:
                        moves.append((copy, writer.append({copy.chunk: data})[0]))
                    else:
                        lost.append(copy)
        size = packs.ship(writer.id, [new for _, new in moves]) if moves else 0
    finally:
        writer.path.unlink(missing_ok=True)
    if moves:
        keeper.commit(garbage.add_stored_pack, writer.id, size, writer.length, time)
    for start in range(0, len(moves), garbage.BATCH_ROWS):
        keeper.commit(garbage.move_copies, moves[start : start + garbage.BATCH_ROWS])
    for start in range(0, len(lost), garbage.BATCH_ROWS):
        keeper.commit(quarantine.add, lost[start : start + garbage.BATCH_ROWS])
    keeper.commit(garbage.retire_packs, old_packs, time)
    return size


def _good_copy(keeper: Keeper, bad: Location) -> bytes | None:
    chunk = bad.chunk
    if (data := keeper.remembered(chunk)) is not None:
        return data
    others = [copy for copy in chunks.locate(keeper.rows, chunk) if copy != bad]
    with suppress(NotHeld):
        if isinstance(keeper.packs, RemotePacks):
            return keeper.packs.fetch_held(chunk, [bad])
    with suppress(Damaged):
        return keeper.packs.fetch(chunk, others)
    return None
