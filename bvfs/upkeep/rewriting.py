"""Moving the chunks of some packs into a new one. Each is checked on the way."""

from collections.abc import Iterator
from contextlib import closing, suppress

from bvfs.catalog.tables import chunks, garbage, quarantine
from bvfs.content.pack import PackWriter, stored_size
from bvfs.content.remote_packs import NotHeld, RemotePacks
from bvfs.content.spans import merged
from bvfs.model.errors import Damaged
from bvfs.model.ids import PackId
from bvfs.model.records import Location
from bvfs.upkeep.keeper import Keeper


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
