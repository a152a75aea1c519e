"""Reading packs back, to find damage while a good copy may still be at hand."""

from functools import partial

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks, garbage, quarantine
from bvfs.catalog.tables.garbage import PackUse
from bvfs.content.pack import read_index, stored_size
from bvfs.model.errors import Damaged
from bvfs.model.ids import time_of
from bvfs.model.units import DAY
from bvfs.upkeep.keeper import Keeper
from bvfs.upkeep.packer import read_copies, rewrite

PERIOD = 30 * DAY


def due(rows: Rows, now: int) -> list[PackUse]:
    """Longest unread first. Each pack's time is the cursor, so a restart loses no progress."""

    def last_read(pack: PackUse) -> int:
        return pack.scrubbed or time_of(pack.id)

    return sorted(
        (p for p in garbage.pack_uses(rows) if last_read(p) + PERIOD <= now), key=last_read
    )


def scrub(keeper: Keeper, pack: PackUse, now: int) -> None:
    """Verify one pack. If it is damaged, move all that can be saved into a new one."""
    copies = chunks.in_pack(keeper.rows, pack.id)
    sound = _is_whole(keeper, pack) and all(stored for _, stored in read_copies(keeper, copies))
    if copies and not sound:
        rewrite(keeper, [pack.id], now)
    keeper.commit(quarantine.mark_scrubbed, pack.id, now, sound)


def _is_whole(keeper: Keeper, pack: PackUse) -> bool:
    packs = keeper.packs
    if stored_size(packs.store, pack.id) != pack.size:
        return False
    try:
        read_index(pack.id, pack.size, partial(packs.read, pack.id), packs.coding)
    except Damaged:
        return False
    return True
