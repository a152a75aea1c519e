"""Keeping the store's copy of the catalog current, for as long as the store is this vault's."""

import errno
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, nullcontext, suppress
from functools import partial
from typing import Any, TypeVar

import trio

from bvfs.catalog.rows import Database, Row, Rows
from bvfs.catalog.sqlite.connection import CatalogReader
from bvfs.catalog.tables import counters
from bvfs.folder import passphrase
from bvfs.folder.ownership_file import OnlyACopy, ownership_of, save_standing
from bvfs.folder.settings import NO_EPOCH
from bvfs.model.errors import BvfsError
from bvfs.stores.protocol import StoreError, StoreRefused
from bvfs.upkeep.backup.archive import Archive, StoreTaken
from bvfs.upkeep.backup.ownership import CLONED, Displaced, LastBackup
from bvfs.upkeep.backup.writing import CommitEnd, back_up, capture, owes_checkpoint
from bvfs.vault.health import Work, as_fault
from bvfs.vault.parts import Parts
from bvfs.vault.upload.store_connection import PATIENCE_SECONDS, StoreConnection, Transfer

T = TypeVar("T")

REMOTE_SECONDS, EMBEDDED_SECONDS = 30, 180
RETRY_SECONDS = 2


class Backup:
    def __init__(self, parts: Parts, link: StoreConnection, refusal: BvfsError | None) -> None:
        folder, ledger, packs = parts.folder, parts.ledger, parts.packs
        self._folder, self._ledger, self._commits = folder, ledger, parts.commits
        self._link, self._nursery, self._soundness = link, parts.nursery, parts.soundness
        self.ownership = ownership_of(folder, Archive(packs.store, packs.coding), self._save)
        self.refusal: BvfsError | None = None  # Why this vault may not change its store.
        self._round: Transfer[None] | None = None
        self._looked = trio.Event()
        self._held_since = time.time_ns()
        standing = self.ownership.standing
        if standing.seq > ledger.rows.head():  # The catalog alone was put back.
            standing = standing._replace(seq=ledger.rows.head(), displaced=CLONED)
            self.ownership.standing = standing
            save_standing(folder, standing)
        self._is_copy = standing.epoch == NO_EPOCH
        if self._is_copy:
            self.refusal = ledger.health.refusal = OnlyACopy()
        elif standing.displaced:
            self._step_down(Displaced(standing.displaced))
        self.refusal = refusal or self.refusal

    @property
    def seq(self) -> int:
        """The latest change that the store alone can bring back."""
        return self._ledger.rows.head() if self._is_copy else self.ownership.standing.seq

    @property
    def obstacle(self) -> BvfsError | None:
        """What keeps work from the store until someone steps in."""
        fault = self._ledger.health.faults.get(Work.BACKING_UP)
        return self.refusal or (fault if isinstance(fault, StoreRefused) else None)

    async def run(self) -> None:
        """An idle vault makes no requests."""
        health = self._ledger.health
        usual = REMOTE_SECONDS if self._link.is_remote else EMBEDDED_SECONDS
        # What an earlier mount left has waited long enough.
        pause = RETRY_SECONDS if self._is_behind() else usual
        if not self.refusal:
            with health.background(Work.BACKING_UP):
                await self.confirm_owner()
        self._looked.set()
        while not self.refusal:
            if Work.BACKING_UP in health.faults or self._is_behind():
                await trio.sleep(RETRY_SECONDS if Work.BACKING_UP in health.faults else pause)
                with health.background(Work.BACKING_UP):
                    behind = self._lacks(*self._present())
                    await (self.catch_up() if behind else self.confirm_owner())
            else:
                await self._commits.next_commit()
            pause = usual

    async def require_own_store(self) -> None:
        """Raise if the store holds another vault. One that is offline or slow passes."""
        if not self._link.fault:
            with trio.move_on_after(PATIENCE_SECONDS):
                await self._looked.wait()
        if isinstance(self.refusal, StoreTaken):
            raise self.refusal

    async def confirm_owner(self) -> None:
        """Ask the store, and raise unless this vault may change it."""
        await self._in_thread(self.ownership.confirm)

    async def change_key(self, wrapped: str) -> None:
        """On return, neither the store nor the vault's folder has the key as it was wrapped."""

        def change() -> None:
            with self._ledger.space.of_store.borrowing():
                passphrase.change_key(self._folder, self.ownership, wrapped, self._held_since)

        try:
            await self.confirm_owner()
        except BvfsError as error:
            cause = f"The passphrase is unchanged. {error.cause}"
            raise BvfsError(error.errno, cause, error.next_step) from error
        self.want_checkpoint()  # After a crash, it gives the store the vault's passphrase again.
        await self._commits.commit()
        try:
            with self._ledger.space.borrowing():
                await self._in_thread(change)
        except (BvfsError, OSError) as error:
            cause = f"The change of passphrase did not finish. {as_fault(error).cause}"
            next_step = "Run the command again, and keep both passphrases until it succeeds"
            raise BvfsError(error.errno or errno.EIO, cause, next_step) from error
        finally:
            self.want_checkpoint()  # The first may have been made meanwhile.
        with suppress(StoreError):  # It shuts out clones, which have the old key. It stays owed.
            await self.catch_up()

    async def checkpoint(self) -> None:
        """Return once the store has a checkpoint of the present, and nothing older."""
        self.want_checkpoint()
        await self.catch_up()

    def want_checkpoint(self) -> None:
        self._raise_if_refused()
        self._ledger.run(counters.note_erasure)

    async def catch_up(self) -> None:
        """Return once the store has every change so far. Raises if it is offline.

        Callers that wait together share the work, which goes on if they are cancelled.
        """
        wanted = self._present()
        while self._lacks(*wanted):
            self._raise_if_refused()
            if self._round is None or self._round.done.is_set():
                self._round = Transfer(self._nursery, self._send)
            await self._link.outcome(self._round)

    def _is_behind(self) -> bool:
        """Also if the catalog cannot say: the attempt to catch up then tells of the fault."""
        try:
            return self._lacks(*self._present())
        except Exception:
            return True

    def _present(self) -> tuple[int, int]:
        rows = self._ledger.rows
        return rows.head(), counters.value(rows, counters.ERASURES)

    def _lacks(self, seq: int, erasures: int) -> bool:
        standing = self.ownership.standing
        owed = owes_checkpoint(standing, max(erasures, standing.erasures))
        return not self._is_copy and (standing.seq < seq or owed)

    async def _send(self) -> None:
        await self._link.require()
        with closing(CatalogReader(self._folder.catalog)) as committed:
            await self._commits.commit()
            # With no await between, no later commit shows.
            moment = capture(committed, self._folder.settings().config())
            if moment.unstored:
                await self._commits.store_packs()
            rows = Rows(_OnTheLoop(committed.database))
            with self._ledger.space.borrowing() if self._ledger.space.has_backup else nullcontext():
                done = await self._in_thread(partial(self._back_up, rows, moment))
        if done:
            self._ledger.health.clear(Work.BACKING_UP)
        else:
            await trio.sleep(RETRY_SECONDS / 10)

    def _back_up(self, rows: Rows, moment: CommitEnd) -> bool:
        with self._ledger.space.of_store.borrowing():
            return back_up(self.ownership, rows, moment, self._soundness.verify)

    async def _in_thread(self, work: Callable[[], T]) -> T:
        self._raise_if_refused()
        await self._link.require()
        try:
            return await self._link.call(work)
        except (Displaced, StoreTaken) as error:
            self._step_down(error)
            raise

    def _step_down(self, error: BvfsError) -> None:
        self.refusal = self._ledger.health.faults[Work.OWNING_STORE] = error
        self._ledger.health.refusal = BvfsError(errno.EROFS, error.cause, error.next_step)

    def _raise_if_refused(self) -> None:
        if self.refusal:
            raise self.refusal.with_traceback(None)

    def _save(self, standing: LastBackup) -> None:
        trio.from_thread.check_cancelled()  # Another process may hold the folder by now.
        save_standing(self._folder, standing)


class _OnTheLoop:
    """Lets a thread read whole pages. Beside a busy loop, it would wait for the GIL at each row."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def execute(self, statements: str, bindings: Sequence[Any] = (), /) -> list[Row]:
        trio.from_thread.check_cancelled()
        return trio.from_thread.run_sync(lambda: list(self._database.execute(statements, bindings)))

    def executemany(self, statements: str, rows: Iterable[Sequence[Any]], /) -> None:
        trio.from_thread.run_sync(self._database.executemany, statements, rows)
