"""An open vault: its parts put together, for every front end."""

import errno
import math
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager
from typing import Any

import trio

from bvfs.catalog.sqlite.connection import Catalog
from bvfs.catalog.tables.clock_setbacks import own_time
from bvfs.content.chunker import CHUNKERS, Chunker
from bvfs.folder import lost_work
from bvfs.folder.ballast import Ballast
from bvfs.folder.layout import NotWritable, VaultFolder
from bvfs.folder.storage import open_packs
from bvfs.folder.verification import Soundness, open_catalog
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.units import format_time
from bvfs.namespace.config import added
from bvfs.stores.protocol import StoreError, StoreUnavailable
from bvfs.vault.command_ops import Batches
from bvfs.vault.disk_space import Space
from bvfs.vault.gc_roots import Roots
from bvfs.vault.health import Work, as_fault
from bvfs.vault.history_reader import Hindsight
from bvfs.vault.kernel_cache import KernelCache
from bvfs.vault.ledger import Ledger
from bvfs.vault.maintenance.backup import Backup
from bvfs.vault.maintenance.indexing import Indexing
from bvfs.vault.maintenance.upkeep_runner import Upkeep
from bvfs.vault.path_states import PathStates, pending_paths
from bvfs.vault.read.pins import Pins
from bvfs.vault.read.remote_reader import RemoteReading, open_reading
from bvfs.vault.retry import keep_running
from bvfs.vault.tasks import owning_nursery
from bvfs.vault.tree_ops import Names
from bvfs.vault.upload.pack_uploader import Shipping
from bvfs.vault.upload.store_connection import Link
from bvfs.vault.write.commit_loop import Commits
from bvfs.vault.write.drafts import Draft
from bvfs.vault.write.files import Files
from bvfs.vault.write.intake import Intake
from bvfs.vault.write.saves import Saves
from bvfs.vault.write.sealing import Sealing
from bvfs.vault.write.spools import Spools

_FIRST_ANSWER_SECONDS = 6  # The first request also starts the SDK, and finds credentials.


class Unsent(BvfsError):
    def __init__(self, fault: BvfsError) -> None:
        next_step = "The work is safe in the vault, and the next mount or `bvfs sync` sends it"
        super().__init__(fault.errno, fault.cause, next_step)


class Vault:
    backup: Backup | None = None  # A replica has none: its server keeps the catalog.

    def __init__(self, folder: VaultFolder, catalog: Catalog, nursery: trio.Nursery) -> None:
        self.folder, self.rows, self.nursery = folder, catalog.tx, nursery
        self.packs = packs = open_packs(folder)
        chunker = CHUNKERS[folder.settings().chunking]
        self._described = folder.settings().for_status()
        self.link = Link(packs, nursery)
        self.ledger = ledger = Ledger(catalog, Space(folder, catalog))
        self.health = ledger.health
        self.soundness = Soundness(folder, catalog)
        self._open_content(chunker)
        reading, intake, self.reader = self.reading, self.intake, self.reading.reader
        self.pins: Pins | None = None
        if isinstance(reading, RemoteReading):
            ledger.space.give_back = reading.packs.cache.give_back
            self.pins = Pins(ledger, reading, folder.pins)
            self.run_behind(Work.PIN_LOOP, self.pins.run)
        self.sealing = sealing = Sealing(ledger, intake, reading)
        self.spools = spools = Spools(ledger, sealing, folder.spools)
        self.saves = saves = Saves(ledger, spools, nursery)
        self.commits = commits = Commits(ledger, spools, saves, intake, self.shipping)
        self.kernel = KernelCache(ledger, nursery)
        self.files = Files(ledger, spools, saves, sealing, reading, commits, self.kernel, nursery)
        self.names = Names(ledger, spools, saves)
        self.hindsight = Hindsight(folder, catalog, saves, commits)
        self.roots = Roots(ledger, spools, self.files, reading)
        self.batches = Batches(ledger, spools, saves, self.roots, self.soundness, self.kernel)
        self._open_upkeep()
        if folder.is_stand_in():
            ledger.health.refusal = NotWritable(folder)
            if self.backup:
                self.backup.refusal = ledger.health.refusal
        self.top = ROOT  # The folder that a mount shows.
        # Told which nodes others now stand for, so that inode numbers can follow.
        self.on_moved: Callable[[dict[NodeId, NodeId]], None] = lambda _moved: None
        self.indexing = Indexing(folder, self.reader)
        self.appending = trio.Lock()  # Two commands must not both write at the same end.
        self.configuring = trio.Lock()  # Nor both start from the same settings.
        self.finished = trio.Event()
        self.dismissed = trio.Event()  # `bvfs umount` has taken the mount away.
        self.unfinished: BvfsError | None = None
        # How long `finish` waits for the store. With None, for as long as it answers.
        self.patience: float | None = None

    def _open_content(self, chunker: Chunker) -> None:
        self.reading = open_reading(self.rows, self.packs, chunker, self.link, self.nursery)
        self.intake = Intake(self.ledger, self.packs, self.reading.reader, chunker)
        self.shipping = Shipping(self.ledger, self.packs, self.link, self.nursery)

    def _open_upkeep(self) -> None:
        backup = Backup(
            self.folder,
            self.ledger,
            self.commits,
            self.packs,
            self.link,
            self.shipping.store_space,
            self.nursery,
            self.soundness,
        )
        self.commits.back_up, self.shipping.confirm_owner = backup.catch_up, backup.confirm_owner
        self.backup, self.upkeep = backup, Upkeep(self)
        self.reader.on_damage = self.upkeep.suspect

    def start(self) -> None:
        self.run_behind(Work.COMMIT_LOOP, self.commits.run)
        if not self.folder.is_stand_in():
            self._start_sending()

    def _start_sending(self) -> None:
        assert self.backup
        self.run_behind(Work.UPLOAD_LOOP, self.shipping.run)
        self.run_behind(Work.BACKUP_LOOP, self.backup.run)

    def run_behind(self, work: Work, loop: Callable[[], Awaitable[object]]) -> None:
        self.nursery.start_soon(keep_running, self.health, work, loop)

    async def require_usable(self) -> None:
        """Raise if the store refuses this vault. One that is offline or slow passes."""
        answers = await self.link.require_usable(_FIRST_ANSWER_SECONDS)
        if answers and self.backup and not self.folder.is_stand_in():
            await self.backup.require_own_store()

    async def settle(self, *, open_files: bool) -> int:
        """What a command calls first. Returns a committed seq with every closed file, or all."""
        return await self.commits.settle(open_files=open_files)

    async def sync(self, timeout: float | None) -> int:
        """Return once all earlier work is durable in the store, outlasting any outage."""
        deadline = trio.current_time() + (math.inf if timeout is None else timeout)
        await self._keep_pinned()
        while True:
            try:
                return await self.commits.sync(max(deadline - trio.current_time(), 0))
            except StoreUnavailable as error:
                await self.link.outlast(error, deadline)

    async def finish(self) -> None:
        """Seal and store all. A front end calls this when it has no more requests."""
        try:
            if not self.folder.is_stand_in():
                await self.commits.finish(self._last_sync)
        except Exception as error:
            self.unfinished = fault = as_fault(error)
            if isinstance(fault, StoreError) or fault.errno == errno.ETIMEDOUT:
                self.unfinished = Unsent(fault)
                raise self.unfinished from error
            raise
        finally:
            self.finished.set()

    async def _last_sync(self) -> int:
        if self.patience is not None:
            return await self.sync(self.patience)
        await self._keep_pinned()
        return await self.commits.sync()

    async def _keep_pinned(self) -> None:
        if self.pins:
            await self.commits.settle(open_files=True)
            await self.pins.keep_new()

    def drop_caches(self) -> None:
        self.reading.drop_caches()
        self.rows.trim(0)
        self.ledger.catalog.drop_cache()

    def draft(self) -> Draft:
        return Draft(self.ledger, self.intake, self.sealing)

    async def configure(self, name: str, value: Any, add: bool) -> None:
        """With `add`, the value is patterns that join those of scratch."""
        async with self.configuring:
            if add:
                value = added(self.folder.settings().scratch, value)
            await trio.to_thread.run_sync(self.folder.change_setting, name, value)
        if self.backup and not self.backup.refusal:
            self.backup.want_checkpoint()  # No change of the tree need ever follow.

    def quota(self) -> tuple[int, int] | None:
        """Its size, and its use once the work that waits here is sent. Only a tenant has one."""
        return None

    def status(self) -> dict[str, Any]:
        unsealed = sum(spool.extents.covered for spool in self.spools.named())
        error = self.soundness.damage or self.health.last_error() or self.link.fault
        error = error or lost_work.unsettled(self.folder)
        return {
            "pid": os.getpid(),
            "online": self.link.fault is None,
            "pending_bytes": unsealed + self.intake.pending_bytes + self.shipping.pending_bytes,
            "pending_changes": self.rows.head() - self.stored_seq,
            "read_only": self.health.refusal is not None,
            "conflicts": 0,
            "last_error": str(error) if error else None,
            **self._described,
            "last_stored": self._last_stored(),
        }

    def _last_stored(self) -> str | None:
        """When the store last took work, but no later than the oldest work that it lacks."""
        seq, taken = self._stored_without_gap()
        if not seq:
            return None
        times = [taken or self.rows.change(seq).time, time.time_ns()]
        if seq < self.rows.head():  # A rebase gives a pending change a later time than its own.
            times.append(own_time(self.rows, seq + 1))
        offset = time.time_ns() - time.monotonic_ns()
        # A spool that a crash left is older than its `began`.
        times += (min(spool.began + offset, spool.time) for spool in self.spools.named())
        return format_time(min(times), exact=True)

    def _stored_without_gap(self) -> tuple[int, int]:
        """The seq up to which the store has every change, and when it last took one, or 0."""
        assert self.backup
        return self.stored_seq, self.backup.ownership.standing.time

    @property
    def stored_seq(self) -> int:
        assert self.backup
        return self.backup.seq

    def path_states(self) -> Iterator[PathStates]:
        """The paths that `status --list` names. A later state of a path replaces an earlier one."""
        unsealed = [spool.node for spool in self.spools.named()]
        return pending_paths(self.rows, unsealed, self.stored_seq)

    def close_files(self) -> None:
        self.intake.close()
        self.hindsight.close()
        for spool in self.spools.by_node.values():
            if spool.file:
                spool.file.close()


@asynccontextmanager
async def open_vault(folder: VaultFolder) -> AsyncIterator[Vault]:
    """The caller holds the folder. Leaving without an error seals and stores all, or raises."""
    settings, kind = folder.settings(), Vault
    if settings.is_replica:
        from bvfs.replica.replica import Replica  # Only a replica pays for httpx.

        kind = Replica
    Ballast(folder.ballast).free_up()
    with ExitStack() as stack:
        catalog = open_catalog(folder)
        stack.callback(catalog.close)
        async with owning_nursery() as nursery:
            vault = kind(folder, catalog, nursery)
            stack.callback(vault.close_files)
            vault.start()
            try:
                yield vault
                if not vault.finished.is_set():
                    await vault.finish()
            finally:
                nursery.cancel_scope.cancel()
