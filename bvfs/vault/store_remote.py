"""A vault's own store, to which it uploads packs and backs up its catalog."""

import errno
from collections.abc import Collection
from functools import partial
from typing import Any

import trio

from bvfs.catalog.sqlite.connection import remove_catalog
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId, PackId
from bvfs.model.operations import Erase, Erasure, Forget
from bvfs.model.progress import Progress
from bvfs.model.records import Location
from bvfs.upkeep.collector import GcReport
from bvfs.vault.health import Work
from bvfs.vault.maintenance.backup import Backup
from bvfs.vault.maintenance.budget_keeper import BudgetKeeper
from bvfs.vault.maintenance.upkeep_runner import UpkeepRunner, keep_schedule, tend_if_due
from bvfs.vault.parts import Parts
from bvfs.vault.read.pins import Pins
from bvfs.vault.read.remote_reader import RemoteReading, open_reading
from bvfs.vault.remote import Loops, Remote
from bvfs.vault.upload.pack_uploader import PackUploader
from bvfs.vault.write.intake import Intake

_FIRST_ANSWER_SECONDS = 6  # The first request also starts the SDK, and finds credentials.
_ERASURE_STEPS = 50  # One changes as many rows as this many other operations.
_ERASING_PAUSE_SECONDS = 0.001  # Each erases many versions, and the mount's requests come first.


class StoreRemote(Remote):
    frees_chunks = True

    def _open(self, nursery: trio.Nursery) -> None:
        folder, ledger, packs = self._folder, self._ledger, self.packs
        self.reading = reading = open_reading(
            ledger.rows, packs, self._chunker, self.link, nursery, self._suspect
        )
        self.intake = Intake(ledger, packs, reading.reader, self._chunker)
        self.uploader = PackUploader(ledger, packs, self.link, nursery, self._confirm_owner)
        self.pins = (
            Pins(ledger, reading, folder.pins) if isinstance(reading, RemoteReading) else None
        )

    def attach(self, parts: Parts) -> None:
        super().attach(parts)
        self.backup = Backup(parts, self.link, self.refusal)
        self.upkeep = UpkeepRunner(parts, self.backup)
        self.budget = BudgetKeeper(parts, self.upkeep, self.link)
        self._unbudgeted_after: int | None = self._rows.head()  # None in a mount.

    def _sending_loops(self) -> Loops:
        return {Work.UPLOAD_LOOP: self.uploader.run, Work.BACKUP_LOOP: self.backup.run}

    def upkeep_loops(self) -> Loops:
        self._unbudgeted_after = None
        return {
            Work.BUDGET_LOOP: self.budget.run,
            Work.UPKEEP_LOOP: partial(
                keep_schedule, self._parts, partial(tend_if_due, self._parts, self.upkeep)
            ),
        }

    async def require_usable(self) -> None:
        answers = await self.link.require_usable(_FIRST_ANSWER_SECONDS)
        if answers and not self.refusal:
            await self.backup.require_own_store()

    def _suspect(self, copies: list[Location]) -> None:
        self.upkeep.suspect(copies)

    async def _confirm_owner(self) -> None:
        await self.backup.confirm_owner()

    async def send_changes(self) -> None:
        await self.backup.catch_up()

    async def erase(self, operation: Erasure, by: Activity) -> None:
        await trio.sleep(_ERASING_PAUSE_SECONDS)
        async with self._parts.roots.erasing:
            await self._parts.saves.turn(_ERASURE_STEPS)
            self._ledger.admit(0, erasing=True)
            if isinstance(operation, Erase):
                self._parts.roots.keep_open_files(operation)
            elif isinstance(operation, Forget):
                unused = (each for each in operation.nodes if not self._is_in_use(each[0]))
                operation = operation._replace(nodes=tuple(unused))
                remove_catalog(self._parts.folder.tallies)  # It holds paths.
            self._ledger.apply(operation, by)

    async def collect(self, grace: int, dry_run: bool, progress: Progress) -> GcReport:
        for_budget = GcReport(0, grace) if dry_run else await self._keep_budget()
        tally = await self.upkeep.collect(grace, dry_run, progress)
        tally.add_earlier(for_budget)
        return tally

    async def finish(self, patience: float | None) -> None:
        """A vault that is never mounted keeps its budget after each command that changed it."""
        if self._unbudgeted_after not in (None, self._rows.head()) and not self.link.fault:
            await self._keep_budget()
        await super().finish(patience)

    async def _keep_budget(self) -> GcReport:
        if not self._ledger.health.refusal:
            with self._ledger.health.background(Work.KEEPING_BUDGET):
                return await self.budget.keep()
        return GcReport(0, 0)

    def over_budget(self) -> str | None:
        return self.budget.obstacle

    async def repair(self, packs: Collection[PackId]) -> int:
        return await self.upkeep.repair(packs)

    @property
    def stored_seq(self) -> int:
        return self.backup.seq

    def stored_without_gap(self) -> tuple[int, int]:
        return self.stored_seq, self.backup.ownership.standing.time

    def obstacle(self) -> BvfsError | None:
        return self.backup.obstacle

    def before_edit(self, node: NodeId, by: Activity) -> None:
        """No other device can have taken the file's name."""

    def want_checkpoint(self) -> None:
        self.backup.want_checkpoint()

    async def change_key(self, old: str, new: str) -> None:
        async with self._configuring:
            if self._folder.settings().key != old:
                cause = "Another command has just changed the passphrase"
                raise BvfsError(errno.ESTALE, cause, "Run this one again")
            await self.backup.change_key(new)

    async def configure(self, name: str, value: Any, add: bool) -> None:
        await super().configure(name, value, add)
        if not self.backup.refusal:
            self.backup.want_checkpoint()  # No change of the tree need ever follow.
