"""The commit loop: bytes are synced first, then the rows that name them."""

import errno
import math
import time
from collections.abc import Awaitable, Callable

import trio

from bvfs.model.errors import BvfsError, DiskFull
from bvfs.model.ids import PackId
from bvfs.model.limits import MIB
from bvfs.model.units import MINUTE, SECOND
from bvfs.vault.health import Work, as_fault
from bvfs.vault.ledger import Ledger
from bvfs.vault.upload.pack_uploader import PackUploader
from bvfs.vault.write.intake import Intake
from bvfs.vault.write.saves import Saves
from bvfs.vault.write.spools import Spools

TICK_SECONDS = 0.8
SEAL_OPEN_FILES_AFTER = MINUTE
_QUIET = SECOND // 2
_WAL_BYTES = 16 * MIB
_WAL_COMMITS = 100
_ROWS_A_COMMIT = 500  # Until it is committed, memory holds two more copies of a spool's row.
_EMPTYING_TRIES = 30


class CommitLoop:
    def __init__(
        self,
        ledger: Ledger,
        spools: Spools,
        saves: Saves,
        intake: Intake,
        uploader: PackUploader,
        send_changes: Callable[[], Awaitable[None]],
        waits_for_store: bool,
    ) -> None:
        self._ledger, self._spools, self._saves = ledger, spools, saves
        self._intake, self._uploader, self._catalog = intake, uploader, ledger.catalog
        self.durable_seq = ledger.rows.head()
        self._send_changes = send_changes
        self._committed = trio.lowlevel.ParkingLot()
        self.waits_for_store = waits_for_store  # Remote durability.
        self._emptying_log = False
        self._lock = trio.Lock()
        self._begun = self._done = 0
        # What is owed for commits that are in the WAL. If one fails after that, the next pays.
        self._unsynced = False
        self._complete: list[PackId] = []
        self._chores: list[Callable[[], None]] = []

    async def run(self) -> None:
        """An idle vault does not tick."""
        ledger = self._ledger
        while True:
            if not self._spools.by_node and self._intake.is_idle and not self._catalog.uncommitted:
                ledger.work = trio.Event()
                if not (ledger.after_commit or ledger.health.stuck):
                    await ledger.work.wait()
            await trio.sleep(TICK_SECONDS)
            await self._tick()

    async def _tick(self) -> None:
        ledger = self._ledger
        with ledger.health.background(Work.SAVING):
            await self._saves.seal_closed()
        now = time.monotonic_ns()
        with ledger.health.background(Work.SAVING_OPEN_FILES):
            if any(now - spool.began > SEAL_OPEN_FILES_AFTER for spool in self._spools.named()):
                await self._spools.seal_all(timed=True)
        with ledger.health.background(Work.SYNCING_OPEN_FILES):
            await self._persist_paused(time.time_ns())
        with ledger.health.background(Work.COMMITTING):
            await self._intake.retire(everything=False)
            await self.commit()
        with ledger.health.background(Work.BOUNDING_CACHES):
            ledger.rows.trim()

    async def _persist_paused(self, now: int) -> None:
        """A close is not seen while a copy of the descriptor lives, so a pause counts as one."""
        rows = 0
        for spool in self._spools.named():
            if not spool.row_is_current and (spool.holds_a_save or abs(now - spool.time) > _QUIET):
                await self._spools.persist(spool)
                if (rows := rows + 1) % _ROWS_A_COMMIT == 0:
                    await self.commit()

    async def settle(self, *, open_files: bool) -> int:
        """Commit every file that is closed, or every file. Returns a seq that has them all."""
        await self._saves.seal_closed()
        if open_files:
            await self._spools.seal_all(timed=False)
            for file in self._spools.open_files.by_node.values():
                file.timed = False
        await self.commit()
        return self.durable_seq

    async def make_durable(self) -> None:
        """What `fsync` waits for."""
        await (self.sync(open_files=False) if self.waits_for_store else self.commit())

    async def sync(self, timeout: float | None = None, *, open_files: bool = True) -> int:
        """Return once all earlier work is durable in the store. Raises if it is offline."""
        seq = await self.settle(open_files=open_files)
        await self._intake.retire(everything=True)
        await self.commit()
        with trio.move_on_after(math.inf if timeout is None else timeout) as waiting:
            await self._uploader.drain()
            await self._send_changes()
        if waiting.cancelled_caught:
            cause = "The store has not taken all the work within the time-out"
            raise BvfsError(errno.ETIMEDOUT, cause, "See `bvfs status`")
        await self.commit()
        return seq

    async def store_packs(self) -> None:
        """Close the open packs, and commit once all that there are now are in the store."""
        await self._intake.retire(everything=True)
        await self.commit()
        await self._uploader.drain()
        await self.commit()

    async def next_commit(self) -> None:
        await self._committed.park()

    async def finish(self, sync: Callable[[], Awaitable[object]]) -> None:
        """The last sync. What cannot be sealed is still kept, as spool rows, if there is room."""
        try:
            await sync()
        except Exception:
            with self._ledger.health.background(Work.SYNCING_OPEN_FILES):
                for spool in self._spools.named():
                    await self._spools.persist(spool)
            await self.commit()
            raise

    async def commit(self) -> None:
        """Make every change so far durable, or raise. Callers that wait together share one."""
        ledger, wanted = self._ledger, self._begun + 1
        async with self._lock:
            if self._done >= wanted:
                return
            self._begun += 1
            if broken := ledger.health.broken:
                raise BvfsError(errno.EIO, broken.cause, broken.next_step)
            try:
                # Half a commit would leave packs and spool files with no owner.
                with trio.CancelScope(shield=True):
                    await self._commit()
            except Exception as error:
                ledger.health.stuck = as_fault(error)
                ledger.wake()
                raise
            ledger.health.stuck, self._done = None, self._begun
            ledger.health.clear(Work.COMMITTING)

    async def empty_log(self) -> bool:
        """Leave no trace of deleted rows in the WAL. False if a reader stays in the way."""
        try:
            self._emptying_log = True
            for _ in range(_EMPTYING_TRIES):
                await self.commit()
                if not self._emptying_log:
                    return True
                await trio.sleep(0.1)
            return False
        finally:
            self._emptying_log = False

    async def _commit(self) -> None:
        ledger, catalog = self._ledger, self._catalog
        await self._saves.finish_under_way()
        ledger.refers_to_chunks = False
        await self._intake.record()
        long_wal = catalog.wal_bytes > min(_WAL_BYTES, ledger.space.reserve // 4)
        # Where room is short, the WAL gives all of it back each time.
        emptying = self._emptying_log or ledger.space.is_short()
        long_wal |= self._begun % _WAL_COMMITS == 0 or emptying
        if long_wal:
            await self._checkpoint()
        if long_wal or ledger.refers_to_chunks or ledger.gate.visitors or ledger.gate.guesses:
            async with ledger.gate.shut():
                await self._intake.record()
                seq = self._write()
                if long_wal:
                    await self._checkpoint()
                    catalog.restart_wal()
                    if emptying and catalog.empty_wal():
                        self._emptying_log = False
        else:
            seq = self._write()
        if self._unsynced:
            await ledger.health.sync_disk(catalog.sync)
        self._unsynced, self.durable_seq = False, seq
        self._uploader.add(self._complete)
        self._committed.unpark_all()
        self._complete, self._chores, chores = [], [], self._chores
        for chore in chores:
            with ledger.health.background(Work.TIDYING):
                await trio.to_thread.run_sync(chore)
        with ledger.health.background(Work.HOLDING_ROOM):
            ledger.space.hold()

    def _write(self) -> int:
        """Put the open transaction in the WAL. Returns its seq."""
        ledger = self._ledger
        self._unsynced |= self._catalog.uncommitted > 0
        ledger.space.before_commit()
        try:
            self._catalog.commit()
        except DiskFull:
            if not ledger.space.drop_ballast(for_commit=True):
                raise
            self._catalog.commit()
        self._chores += ledger.after_commit
        ledger.after_commit = []
        self._complete += self._intake.pop_complete()
        return ledger.rows.head()

    async def _checkpoint(self) -> None:
        with self._ledger.health.background(Work.SHORTENING_LOG):
            try:
                await trio.to_thread.run_sync(self._catalog.checkpoint)
            except DiskFull:
                if not self._ledger.space.drop_ballast(for_commit=True):
                    raise
                await trio.to_thread.run_sync(self._catalog.checkpoint)
