"""Which chunks are kept in pieces for readers who jump about, and for how long."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import trio
from cachetools import LRUCache

from bvfs.content import remnants
from bvfs.content.chunker import MIN_CHUNK
from bvfs.content.coding import CLEAR, RAW, Bytes
from bvfs.content.manifest import Run
from bvfs.content.packs import Packs
from bvfs.content.pieces import Pieces, in_place, read_run
from bvfs.folder.ballast import disk_at
from bvfs.model.ids import ChunkId
from bvfs.model.limits import GIB, MIB
from bvfs.model.records import Location

if TYPE_CHECKING:
    from bvfs.content.copies import Copies

_KEPT_BYTES = 4 * GIB  # Of chunks. They stay while the mount rests, since their hashes are small.
_SEEN_CHUNKS = 1000
_WAITING_BYTES = 16 * MIB
_FREE_BYTES = 6 * GIB  # Copies take only room that nothing else is about to need.
_LOOK_SECONDS = 1
_UNUSED_LOOKS = 30


class _Split(NamedTuple):
    pieces: Pieces
    size: int
    kept: bytes


class StrayReads:
    def __init__(self, packs: Packs, nursery: trio.Nursery) -> None:
        self._packs, self._nursery = packs, nursery
        self._kept: LRUCache[ChunkId, _Split] = LRUCache(_KEPT_BYTES, lambda split: split.size)
        self._seen: LRUCache[ChunkId, None] = LRUCache(_SEEN_CHUNKS)
        self._waiting: dict[ChunkId, int] = {}
        self._turn = trio.Lock()
        self._copies: Copies | None = None
        self._unused_looks = 0

    def read(self, run: Run) -> Bytes | None:
        """None if the whole chunk must be read."""
        if run.chunk is None or (split := self._kept.get(run.chunk)) is None:
            return None
        self._unused_looks = 0
        is_there = remnants.covers(split.kept, run.offset, run.length)
        if (data := read_run(split.pieces, split.size, run) if is_there else None) is None:
            del self._kept[run.chunk]
        return data

    def offer(self, copy: Location, data: Bytes, *, will_return: bool) -> None:
        """A chunk was read whole for a short run. Only one that is read again is worth keeping."""
        chunk, waiting = copy.chunk, self._waiting
        if copy.size <= MIN_CHUNK or chunk in self._kept or chunk in waiting:
            return
        if not (will_return or chunk in self._seen):
            self._seen[chunk] = None
        elif sum(waiting.values()) < _WAITING_BYTES:
            waiting[chunk] = copy.size
            self._nursery.start_soon(self._keep, copy, data)

    async def _keep(self, copy: Location, data: Bytes) -> None:
        kept = remnants.kept_of(data)
        async with self._turn:
            with suppress(OSError, RuntimeError):  # No room, or no thread: it is read whole again.
                if (copy.codec, copy.cipher) == (RAW, CLEAR) and not (copy.kept or kept):
                    pieces = await trio.to_thread.run_sync(in_place, self._packs, copy, data)
                    self._kept[copy.chunk] = _Split(pieces, copy.size, kept)
                elif copies := await self._open_copies():
                    pieces = await trio.to_thread.run_sync(copies.add, data)
                    self._kept[copy.chunk] = _Split(pieces, copy.size, kept)
        del self._waiting[copy.chunk]

    async def _open_copies(self) -> "Copies | None":
        self._unused_looks = 0
        if self._copies is None and self._has_room():
            self._copies = await trio.to_thread.run_sync(_new_copies, self._packs.outbox)
            self._nursery.start_soon(self._close_in_time, self._copies)
        return self._copies

    def _has_room(self) -> bool:
        return disk_at(self._packs.outbox).free > _FREE_BYTES

    async def _close_in_time(self, copies: "Copies") -> None:
        try:
            with suppress(OSError):
                while self._unused_looks < _UNUSED_LOOKS and self._has_room():
                    self._unused_looks += 1
                    await trio.sleep(_LOOK_SECONDS)
        finally:
            self._copies = None
            with trio.CancelScope(shield=True), suppress(OSError, RuntimeError):
                await trio.to_thread.run_sync(copies.close)  # Freeing its pages takes a while.


def _new_copies(folder: Path) -> "Copies":
    from bvfs.content.copies import Copies  # Few mounts need the ciphers, whose import is slow.

    return Copies(folder)
