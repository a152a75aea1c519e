"""Running upkeep beside the vault's other work, one piece at a time: when asked, and once a day."""

import math
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import partial
from typing import TypeVar, TypeVarTuple

import trio
from trio import from_thread

from bvfs.catalog.rows import Rows
from bvfs.catalog.sqlite import sizes
from bvfs.catalog.sqlite.connection import CatalogReader, explaining
from bvfs.catalog.tables import chunks, counters, garbage, quarantine
from bvfs.catalog.transaction import Transaction
from bvfs.content import remnants
from bvfs.folder import holds
from bvfs.folder.settings import VaultSettings
from bvfs.model import activities, clock
from bvfs.model.errors import Shortage
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.limits import GIB, MIB
from bvfs.model.operations import DropSnapshot, Operation
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import Location, PackState
from bvfs.model.units import DAY
from bvfs.namespace.plans.pruning import Policy
from bvfs.upkeep import collector, retention, scrubber
from bvfs.upkeep.collector import GcReport
from bvfs.upkeep.keeper import Keeper, Use
from bvfs.vault.health import PackRepair, Work, insist
from bvfs.vault.maintenance.backup import Backup
from bvfs.vault.parts import Parts

T = TypeVar("T")
_MOST_PASSES = 8
Args = TypeVarTuple("Args")
_FIRST_LOOK_SECONDS = 60
_LOOK_SECONDS = 3600
_SCRUB_BYTES_A_SECOND = 8 * MIB
_SCRUB_SECONDS = 12 * 3600
_BUCKET_SCRUB_BYTES = GIB  # A day. Providers charge for what is read.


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
            with nullcontext() if dry_run else self._ledger.space.of_store.borrowing():
                tally = collector.collect(keeper, grace, dry_run=dry_run)
            if not dry_run:
                for step in sizes.compaction(keeper.rows):
                    keeper.commit(step)
            tally.low_on_space = self._ledger.space.of_store.is_short()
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


class VaultKeeper:
    """The vault as upkeep sees it, from a thread. Each change is a short turn on the loop."""

    def __init__(
        self,
        parts: Parts,
        backup: Backup,
        rows: Rows,
        uploads_since: int,
        unsent: Collection[PackId],
        progress: Progress,
    ) -> None:
        self.rows, self.packs, self.uploads_since = rows, parts.packs, uploads_since
        self.unsent, self._backup = unsent, backup
        self._parts, self._ledger, self._progress = parts, parts.ledger, progress

    def room(self, wanted: int, *, urgent: bool) -> int:
        here = from_thread.run_sync(
            partial(self._ledger.space.for_rewriting, wanted, urgent=urgent)
        )
        return min(here, self._ledger.space.of_store.for_rewriting(urgent=urgent))

    def commit(self, step: Callable[[Transaction, *Args], object], *args: *Args) -> None:
        from_thread.run(self._commit, lambda tx: step(tx, *args))

    async def _commit(self, step: Callable[[Transaction], object]) -> None:
        self._ledger.admit_upkeep()
        self._ledger.run(step)
        await self._parts.commits.commit()

    @contextmanager
    def marking(self, *, urgent: bool) -> Iterator[Iterable[Use]]:
        lock = self._parts.roots.erasing
        from_thread.run(lock.acquire)
        try:
            yield from_thread.run(self._begin_marking)
        finally:
            from_thread.run_sync(lock.release)

    async def _begin_marking(self) -> Iterable[Use]:
        parts = self._parts
        self._ledger.newly_used = set()
        # This waits for a take that looked for its chunks earlier, and has yet to hand them over.
        await parts.intake.retire(everything=False)
        uses = parts.roots.uses()
        await parts.commits.commit()
        return uses

    def newly_used(self) -> Iterable[bytes]:
        def swap() -> set[bytes]:
            used, self._ledger.newly_used = self._ledger.newly_used, set()
            return used or set()

        self.check_in()
        return from_thread.run_sync(swap)

    def commit_unused(
        self, step: Callable[[Transaction, list[bytes]], object], names: list[bytes]
    ) -> None:
        async def commit() -> None:
            rest = names
            while rest:  # A row may change a page of its own, and a full disk has room for few.
                most, used = 4 * self._ledger.space.most_steps, self._ledger.newly_used or ()
                unused, rest = [name for name in rest[:most] if name not in used], rest[most:]
                await self._commit(partial(_run_on, step, unused))

        from_thread.run(commit)

    def spared(self, unnamed: Collection[PackId]) -> Collection[PackId]:
        return ()

    def release_packs(self) -> None:
        async def checkpoint() -> None:
            async with self._parts.roots.erasing:  # Each erasure would make it start again.
                await self._backup.checkpoint()

        from_thread.run(checkpoint)

    def confirm_owner(self) -> None:
        from_thread.run(self._backup.confirm_owner)

    def remembered(self, chunk: ChunkId) -> bytes | None:
        data = from_thread.run_sync(lambda: self._parts.reader.cache.get(chunk))
        return None if data is None else remnants.owned(data)

    def check_in(self, done: int = 0) -> None:
        from_thread.check_cancelled()
        self._progress.advance(done)


def _run_on(
    step: Callable[[Transaction, list[bytes]], object], names: list[bytes], tx: Transaction
) -> None:
    step(tx, names)


async def keep_schedule(parts: Parts, tend: Callable[[], Awaitable[None]]) -> None:

    async def look() -> None:
        for name in holds.abandoned(parts.folder, parts.ledger.rows):
            drop = DropSnapshot(time.time_ns(), name)
            await parts.commands.apply([drop], activities.own("bvfs prune"))
            await parts.commits.commit()
        await tend()

    await trio.sleep(_FIRST_LOOK_SECONDS)
    while True:
        await insist(parts.ledger.health, Work.DAILY_UPKEEP, look)
        await trio.sleep(_LOOK_SECONDS)


async def tend_if_due(parts: Parts, upkeep: UpkeepRunner) -> None:
    """A jump of the clock may bring it on early, but makes nothing older."""
    now, rows = clock.read().time, parts.ledger.rows
    last = counters.value(rows, counters.TENDED) or rows.change(1).time
    if abs(now - last) < DAY:  # A clock that once ran far ahead must not end all upkeep.
        return
    settings = parts.folder.settings()
    await parts.commits.settle(open_files=False)
    erased = await upkeep.run(partial(_prune, parts, settings))
    if erased or settings.retention or garbage.anything_waits(rows):
        await upkeep.collect(retention.GRACE)
    parts.ledger.run(counters.put, counters.TENDED, now)
    with trio.move_on_after(_SCRUB_SECONDS):
        await _scrub(parts, upkeep, now)


def _prune(parts: Parts, settings: VaultSettings, keeper: Keeper) -> bool:
    reading, erase, commit = pruning_steps(parts, keeper)
    return retention.prune(keeper, settings.of_tree(), reading, erase, commit=commit)


def pruning_steps(
    parts: Parts, keeper: Keeper
) -> tuple[
    Callable[[], AbstractContextManager[Rows]],
    Callable[[Operation, Policy], None],
    Callable[[], None],
]:
    """How `retention` reads, erases and commits in a vault, from upkeep's thread."""
    by = activities.own("bvfs prune")

    def commit() -> None:
        trio.from_thread.run(parts.commits.commit)

    @contextmanager
    def reading() -> Iterator[Rows]:
        yield keeper.rows
        commit()

    def erase(operation: Operation, _: Policy) -> None:
        trio.from_thread.run(parts.commands.apply, [operation], by)

    return reading, erase, commit


async def _scrub(parts: Parts, upkeep: UpkeepRunner, now: int) -> None:
    allowance = math.inf if parts.packs.store.abilities.local else _BUCKET_SCRUB_BYTES
    for pack in await upkeep.run(lambda keeper: scrubber.due(keeper.rows, now)):
        # The day counts as tended by now, so no other attempt would come back to this pack.
        await insist(parts.ledger.health, Work.SCRUBBING, partial(upkeep.repair, [pack.id]))
        if (allowance := allowance - pack.size) <= 0:
            return
        await trio.sleep(pack.size / _SCRUB_BYTES_A_SECOND)
