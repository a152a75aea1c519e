"""Running upkeep beside the vault's other work, one piece at a time."""

import time
from collections.abc import Callable, Collection
from contextlib import closing, nullcontext
from typing import TypeVar

import trio

from bvfs.catalog.sqlite import compacting
from bvfs.catalog.sqlite.connection import CatalogReader, explaining
from bvfs.catalog.tables import chunks, garbage, quarantine
from bvfs.model.ids import PackId
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import Location, PackState
from bvfs.upkeep import collector, scrubber
from bvfs.upkeep.collector import GcReport
from bvfs.upkeep.keeper import Keeper
from bvfs.upkeep.shortage import Shortage
from bvfs.vault.health import PackRepair, Work
from bvfs.vault.maintenance.backup import Backup
from bvfs.vault.maintenance.keeper import VaultKeeper
from bvfs.vault.parts import Parts
from bvfs.vault.retry import insist

T = TypeVar("T")
_MOST_PASSES = 8


class UpkeepRunner:
    """Cancelling a method stops its work at the next step, and loses nothing."""

    def __init__(self, parts: Parts, backup: Backup) -> None:
        self._parts, self._ledger, self._nursery = parts, parts.ledger, parts.nursery
        self._backup = backup
        self._uploads_since = time.time_ns()
        self._unsent: set[PackId] = set()
        self._lock = trio.Lock()
        self._suspects: set[PackId] = set()

    async def run(self, work: Callable[[Keeper], T], progress: Progress = SILENT) -> T:
        """Do blocking work in a thread, on a connection of its own."""
        catalog = self._parts.folder.catalog

        def in_thread() -> T:
            with explaining(catalog), closing(CatalogReader(catalog)) as rows:
                since, unsent = self._uploads_since, self._unsent
                return work(VaultKeeper(self._parts, self._backup, rows, since, unsent, progress))

        async with self._lock:
            try:
                return await trio.to_thread.run_sync(in_thread)
            finally:
                self._ledger.newly_used = None

    async def collect(
        self, grace: int, dry_run: bool = False, progress: Progress = SILENT
    ) -> GcReport:
        """Where room is short, what one pass frees lets the next one do more."""
        uploader = self._parts.uploader

        def work(keeper: Keeper) -> GcReport:
            with nullcontext() if dry_run else uploader.store_space.borrowing():
                tally = collector.collect(keeper, grace, dry_run=dry_run)
            if not dry_run:
                _compact(keeper)
            tally.low_on_space = uploader.store_space.is_short()
            return tally

        if not dry_run:
            self._ledger.admit_upkeep()
            await self._parts.soundness.require_for_collecting()
        self._parts.roots.drop_closed_files()
        await self._store_all()
        tally = GcReport(0, grace)
        for _ in range(1 if dry_run else _MOST_PASSES):
            earlier, unsent = tally, self._unsent
            with self._ledger.space.borrowing():
                tally = await self.run(work, progress)
            made_room = tally.deleted_packs and tally.lacking_bytes
            tally.add_earlier(earlier)
            if earlier.backup_behind and not tally.backup_behind:
                with Shortage() as shortage:
                    await self._backup.catch_up()
                tally.backup_behind = bool(shortage)
            if unsent:
                await self._store_all()
            if not made_room and unsent <= self._unsent:
                break
        tally.unsent_bytes = uploader.pending_bytes if self._unsent else 0
        if not dry_run:
            tally.log_in_use = not await self._parts.commits.empty_log()
            if not tally.damaged_chunks:
                self._ledger.health.clear(Work.FINDING_PACK)
        tally.low_on_space |= bool(self._unsent) or self._ledger.space.is_short()
        return tally

    async def _store_all(self) -> None:
        """Upkeep leaves alone the packs that are open. A full disk is when it matters most."""
        parts = self._parts
        with Shortage():
            await parts.saves.seal_closed()
        began = time.time_ns()
        with Shortage() as shortage:
            await parts.commits.store_packs()
            self._uploads_since = began
        self._unsent = parts.uploader.waiting if shortage else set()

    async def repair(self, packs: Collection[PackId]) -> int:
        """Scrub these packs now. Returns how many chunks of the vault are then in quarantine."""

        def work(keeper: Keeper) -> int:
            for pack in garbage.pack_uses(keeper.rows, packs):
                scrubber.scrub(keeper, pack, time.time_ns())
            return quarantine.count(keeper.rows)

        self._ledger.admit_upkeep()
        if set(chunks.packs_in_state(self._ledger.rows, PackState.WRITING)).intersection(packs):
            await self._store_all()
        await self._parts.commits.commit()
        return await self.run(work)

    def suspect(self, copies: list[Location]) -> None:
        """A read found these damaged. From now on, whoever writes their bytes stores them again."""
        ledger = self._ledger
        if ledger.health.refusal or all(quarantine.holds(ledger.rows, copy) for copy in copies):
            return
        with ledger.health.background(Work.QUARANTINING):
            ledger.run(quarantine.add, copies)
        for pack in {copy.pack for copy in copies} - self._suspects:
            self._suspects.add(pack)
            self._nursery.start_soon(self._repair_behind, pack)

    async def _repair_behind(self, pack: PackId) -> None:
        await insist(self._ledger.health, PackRepair(pack), lambda: self.repair([pack]))
        self._ledger.health.clear(Work.QUARANTINING)  # The repair has done that too.
        self._suspects.remove(pack)


def _compact(keeper: Keeper) -> None:
    keeper.commit(compacting.rewrite_spool_rows)
    for _ in range(compacting.vacuum_steps(keeper.rows)):
        keeper.commit(compacting.vacuum_step)
