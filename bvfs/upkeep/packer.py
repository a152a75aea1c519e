"""Which packs are worth rewriting, and moving their chunks into new ones, checked on the way."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks, garbage, quarantine
from bvfs.catalog.tables.garbage import PackUse
from bvfs.catalog.transaction import Transaction
from bvfs.content import remnants
from bvfs.content.pack import HEADER_BYTES, PACK_CHUNKS, PackWriter, stored_size
from bvfs.content.remote_packs import NotHeld, RemotePacks
from bvfs.content.spans import merged
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.limits import MIB
from bvfs.model.records import Location
from bvfs.upkeep.check import by_pack
from bvfs.upkeep.keeper import Keeper

PACK_BYTES = 256 * MIB
LARGEST_PACK_BYTES = 1024 * MIB
LOCAL_PACK_BYTES = 32 * MIB  # Requests cost nothing there, and a full disk must fit its rewriting.
_SMALL_BYTES = 8 * MIB
_TOLERATED_SLACK = 0.1
_INDEX_BYTES = 50  # For each chunk.


class Trim(NamedTuple):
    kept: bytes  # The ranges that are needed.
    saving: int  # About so many stored bytes go with the others.


Trims = dict[Location, Trim]


def trims_for(rows: Rows, needed: dict[ChunkId, bytes]) -> Trims:
    """For the copies that hold more than these ranges. One of two copies is never trimmed."""
    trims = {}
    for chunk, kept in needed.items():
        if len(copies := chunks.locate(rows, chunk)) != 1:
            continue
        if (copy := copies[0]).kept != kept and remnants.includes(copy.kept, kept):
            left = remnants.length(kept, copy.size) / remnants.length(copy.kept, copy.size)
            trims[copy] = Trim(kept, max(int(copy.length * (1 - left)), 1))
    return trims


def uses(rows: Rows, trims: Trims) -> list[PackUse]:
    """The packs in the store, oldest first. What trimming would save counts as slack."""
    savings = Counter[PackId]()
    for copy, trim in trims.items():
        savings[copy.pack] += trim.saving
    return [u._replace(live_bytes=u.live_bytes - savings[u.id]) for u in garbage.pack_uses(rows)]


def is_poor(pack: PackUse, *, thorough: bool) -> bool:
    """If `thorough`, not one unneeded byte is tolerated."""
    return pack.has_damage or slack(pack) > (0 if thorough else _TOLERATED_SLACK * pack.size)


def slack(pack: PackUse) -> int:
    """The bytes of chunks that it holds and no row names."""
    return max(pack.filled - HEADER_BYTES - pack.live_bytes, 0)


def live_bytes(group: list[PackUse]) -> int:
    return sum(pack.live_bytes for pack in group)


def new_size(group: list[PackUse]) -> int:
    return live_bytes(group) + _INDEX_BYTES * sum(pack.chunks for pack in group)


def groups(packs: list[PackUse], longest: int, *, thorough: bool) -> Iterator[list[PackUse]]:
    """Each group makes one new pack. Packs keep their order, so neighbours stay together."""
    is_bad = partial(is_poor, thorough=thorough)

    def is_small(pack: PackUse) -> bool:
        return pack.size < _SMALL_BYTES and pack.chunks < PACK_CHUNKS // 2

    for group in _filled([pack for pack in packs if is_bad(pack) or is_small(pack)], longest):
        if len(group) > 1 or is_bad(group[0]):
            yield group


def large_groups(packs: list[PackUse], room: int) -> Iterator[list[PackUse]]:
    """Each makes a pack of full size. The rest wait, or one would be copied again and again."""
    short = [p for p in packs if p.size < PACK_BYTES and p.chunks < PACK_CHUNKS // 2]
    groups = _filled(short, min(LARGEST_PACK_BYTES, room))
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
    """Of a chunk that was stored twice, keep the oldest of the fullest copies that are sound."""
    for chunk in garbage.duplicated(keeper.rows):
        copies = sorted(c for c in chunks.locate(keeper.rows, chunk) if c.pack not in keeper.unsent)
        copies = remnants.fullest_first(copies)
        sound = (c for copy in copies for c, stored in read_copies(keeper, [copy]) if stored)
        kept = next(sound, None)
        if kept and all(remnants.includes(kept.kept, copy.kept) for copy in copies):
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


def rewrite(keeper: Keeper, old_packs: list[PackId], time: int, trims: Trims | None = None) -> int:
    """Like `move`, for all that these packs hold. A pack with a chunk left in it stays."""
    held = (chunks.in_pack(keeper.rows, pack) for pack in old_packs)
    size = move(keeper, read_all(keeper, held), trims, time)
    keeper.commit(garbage.retire_packs, old_packs, time)
    return size


def move(
    keeper: Keeper, found: Iterable[tuple[Location, bytes | None]], trims: Trims | None, time: int
) -> int:
    """Put what `read_copies` gave into a new pack. Returns its size, or 0 if nothing could go in.

    A damaged chunk is taken from any good copy. With none, it stays behind in quarantine. The new
    pack is in the store before any row names it. The trims that it has dealt with are removed.
    """
    packs, trims, moves, lost = keeper.packs, trims or {}, [], []
    keeper.confirm_owner()
    writer = PackWriter(packs.outbox, packs.coding)
    try:
        with closing(writer):
            for copy, stored in found:
                kept = trims[copy].kept if copy in trims else copy.kept
                if stored is not None and kept == copy.kept:
                    moves.append((copy, writer.append_stored(stored, copy)))
                elif data := packs.coding.decode(stored, copy) if stored else _spare(keeper, copy):
                    left = remnants.trimmed(data, kept)
                    moves.append((copy, writer.append({copy.chunk: left})[0]))
                else:
                    lost.append(copy)
        size = packs.ship(writer.id, [new for _, new in moves]) if moves else 0
    finally:
        writer.path.unlink(missing_ok=True)
    if moves:
        keeper.commit(garbage.add_stored_pack, writer.id, size, writer.length, time)
    plain = [(old, new) for old, new in moves if old not in trims]
    for start in range(0, len(plain), garbage.BATCH_ROWS):
        keeper.commit(garbage.move_copies, plain[start : start + garbage.BATCH_ROWS])
    trimmed = {old.chunk: (old, new) for old, new in moves if trims.pop(old, None)}
    names = list(trimmed)
    for start in range(0, len(names), garbage.BATCH_ROWS):
        # Whoever has come to use a chunk since the marking may need any part of it.
        keeper.commit_unused(partial(_trim, trimmed), names[start : start + garbage.BATCH_ROWS])
    for start in range(0, len(lost), garbage.BATCH_ROWS):
        keeper.commit(quarantine.add, lost[start : start + garbage.BATCH_ROWS])
    # These go as they are, or they would keep what else their packs hold.
    refused = by_pack(
        old for old, _ in trimmed.values() if old in chunks.locate(keeper.rows, old.chunk)
    )
    return size + (move(keeper, read_all(keeper, refused.values()), None, time) if refused else 0)


def read_all(
    keeper: Keeper, packs: Iterable[list[Location]]
) -> Iterator[tuple[Location, bytes | None]]:
    for copies in packs:
        yield from read_copies(keeper, copies)


def _trim(
    moves: dict[ChunkId, tuple[Location, Location]], tx: Transaction, names: list[ChunkId]
) -> None:
    garbage.move_copies(tx, [moves[name] for name in names])


def _spare(keeper: Keeper, bad: Location) -> bytes | None:
    """Sound bytes, with all the ranges that a damaged copy had."""

    def found() -> Iterator[bytes | None]:
        yield keeper.remembered(chunk := bad.chunk)
        with suppress(NotHeld):
            if isinstance(keeper.packs, RemotePacks):
                yield keeper.packs.fetch_held(chunk, [bad])
        with suppress(Damaged):
            yield keeper.packs.fetch(chunk, [c for c in chunks.locate(rows, chunk) if c != bad])

    rows = keeper.rows
    return next(
        (d for d in found() if d and remnants.includes(remnants.kept_of(d), bad.kept)), None
    )
