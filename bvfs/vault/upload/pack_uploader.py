"""Finishing closed packs, and moving them from the outbox into the store, several at a time."""

import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

import trio

from bvfs.catalog.tables import chunks, garbage, quarantine
from bvfs.content.packs import Packs
from bvfs.model.errors import Damaged, Shortage
from bvfs.model.ids import PackId
from bvfs.model.limits import MIB
from bvfs.model.records import Location, PackState
from bvfs.stores.protocol import StoreError
from bvfs.stores.retrying import probe
from bvfs.upkeep import check
from bvfs.vault.health import Work
from bvfs.vault.ledger import Ledger
from bvfs.vault.upload.store_connection import StoreConnection, Transfer

log = logging.getLogger(__name__)
_RETRY_SECONDS = 2
_AT_ONCE = 4
BACKLOG_BYTES = 512 * MIB


class PackUploader:
    def __init__(
        self,
        ledger: Ledger,
        packs: Packs,
        link: StoreConnection,
        nursery: trio.Nursery,
        confirm_owner: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint,
    ) -> None:
        self._ledger, self._packs, self._link, self._nursery = ledger, packs, link, nursery
        self._queue: dict[PackId, int] = {}
        self.pending_bytes = 0
        self._confirm_owner = confirm_owner
        self._under_way: dict[PackId, Transfer[None]] = {}
        self._turns = trio.Semaphore(_AT_ONCE)
        self._reserve = trio.Lock()
        self._work = trio.Event()
        unshipped = chunks.packs_in_state(ledger.rows, PackState.WRITING)
        # No commit names any other pack that a crash left here.
        strays = set(os.listdir(packs.outbox)) - {pack.hex() for pack in unshipped}
        for name in strays if ledger.catalog.has_checksums else ():
            os.unlink(packs.outbox / name)
        self.add(unshipped)

    def add(self, packs: list[PackId]) -> None:
        """Queue packs whose chunk rows are all durable."""
        for pack, size in [(pack, self._packs.size_in_outbox(pack)) for pack in packs]:
            self._queue[pack] = size
            self.pending_bytes += size
            self._work.set()
            if not self._link.fault:
                self._start(pack)

    @property
    def waiting(self) -> set[PackId]:
        return set(self._queue)

    async def run(self) -> None:
        if self._link.is_remote:
            longest = await trio.to_thread.run_sync(
                self._ledger.space.of_store.longest_pack, abandon_on_cancel=True
            )
            self._ledger.space.longest_pack = min(self._ledger.space.longest_pack, longest)
        while True:
            await self._work.wait()
            self._work = trio.Event()
            with self._ledger.health.background(Work.STORING_PACK):
                await self.drain()
            if Work.STORING_PACK in self._ledger.health.faults:
                self._ledger.pace.slowed = False  # Offline, only the disk bounds the queue.
                await trio.sleep(_RETRY_SECONDS)
                self._work.set()

    async def drain(self) -> None:
        """Store every pack that is queued so far. Raises if one fails, or the store is offline."""
        if self._queue:
            await self._link.require()
        transfers = [self._start(pack) for pack in self._queue]
        for transfer in transfers:
            with Shortage():  # A later one may be small enough.
                await self._link.outcome(transfer)
        for transfer in transfers:
            await self._link.outcome(transfer)
        self._ledger.health.clear(Work.STORING_PACK)

    def _start(self, pack: PackId) -> Transfer[None]:
        if not self._under_way:
            self._ledger.pace.restart()
        if pack not in self._under_way:
            self._under_way[pack] = Transfer(self._nursery, partial(self._ship_in_turn, pack))
        self._set_pace()
        return self._under_way[pack]

    async def _ship_in_turn(self, pack: PackId) -> None:
        try:
            async with self._turns:
                self._link.raise_if_offline()
                self._ledger.pace.count(self._queue[pack])
                await self._ship(pack)
            self.pending_bytes -= self._queue.pop(pack)
        finally:
            del self._under_way[pack]
            self._set_pace()

    async def _ship(self, pack: PackId) -> None:
        ledger = self._ledger
        bad = await self._bad_older_copies(pack) if self._link.is_remote else []
        if not (locations := chunks.in_pack(ledger.rows, pack)):
            (self._packs.outbox / pack.hex()).unlink(missing_ok=True)
            return ledger.run(chunks.forget_standby_pack, pack)
        await self._confirm_owner()  # A displaced vault keeps its work.
        try:
            async with self._room_for_a_copy(pack):
                size = await self._link.call(partial(self._send, pack, locations))
        except Damaged as error:
            # No later try can find it, and all later work would wait for it.
            log.error("%s", error)
            ledger.health.faults[Work.FINDING_PACK], size = error, 0
            ledger.run(quarantine.add, locations)
        ledger.run(chunks.mark_stored, pack, size, _end_of(locations))
        if replaced := [old for old in bad if size and self._holds(pack, old)]:
            ledger.run(garbage.drop_copies, replaced)

    def _holds(self, pack: PackId, old: Location) -> bool:
        return any(copy.pack == pack for copy in chunks.locate(self._ledger.rows, old.chunk))

    async def _bad_older_copies(self, pack: PackId) -> list[Location]:
        """Chunks that the store proves to have need no upload, and leave the pack."""
        if not (older := chunks.older_copies(self._ledger.rows, pack)):
            return []
        bad = await self._link.call(partial(self._unsound, older))
        bad.update(copy for copy in older if copy.kept)
        sound = [copy.chunk for copy in older if copy not in bad]
        self._ledger.run(chunks.dismiss_standby, pack, sound)
        return list(bad)

    def _unsound(self, copies: list[Location]) -> set[Location]:
        """A bad sector or an archived pack must not hold up bytes that could take its place."""
        try:
            return check.unsound(self._packs, copies)
        except StoreError:
            probe(self._packs.store)
            return set(copies)

    @asynccontextmanager
    async def _room_for_a_copy(self, pack: PackId) -> AsyncIterator[None]:
        """Where the store shares a short disk with the vault, packs take turns in the reserve."""
        space = self._ledger.space
        if not space.copies_packs or space.has_idle(_AT_ONCE * self._queue[pack]):
            yield
            return
        async with self._reserve:
            with space.borrowing():
                yield

    def _send(self, pack: PackId, locations: list[Location]) -> int:
        size = min(_end_of(locations), self._packs.size_in_outbox(pack))
        with self._ledger.space.of_store.claiming(size):
            return self._packs.ship(pack, locations)

    def _set_pace(self) -> None:
        moving = bool(self._under_way) and self._link.is_remote and not self._link.fault
        self._ledger.pace.slowed = moving and self.pending_bytes > BACKLOG_BYTES


def _end_of(locations: list[Location]) -> int:
    return max(copy.offset + copy.length for copy in locations)
