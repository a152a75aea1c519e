"""Collecting garbage: rows go first, then the bytes that they named.

Every step is durable by itself, so a run may end anywhere and the next one finishes its work.
"""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import InitVar, dataclass
from functools import partial
from typing import get_args

from bvfs.catalog import scans
from bvfs.catalog.tables import chunks, clocks, garbage, quarantine
from bvfs.catalog.transaction import Transaction
from bvfs.content.pack import pack_key, stored_packs
from bvfs.content.remote_packs import RemotePacks
from bvfs.model.errors import Shortage
from bvfs.model.ids import PackId
from bvfs.namespace.history.ages import Ages
from bvfs.stores.protocol import StoreRefused
from bvfs.upkeep import arranging, packer
from bvfs.upkeep.keeper import Keeper
from bvfs.upkeep.marks import Marks

# As a grace, it keeps nothing waiting. One of 0 also rewrites each pack that has an unneeded byte.
NO_WAIT = 1


@dataclass
class GcReport:
    """What a run of the collector did, and what it left."""

    now: int
    grace: int
    freed_bytes: int = 0  # What left the store, less what the packer wrote.
    deleted_packs: int = 0
    written_packs: int = 0
    aborted_uploads: int = 0
    waiting_bytes: int = 0  # Unneeded, but not yet for the whole grace period.
    waiting_until: int | None = None
    waiting_for: tuple[str, ...] = ()  # The devices for which a server keeps erased bytes.
    slack_bytes: int = 0  # Unneeded, in packs that were not rewritten.
    damaged_chunks: int = 0
    log_in_use: bool = False  # A reader kept the catalog's log, and what it holds, from going.
    lacking_bytes: int = 0  # The room that the smallest rewriting would take, of those left out.
    unsent_bytes: int = 0  # In packs that the store has no room for.
    backup_behind: bool = False  # Packs went before the backup that no longer names them.
    low_on_space: bool = False
    old: InitVar[int] = 0  # A wait that began up to this time has certainly lasted for `grace`.

    def __post_init__(self, old: int) -> None:
        self._old = old

    def afresh(self) -> "GcReport":
        return GcReport(self.now, self.grace, old=self._old)

    def add_earlier(self, earlier: "GcReport") -> None:
        """Count what an earlier pass did. What it left, this pass has counted anew."""
        self.freed_bytes += earlier.freed_bytes
        self.deleted_packs += earlier.deleted_packs
        self.written_packs += earlier.written_packs
        self.aborted_uploads += earlier.aborted_uploads

    def add_pack(self, size: int) -> None:
        self.written_packs += 1
        self.freed_bytes -= size

    def is_due(self, since: int, size: int) -> bool:
        """Whether something has waited long enough. If not, it is counted as waiting."""
        if self.grace <= NO_WAIT or since <= self._old:
            return True
        self.waiting_bytes += size
        self.waiting_until = max(self.waiting_until or 0, min(since, self.now) + self.grace)
        return False


def begin(keeper: Keeper, grace: int, *, dry_run: bool = False) -> GcReport:
    """The waits that a run begins are dated by a reading, which will tell how long they last."""
    ages = Ages(keeper.rows)
    if not dry_run:
        keeper.commit(clocks.note_reading, ages.now)
        keeper.commit(garbage.restart_waits, ages.now.time)
    return GcReport(ages.now.time, grace, old=ages.old_time(grace))


def collect(keeper: Keeper, grace: int, *, dry_run: bool = False) -> GcReport:
    """With no grace, no unneeded byte stays in the store. A dry run changes nothing."""
    tally = begin(keeper, grace, dry_run=dry_run)
    marks = sweep(keeper, tally, dry_run=dry_run)
    if dry_run:
        trims = packer.trims_for(keeper.rows, marks.partly_needed)
        if not grace:  # Otherwise the packs that they leave must wait.
            tally.freed_bytes += sum(trim.saving for trim in trims.values())
            trims.clear()
        tally.freed_bytes += sum(_due_strays(_strays(keeper), keeper, tally).values())
    else:
        packer.drop_racing_copies(keeper)
        empty = garbage.empty_packs(keeper.rows)
        keeper.commit(garbage.retire_packs, empty, 0)  # Their chunks have done the waiting.
        trims = packer.trims_for(keeper.rows, marks.partly_needed)
        for size in arranging.arrange(
            keeper, marks.long_files, trims, tally.now, thorough=not grace
        ):
            tally.add_pack(size)
        repack(keeper, tally, trims)
        _delete_strays(keeper, tally)
        if isinstance(keeper.packs, RemotePacks):
            keeper.packs.pinned.follow(partial(chunks.locate, keeper.rows))
        oldest = min(Ages(keeper.rows).old_time(grace), keeper.uploads_since)
        keeper.confirm_owner()
        with suppress(StoreRefused):  # It takes rights of its own, which many keys lack.
            tally.aborted_uploads = keeper.packs.store.abort_uploads(max(oldest, 0))
    tally.slack_bytes = sum(map(packer.slack, packer.uses(keeper.rows, trims)))
    tally.damaged_chunks = quarantine.count(keeper.rows)
    return tally


def repack(
    keeper: Keeper, tally: GcReport, trims: packer.Trims | None = None, *, large: bool = False
) -> None:
    """The packs with least to copy go first: on a full disk, they make room for the next.

    If `large`, it merges sound packs of any size, where that gives one of full size.
    """
    urgent, trims = not tally.grace, trims or {}
    room = keeper.room(0, urgent=urgent)
    longest = packer.LOCAL_PACK_BYTES if keeper.packs.store.abilities.local else packer.PACK_BYTES
    uses = packer.uses(keeper.rows, trims)
    if large:
        groups = packer.large_groups(uses, room)
    else:
        groups = packer.groups(uses, min(longest, room), thorough=urgent)
    waiting = sorted(groups, key=packer.new_size, reverse=True)
    refused = math.inf
    while waiting:
        group = waiting.pop()
        if (size := packer.new_size(group)) < refused:
            if _rewrite(keeper, group, trims, tally):
                continue
            if _delete_strays(keeper, tally, final=False) and _rewrite(keeper, group, trims, tally):
                continue
            refused = size
        if len(group) > 1:
            waiting += [[pack] for pack in group if packer.slack(pack) or pack.has_damage]
            waiting.sort(key=packer.new_size, reverse=True)
        else:
            tally.lacking_bytes = min(tally.lacking_bytes or size, size)


def _rewrite(
    keeper: Keeper, group: list[garbage.PackUse], trims: packer.Trims, tally: GcReport
) -> bool:
    """False if there is no room for it."""
    wanted = packer.new_size(group)
    if keeper.room(wanted, urgent=not tally.grace) < wanted:
        return False
    with Shortage() as shortage:
        if size := packer.rewrite(keeper, [pack.id for pack in group], tally.now, trims):
            tally.add_pack(size)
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


def sweep(keeper: Keeper, tally: GcReport, *, dry_run: bool) -> Marks:
    """Drop the rows of what has been unneeded for the grace period. Its bytes stay in their packs.

    Whatever starts to need a chunk after the marking began tells the keeper, or finds it gone
    and stores it again.
    """
    with closing(Marks(keeper)) as marks:
        marks.mark_all(urgent=not tally.grace)
        for table in get_args(garbage.Table):
            for batch in garbage.candidates(keeper.rows, table):
                marks.catch_up()
                needed = marks.needed_among(batch)
                drop = partial(garbage.drop, table=table)
                _sweep_batch(keeper, drop, batch, needed, tally, dry_run)
        for pack in keeper.unsent:
            for batch in garbage.candidates_in(keeper.rows, pack):
                marks.catch_up()
                needed = {each.name for each in batch if marks.needed_among([each])}
                drop = partial(garbage.drop_from, pack=pack)
                _sweep_batch(keeper, drop, batch, needed, tally, dry_run)
    return marks


def _sweep_batch(
    keeper: Keeper,
    drop: Callable[[Transaction, list[bytes]], object],
    batch: list[garbage.Candidate],
    needed: set[bytes],
    tally: GcReport,
    dry_run: bool,
) -> None:
    revived, found, due = [], [], {}
    for name, length, _, since in batch:
        if name in needed:
            if since is not None:
                revived.append(name)
        elif tally.is_due(tally.now if since is None else since, length):
            due[name] = length
        elif since is None:
            found.append(name)
    if dry_run:
        tally.freed_bytes += sum(due.values())
        return
    if revived:
        keeper.commit(garbage.end_wait, revived)
    if found:
        keeper.commit_unused(partial(garbage.begin_wait, time=tally.now), found)
    if due:
        keeper.commit_unused(drop, list(due))
