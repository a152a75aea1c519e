"""Running upkeep beside the vault's other work, one piece at a time."""

import errno
import time
from collections.abc import Callable, Collection
from contextlib import closing
from typing import TYPE_CHECKING, TypeVar

import trio

from bvfs.catalog import chunks, compacting, garbage, quarantine
from bvfs.catalog.sqlite import CatalogReader, explaining
from bvfs.model.ids import PackId
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import Location, PackState
from bvfs.upkeep import collector, scrubber
from bvfs.upkeep.keeper import Keeper
from bvfs.upkeep.tally import Tally
from bvfs.vault.insisting import insist
from bvfs.vault.keeper import VaultKeeper
from bvfs.vault.ledger import as_fault
from bvfs.vault.shipping import FINDING

if TYPE_CHECKING:
    from bvfs.vault.vault import Vault

T = TypeVar("T")
_QUARANTINING = "Quarantining a chunk"


class Upkeep:
    """Cancelling a method stops its work at the next step, and loses nothing."""

    def __init__(self, vault: "Vault") -> None:
        self._vault, self._ledger, self._nursery = vault, vault.ledger, vault.nursery
        self._uploads_since = time.time_ns()
        self._lock = trio.Lock()
        self._suspects: set[PackId] = set()

    async def run(self, work: Callable[[Keeper], T], progress: Progress = SILENT) -> T:
        """Do blocking work in a thread, on a connection of its own."""
        catalog = self._vault.folder.catalog

        def in_thread() -> T:
            with explaining(catalog), closing(CatalogReader(catalog)) as rows:
                return work(VaultKeeper(self._vault, rows, self._uploads_since, progress))

        async with self._lock:
            try:
                return await trio.to_thread.run_sync(in_thread)
            finally:
                self._ledger.newly_used = None

    async def collect(
        self, grace: int, dry_run: bool = False, progress: Progress = SILENT
    ) -> Tally:
        def work(keeper: Keeper) -> Tally:
            tally = collector.collect(keeper, grace, dry_run=dry_run)
            if not dry_run:
                _compact(keeper)
            return tally

        if not dry_run:
            self._ledger.admit_upkeep()
            await self._vault.soundness.require_for_collecting()
        self._vault.roots.drop_closed_files()
        await self._store_all()
        with self._ledger.space.borrowing():
            tally = await self.run(work, progress)
        if not dry_run:
            tally.log_in_use = not await self._vault.commits.empty_log()
            if not tally.damaged_chunks:
                self._ledger.faults.pop(FINDING, None)
        return tally

    async def _store_all(self) -> None:
        """Upkeep leaves alone the packs that are still being written."""
        vault = self._vault
        try:
            await vault.saves.seal_closed()
        except Exception as error:
            if as_fault(error).errno != errno.ENOSPC:  # A full disk is when upkeep matters most.
                raise
        began = time.time_ns()
        await vault.commits.store_packs()
        self._uploads_since = began

    async def repair(self, packs: Collection[PackId]) -> int:
        """Scrub these packs now. Returns how many chunks of the vault are then in quarantine."""

        def work(keeper: Keeper) -> int:
            for pack in garbage.pack_uses(keeper.rows, packs):
                scrubber.scrub(keeper, pack, time.time_ns())
            return quarantine.count(keeper.rows)

        self._ledger.admit_upkeep()
        if set(chunks.packs_in_state(self._ledger.rows, PackState.WRITING)).intersection(packs):
            await self._store_all()
        await self._vault.commits.commit()
        return await self.run(work)

    def suspect(self, copies: list[Location]) -> None:
        """A read found these damaged. From now on, whoever writes their bytes stores them again."""
        ledger = self._ledger
        if ledger.refusal or all(quarantine.holds(ledger.rows, copy) for copy in copies):
            return
        with ledger.background(_QUARANTINING):
            ledger.run(quarantine.add, copies)
        for pack in {copy.pack for copy in copies} - self._suspects:
            self._suspects.add(pack)
            self._nursery.start_soon(self._repair_behind, pack)

    async def _repair_behind(self, pack: PackId) -> None:
        await insist(self._ledger, f"Repairing pack {pack.hex()}", lambda: self.repair([pack]))
        self._ledger.faults.pop(_QUARANTINING, None)  # The repair has done that too.
        self._suspects.remove(pack)


def _compact(keeper: Keeper) -> None:
    keeper.commit(compacting.rewrite_spool_rows)
    for _ in range(compacting.vacuum_steps(keeper.rows)):
        keeper.commit(compacting.vacuum_step)
