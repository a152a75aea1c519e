"""Collecting garbage: rows go first, then the bytes that they named.

Every step is durable by itself, so a run may end anywhere and the next one finishes its work.
"""

import math
from contextlib import suppress

from bvfs.catalog import scans
from bvfs.catalog.tables import chunks, clock_readings, garbage, quarantine
from bvfs.content.pack import pack_key, stored_packs
from bvfs.content.remote_packs import RemotePacks
from bvfs.model.ids import PackId
from bvfs.namespace.history.ages import Ages
from bvfs.stores.protocol import StoreRefused
from bvfs.upkeep.gc import marking, packer
from bvfs.upkeep.gc.report import GcReport
from bvfs.upkeep.keeper import Keeper
from bvfs.upkeep.rewriting import rewrite
from bvfs.upkeep.shortage import Shortage


def begin(keeper: Keeper, grace: int, *, dry_run: bool = False) -> GcReport:
    """The waits that a run begins are dated by a reading, which will tell how long they last."""
    ages = Ages(keeper.rows)
    if not dry_run:
        keeper.commit(clock_readings.note, ages.now)
        keeper.commit(garbage.restart_waits, ages.now.time)
    return GcReport(ages.now.time, grace, old=ages.old_time(grace))


def collect(keeper: Keeper, grace: int, *, dry_run: bool = False) -> GcReport:
    """With no grace, no unneeded byte stays in the store. A dry run changes nothing."""
    tally = begin(keeper, grace, dry_run=dry_run)
    marking.sweep(keeper, tally, dry_run=dry_run)
    if dry_run:
        tally.freed_bytes += sum(_due_strays(_strays(keeper), keeper, tally).values())
    else:
        packer.drop_racing_copies(keeper)
        empty = garbage.empty_packs(keeper.rows)
        keeper.commit(garbage.retire_packs, empty, 0)  # Their chunks have done the waiting.
        repack(keeper, tally)
        _delete_strays(keeper, tally)
        if isinstance(keeper.packs, RemotePacks):
            keeper.packs.pinned.drop_unless(lambda chunk: bool(chunks.locate(keeper.rows, chunk)))
        oldest = min(Ages(keeper.rows).old_time(grace), keeper.uploads_since)
        keeper.confirm_owner()
        with suppress(StoreRefused):  # It takes rights of its own, which many keys lack.
            tally.aborted_uploads = keeper.packs.store.abort_uploads(max(oldest, 0))
    tally.slack_bytes = sum(map(packer.slack, garbage.pack_uses(keeper.rows)))
    tally.damaged_chunks = quarantine.count(keeper.rows)
    return tally


def repack(keeper: Keeper, tally: GcReport, *, large: bool = False) -> None:
    """The packs with least to copy go first: on a full disk, they make room for the next.

    If `large`, it merges sound packs of any size, where that gives one of full size.
    """
    urgent = not tally.grace
    room = keeper.room(0, urgent=urgent)
    longest = packer.LOCAL_PACK_BYTES if keeper.packs.store.abilities.local else packer.PACK_BYTES
    uses = garbage.pack_uses(keeper.rows)
    if large:
        groups = packer.large_groups(uses, room)
    else:
        groups = packer.groups(uses, min(longest, room), thorough=urgent)
    waiting = sorted(groups, key=packer.new_size, reverse=True)
    refused = math.inf
    while waiting:
        group = waiting.pop()
        if (size := packer.new_size(group)) < refused:
            if _rewrite(keeper, group, tally):
                continue
            if _delete_strays(keeper, tally, final=False) and _rewrite(keeper, group, tally):
                continue
            refused = size
        if len(group) > 1:
            waiting += [[pack] for pack in group if packer.slack(pack) or pack.has_damage]
            waiting.sort(key=packer.new_size, reverse=True)
        else:
            tally.lacking_bytes = min(tally.lacking_bytes or size, size)


def _rewrite(keeper: Keeper, group: list[garbage.PackUse], tally: GcReport) -> bool:
    """False if there is no room for it."""
    wanted = packer.new_size(group)
    if keeper.room(wanted, urgent=not tally.grace) < wanted:
        return False
    with Shortage() as shortage:
        if size := rewrite(keeper, [pack.id for pack in group], tally.now):
            tally.written_packs += 1
            tally.freed_bytes -= size
    return not shortage


def _strays(keeper: Keeper) -> dict[PackId, int]:
    """The size of each pack in the store that the catalog does not name: replaced, or an orphan."""
    found = stored_packs(keeper.packs.store)
    # The catalog last: a writer's pack has its row before it reaches the store.
    for known in scans.packs(keeper.rows):
        found.pop(known.id, None)
    for pack in keeper.spared(list(found)):
        del found[pack]
    return found


def _due_strays(sizes: dict[PackId, int], keeper: Keeper, tally: GcReport) -> dict[PackId, int]:
    since = garbage.strays(keeper.rows)
    return {p: size for p, size in sizes.items() if tally.is_due(since.get(p, tally.now), size)}


def _delete_strays(keeper: Keeper, tally: GcReport, *, final: bool = True) -> bool:
    """Returns whether any went. Only the final call counts what still waits.

    The backup goes first. If it has no room, only deleting can make any: a recovery from the old
    backup then finds the moved chunks by the packs' indexes, and lacks only what was erased.
    """
    sizes = _strays(keeper)
    due = _due_strays(sizes, keeper, tally if final else tally.afresh())
    keeper.commit(garbage.add_strays, list(sizes), tally.now)
    if due:
        _back_up(keeper, tally)
    gone = [*due, *(garbage.strays(keeper.rows).keys() - sizes.keys())]
    for pack in gone:
        keeper.packs.forget(pack)
        if pack in due:
            keeper.confirm_owner()
            keeper.packs.store.delete(pack_key(pack))
            tally.deleted_packs += 1
            tally.freed_bytes += due[pack]
    keeper.commit(garbage.forget_strays, gone)
    if final and tally.backup_behind:
        _back_up(keeper, tally)
    return bool(due)


def _back_up(keeper: Keeper, tally: GcReport) -> None:
    with Shortage() as shortage:
        keeper.release_packs()
    tally.backup_behind = bool(shortage)
