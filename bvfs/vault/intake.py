"""From bytes to chunks in the open packs, each stored once."""

import os
import time
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import accumulate

import trio

from bvfs.catalog import quarantine
from bvfs.content.chunker import MIN_CHUNK, Chunker, Cut
from bvfs.content.coding import Hasher
from bvfs.content.manifest import Run
from bvfs.content.pack import PACK_CHUNKS, PackWriter
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.limits import MIB
from bvfs.model.records import Location
from bvfs.stores.disk import sync_folder
from bvfs.vault.ledger import Ledger
from bvfs.vault.tasks import owning_nursery

SMALL = MIN_CHUNK  # Up to this, storing a chunk costs less than handing it to a thread.
_PACK_BYTES = 32 * MIB
_PACK_SECONDS = 30


class _OpenPack:
    def __init__(self, writer: PackWriter, longest: int) -> None:
        self.writer, self.longest = writer, longest
        self.opened = time.monotonic()
        self.name_synced = False
        self.unsynced: list[Location] = []
        self.chunks = 0

    def room(self) -> int:
        return self.longest - self.writer.length

    def is_full(self) -> bool:
        return self.writer.length >= self.longest or self.chunks >= PACK_CHUNKS

    def is_due(self) -> bool:
        return self.is_full() or time.monotonic() >= self.opened + _PACK_SECONDS


class Intake:
    """Small chunks go into one pack from the loop, and large ones into another from threads."""

    def __init__(self, ledger: Ledger, packs: Packs, reader: Reader, chunker: Chunker) -> None:
        self._ledger, self._packs, self._reader = ledger, packs, reader
        self.coding = packs.coding
        self._chunker, self.window = chunker, chunker.window
        self._small: _OpenPack | None = None
        self._large: _OpenPack | None = None
        self._large_lock = trio.Lock()
        self._open: list[_OpenPack] = []  # Those two, and those that take no more chunks.
        self._damaged: set[ChunkId] = set()  # Chunks that are being stored again.

    @property
    def pending_bytes(self) -> int:
        return sum(pack.writer.length for pack in self._open)

    @property
    def is_idle(self) -> bool:
        return not self._open

    def take_small(self, data: bytes) -> Run:
        chunk = self.coding.digest(data)
        if not self._has(chunk):
            if self._small is None or self._small.is_full():
                self._small = self._new_pack()
            self._note(self._small, self._small.writer.append({chunk: data}))
        return Run(chunk, 0, len(data))

    async def cut(self, load: Callable[[], bytes], *, more: bool) -> Cut:
        """Cut and name what `load` gives, in a thread.

        If `more` follows, the unfinished chunk at the end is left out.
        """
        return await trio.to_thread.run_sync(self._cut, load, more)

    def _cut(self, load: Callable[[], bytes], more: bool) -> Cut:
        return [(self.coding.digest(data), data) for data in self._chunker.cut(load(), more=more)]

    async def take(
        self,
        cut: Cut,
        hasher: Hasher | None,
        meanwhile: Callable[[], Awaitable[None]] | None = None,
    ) -> list[Run]:
        """Store the chunks, and feed them to `hasher`."""
        # Marking waits for this lock, so no await may come between its release and the caller.
        async with self._large_lock, owning_nursery() as nursery:
            if meanwhile is not None:
                nursery.start_soon(meanwhile)
            if hasher is not None:
                nursery.start_soon(trio.to_thread.run_sync, _feed, hasher, cut)
            await self._store(cut)
        return [Run(chunk, 0, len(data)) for chunk, data in cut]

    async def _store(self, cut: Cut) -> None:
        new = {chunk: data for chunk, data in cut if not self._has(chunk)}
        while new:
            first = len(next(iter(new.values())))
            if self._large is None or self._large.is_due() or self._large.room() < first:
                self._large = self._new_pack()
            pack = self._large
            ends = accumulate(len(data) for data in new.values())
            fitting = max(sum(end <= pack.room() for end in ends), 1)
            some = {chunk: new.pop(chunk) for chunk in list(new)[:fitting]}
            locations = await trio.to_thread.run_sync(
                partial(pack.writer.append, some, uncached=True)
            )
            self._note(pack, [where for where in locations if not self._has(where.chunk)])

    def _has(self, chunk: ChunkId) -> bool:
        self._ledger.note_use((chunk,))
        if chunk in self._reader.unrecorded:
            return True
        copies = self._reader.locate(chunk)
        if quarantine.holds_all(self._ledger.rows, copies):
            self._damaged.add(chunk)
            return False
        return bool(copies)

    def _new_pack(self) -> _OpenPack:
        longest = min(_PACK_BYTES, self._ledger.space.longest_pack)
        self._open.append(_OpenPack(PackWriter(self._packs.outbox, self.coding), longest))
        self._ledger.wake()
        return self._open[-1]

    def _note(self, pack: _OpenPack, locations: list[Location]) -> None:
        pack.unsynced += locations
        pack.chunks += len(locations)
        for location in locations:
            self._reader.unrecorded[location.chunk] = location

    async def retire(self, *, everything: bool) -> None:
        """Let the packs that are full or old, or all, take no more chunks."""
        async with self._large_lock:
            if self._small and (everything or self._small.is_due()):
                self._small = None
            if self._large and (everything or self._large.is_due()):
                self._large = None

    async def record(self) -> None:
        """Sync the chunks taken so far, and only then add them to the catalog. One at a time."""
        counts = {pack: len(pack.unsynced) for pack in self._open if pack.unsynced}
        if counts:
            await self._ledger.sync_disk(partial(self._sync, list(counts)))
        for pack, count in counts.items():
            locations = pack.unsynced[:count]
            healed = {location.chunk for location in locations} & self._damaged
            self._ledger.run(quarantine.add_replacing, locations, healed)
            self._damaged -= healed
            del pack.unsynced[:count]
            for location in locations:
                del self._reader.unrecorded[location.chunk]

    def _sync(self, packs: list[_OpenPack]) -> None:
        for pack in packs:
            os.fdatasync(pack.writer.fd)
            if not pack.name_synced:
                sync_folder(self._packs.outbox)
                pack.name_synced = True

    def close(self) -> None:
        for pack in self._open:
            pack.writer.close()

    def pop_complete(self) -> list[PackId]:
        """Close the retired packs whose chunks are all recorded."""
        in_use = self._small, self._large
        complete = [pack for pack in self._open if not pack.unsynced and pack not in in_use]
        for pack in complete:
            self._open.remove(pack)
            pack.writer.close()
        return [pack.writer.id for pack in complete]


def _feed(hasher: Hasher, cut: Cut) -> None:
    for _, data in cut:
        hasher.update(data)
