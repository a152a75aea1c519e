"""Finding the chunks and manifest pages that a vault needs, and letting go of the rest."""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import get_args

from bvfs.catalog import scans
from bvfs.catalog.spill.disk_set import DiskSet
from bvfs.catalog.tables import chunks, garbage
from bvfs.catalog.transaction import Transaction
from bvfs.content.manifest import Manifests, Page, parse
from bvfs.model.errors import Damaged
from bvfs.model.records import Content
from bvfs.upkeep.gc.report import GcReport
from bvfs.upkeep.keeper import Keeper

_CHECK_IN_EVERY = 1000


class _Marks:
    def __init__(self, keeper: Keeper, names: DiskSet, walked: DiskSet) -> None:
        self._keeper, self.names = keeper, names
        self._walked = walked  # A page may be marked, and what it names not yet.
        self._manifests = Manifests(partial(chunks.page, keeper.rows), keeper.packs.coding.digest)
        self._count = 0

    def mark_all(self, *, urgent: bool) -> None:
        """Raises Damaged if a manifest cannot be read: nobody knows what it needs."""
        with self._keeper.marking(urgent=urgent) as uses:
            for use in uses:
                if isinstance(use, Content):
                    with suppress(Damaged):  # An earlier run may have freed what a late plan names.
                        self._mark(parse(use.manifest))
                else:
                    self.names.add(use)
            self._walked.clear()
            for version in scans.versions(self._keeper.rows):
                if version.content is not None:
                    self._mark(parse(version.content.manifest))

    def catch_up(self) -> None:
        self.names.update(self._keeper.newly_used())

    def _mark(self, page: Page) -> None:
        self._count += 1
        if self._count % _CHECK_IN_EVERY == 0:
            self.catch_up()
        names = [name for name, _, _ in page.runs if name]
        self.names.update(names)
        for name in names if page.level else ():
            if self._walked.add(name):
                self._mark(self._manifests.page(name))


def sweep(keeper: Keeper, tally: GcReport, *, dry_run: bool) -> None:
    """Drop the rows of what has been unneeded for the grace period. Its bytes stay in their packs.

    Whatever starts to need a chunk after the marking began tells the keeper, or finds it gone
    and stores it again.
    """
    with closing(DiskSet()) as names, closing(DiskSet()) as walked:
        marks = _Marks(keeper, names, walked)
        marks.mark_all(urgent=not tally.grace)
        for table in get_args(garbage.Table):
            for batch in garbage.candidates(keeper.rows, table):
                marks.catch_up()
                needed = names.between(batch[0].name, batch[-1].name)
                drop = partial(garbage.drop, table=table)
                _sweep_batch(keeper, drop, batch, needed, tally, dry_run)
        for pack in keeper.unsent:
            for batch in garbage.candidates_in(keeper.rows, pack):
                marks.catch_up()
                needed = {name for name, _, _ in batch if name in names}
                drop = partial(garbage.drop_from, pack=pack)
                _sweep_batch(keeper, drop, batch, needed, tally, dry_run)


def _sweep_batch(
    keeper: Keeper,
    drop: Callable[[Transaction, list[bytes]], object],
    batch: list[garbage.Candidate],
    needed: set[bytes],
    tally: GcReport,
    dry_run: bool,
) -> None:
    revived, found, due = [], [], {}
    for name, length, since in batch:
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
