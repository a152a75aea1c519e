"""From bytes to chunks in the open packs, each stored once.

New work relies on an older copy of a chunk only once that has been read back. Where that takes the
network, the bytes wait in a *standby* pack, and the uploader sends them only if the copy is bad.
"""

import os
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import trio

from bvfs.catalog.tables import quarantine
from bvfs.content.chunk_batches import MOST_CHUNKS, ChunkBatches
from bvfs.content.chunker import MIN_CHUNK, Chunker, Cut
from bvfs.content.coding import Bytes, Hasher
from bvfs.content.manifest import Run
from bvfs.content.pack import PACK_CHUNKS, PackWriter
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.model.disk import sync_folder
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.limits import MIB
from bvfs.model.records import Location
from bvfs.vault.ledger import Ledger
from bvfs.vault.tasks import owning_nursery

SMALL = MIN_CHUNK  # Up to this, storing a chunk costs less than handing it to a thread.
_PACK_BYTES = 32 * MIB
_PACK_SECONDS = 30
_BURST_CHUNKS = 16  # After so many small chunks in a row, a batch is likely to fill.
_ROOM_FOR_BATCHES = 1024 * MIB


class _Lane(NamedTuple):
    """The chunks that share a pack."""

    large: bool
    standby: bool


_SMALL_LANE = _Lane(large=False, standby=False)


class _OpenPack:
    def __init__(self, writer: PackWriter, longest: int, standby: bool) -> None:
        self.writer, self.longest, self.standby = writer, longest, standby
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
        self._taking: dict[_Lane, _OpenPack] = {}
        self._large_lock = trio.Lock()
        self._open: list[_OpenPack] = []  # Those, and the packs that take no more chunks.
        self._read_back: set[ChunkId] = set()  # Since the last commit, as a file may repeat one.
        self._damaged: set[ChunkId] = set()  # Chunks that are being stored again.
        self._batches = reader.batches = ChunkBatches(self.coding, self._note_batch)
        self._may_batch = len(os.sched_getaffinity(0)) > 1
        self._burst = 0
        self.taken_bytes = 0

    @property
    def pending_bytes(self) -> int:
        return sum(pack.writer.length for pack in self._open)

    @property
    def is_idle(self) -> bool:
        return not self._open

    def take_small(self, data: bytes) -> Run:
        chunk = self.coding.digest(data)
        if (copies := self._unproven(chunk)) == []:
            if self._batches.has_room or self._begin_batch():
                self._batches.add(chunk, data)
            else:
                self._append_small(_SMALL_LANE, chunk, data)
        elif copies:
            verdicts = [self._packs.reads_back(copy) for copy in self._trusted(copies)]
            if lane := self._lane(chunk, copies, verdicts, large=False):
                self._append_small(lane, chunk, data)
        return Run(chunk, 0, len(data))

    def _begin_batch(self) -> bool:
        """Only in a burst, and with room to spare in the pack and on the disk."""
        self._burst += 1
        pack = self._taking.get(_SMALL_LANE)
        is_burst = self._burst > _BURST_CHUNKS or self._batches.waiting
        if not (pack and self._may_batch and is_burst):
            return False
        self._burst = 0  # A program that reads each file back ends every batch at once.
        fits = pack.chunks + 2 * MOST_CHUNKS < PACK_CHUNKS
        if fits and self._ledger.space.available() > _ROOM_FOR_BATCHES:
            with suppress(OSError):  # Writing the chunk at once tells of it, if it matters.
                return self._batches.begin(pack.writer, pack.longest)
        return False

    def _note_batch(self, locations: list[Location]) -> None:
        self._note(self._taking[_SMALL_LANE], locations)

    def take_damaged(self, data: bytes) -> Run:
        """Keep bytes that are not as they were written, as a chunk that fails its hash."""
        chunk = os.urandom(32)
        self._append_small(_SMALL_LANE, chunk, data)
        return Run(chunk, 0, len(data))

    def _append_small(self, lane: _Lane, chunk: ChunkId, data: bytes) -> None:
        self._batches.finish()
        if (pack := self._taking.get(lane)) is None or pack.is_full():
            pack = self._new_pack(lane)
        self._note(pack, pack.writer.append({chunk: data}))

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
        known = {chunk: found for chunk, _ in cut if (found := self._unproven(chunk)) is not None}
        verdicts: dict[ChunkId, list[bool | None]] = {}
        if trusted := {chunk: self._trusted(copies) for chunk, copies in known.items() if copies}:
            verdicts = await trio.to_thread.run_sync(self._verdicts, trusted)
        lanes: dict[_Lane, dict[ChunkId, Bytes]] = {}
        for chunk, data in dict(cut).items():
            if chunk in known and (
                lane := self._lane(chunk, known[chunk], verdicts.get(chunk, []), large=True)
            ):
                lanes.setdefault(lane, {})[chunk] = data
        for lane, new in lanes.items():
            await self._append_large(lane, new, known)

    def _verdicts(self, copies: dict[ChunkId, list[Location]]) -> dict[ChunkId, list[bool | None]]:
        return {chunk: list(map(self._packs.reads_back, each)) for chunk, each in copies.items()}

    async def _append_large(
        self, lane: _Lane, new: dict[ChunkId, Bytes], known: dict[ChunkId, list[Location]]
    ) -> None:
        while new:
            pack, first = self._taking.get(lane), len(next(iter(new.values())))
            if pack is None or pack.is_due() or pack.room() < first:
                pack = self._new_pack(lane)
            ends = accumulate(len(data) for data in new.values())
            fitting = max(sum(end <= pack.room() for end in ends), 1)
            some = {chunk: new.pop(chunk) for chunk in list(new)[:fitting]}
            locations = await trio.to_thread.run_sync(
                partial(pack.writer.append, some, uncached=True)
            )
            # The loop may have stored one of them meanwhile.
            still_new = [at for at in locations if {*self._copies(at.chunk)} <= {*known[at.chunk]}]
            self._note(pack, still_new)

    def _copies(self, chunk: ChunkId) -> list[Location]:
        return self._reader.locate(chunk)

    def _unproven(self, chunk: ChunkId) -> list[Location] | None:
        """A chunk's copies, or None if one was just written or read back."""
        self._ledger.note_use((chunk,))
        if chunk in self._reader.unrecorded or chunk in self._batches.waiting:
            return None
        copies = self._copies(chunk)
        return None if copies and chunk in self._read_back and not copies[0].kept else copies

    def _trusted(self, copies: list[Location]) -> list[Location]:
        """A remnant is replaced, as a damaged copy is."""
        rows = self._ledger.rows
        return [copy for copy in copies if not (copy.kept or quarantine.holds(rows, copy))]

    def _lane(
        self, chunk: ChunkId, copies: list[Location], verdicts: list[bool | None], *, large: bool
    ) -> _Lane | None:
        """Where a chunk goes, given how its trusted copies read back. None if it is stored."""
        if True in verdicts:
            self._read_back.add(chunk)
            return None
        standby = set(verdicts) == {None}
        if copies and not standby:
            self._damaged.add(chunk)
        return _Lane(large, standby)

    def _new_pack(self, lane: _Lane) -> _OpenPack:
        longest = min(_PACK_BYTES, self._ledger.space.longest_pack)
        writer = PackWriter(self._packs.outbox, self.coding)
        pack = self._taking[lane] = _OpenPack(writer, longest, lane.standby)
        self._open.append(pack)
        self._ledger.wake()
        return pack

    def _note(self, pack: _OpenPack, locations: list[Location]) -> None:
        pack.unsynced += locations
        pack.chunks += len(locations)
        for location in locations:
            self._reader.unrecorded[location.chunk] = location

    async def retire(self, *, everything: bool) -> None:
        """Let the packs that are full or old, or all, take no more chunks."""
        async with self._large_lock:
            for lane, pack in list(self._taking.items()):
                if everything or pack.is_due():
                    self._batches.finish()
                    del self._taking[lane]

    async def record(self) -> None:
        """Sync the chunks taken so far, and only then add them to the catalog. One at a time."""
        self._read_back.clear()
        self._batches.finish()
        self._burst = 0
        counts = {pack: len(pack.unsynced) for pack in self._open if pack.unsynced}
        if counts:
            await self._ledger.health.sync_disk(partial(self._sync, list(counts)))
        for pack, count in counts.items():
            locations = pack.unsynced[:count]
            healed = {location.chunk for location in locations} & self._damaged
            self._ledger.run(quarantine.add_replacing, locations, healed)
            self._damaged -= healed
            self.taken_bytes += 0 if pack.standby else sum(each.length for each in locations)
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
        self._batches.close()
        for pack in self._open:
            pack.writer.close()

    def pop_complete(self) -> list[PackId]:
        """Close the retired packs whose chunks are all recorded."""
        in_use = self._taking.values()
        complete = [pack for pack in self._open if not pack.unsynced and pack not in in_use]
        for pack in complete:
            self._open.remove(pack)
            pack.writer.close()
        return [pack.writer.id for pack in complete]


def _feed(hasher: Hasher, cut: Cut) -> None:
    for _, data in cut:
        hasher.update(data)
