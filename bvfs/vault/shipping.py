"""Finishing closed packs, and moving them from the outbox into the store."""

import os

import trio

from bvfs.catalog import chunks
from bvfs.content.packs import Packs
from bvfs.model.ids import PackId
from bvfs.model.records import PackState
from bvfs.vault.ledger import Ledger

_WORK = "Storing a pack"
_RETRY_SECONDS = 2


class Shipping:
    def __init__(self, ledger: Ledger, packs: Packs) -> None:
        self._ledger, self._packs = ledger, packs
        self._queue: dict[PackId, int] = {}
        self._lock = trio.Lock()
        self._work = trio.Event()
        unshipped = chunks.packs_in_state(ledger.rows, PackState.WRITING)
        # No commit names any other pack that a crash left here.
        for name in set(os.listdir(packs.outbox)) - {pack.hex() for pack in unshipped}:
            os.unlink(packs.outbox / name)
        self.add(unshipped)

    @property
    def pending_bytes(self) -> int:
        return sum(self._queue.values())

    def add(self, packs: list[PackId]) -> None:
        """Queue packs whose chunk rows are all durable."""
        for pack in packs:
            self._queue[pack] = self._packs.size_in_outbox(pack)
            self._work.set()

    async def run(self) -> None:
        while True:
            await self._work.wait()
            self._work = trio.Event()
            with self._ledger.background(_WORK):
                await self.drain()
            if _WORK in self._ledger.faults:
                await trio.sleep(_RETRY_SECONDS)
                self._work.set()

    async def drain(self) -> None:
        """Store every pack that is queued so far, or raise."""
        for pack in list(self._queue):
            async with self._lock:
                if pack in self._queue:
                    await self._ship(pack)
                    del self._queue[pack]
        self._ledger.faults.pop(_WORK, None)

    async def _ship(self, pack: PackId) -> None:
        if locations := chunks.in_pack(self._ledger.rows, pack):
            size = await trio.to_thread.run_sync(self._packs.ship, pack, locations)
            self._ledger.run(chunks.mark_stored, pack, size)
        else:
            os.unlink(self._packs.outbox / pack.hex())
