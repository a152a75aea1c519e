"""Small chunks that are compressed together on another core, and only then written to their pack.

Their room in the pack is allocated first, so a disk that fills meanwhile cannot refuse them.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from bvfs.content.chunker import MIN_CHUNK
from bvfs.content.coding import Coding, Compressed
from bvfs.content.pack import PackWriter
from bvfs.model.ids import ChunkId
from bvfs.model.limits import KIB
from bvfs.model.records import Location

_BATCH_BYTES, _BATCH_CHUNKS = 512 * KIB, 64
_OVERHEAD = 64  # More than a cipher adds to a chunk.
# One batch fills while the one before it is compressed.
MOST_CHUNKS = 2 * _BATCH_CHUNKS
MOST_BYTES = 2 * (_BATCH_BYTES + MIN_CHUNK) + MOST_CHUNKS * _OVERHEAD


class ChunkBatches:
    """For one thread. A method that fails loses no chunk, and may be called again."""

    _pack: PackWriter  # That of the latest `begin`, before which no chunk waits.

    def __init__(self, coding: Coding, written: Callable[[list[Location]], None]) -> None:
        self._coding, self._written = coding, written
        self.waiting: dict[ChunkId, bytes] = {}  # Oldest first.
        self.has_room = False  # Whether `add` may be called.
        self._bytes = 0  # In the batch that fills.
        self._sent = 0  # How many of the waiting chunks the other thread has.
        self._work: Future[list[Compressed]] | None = None
        self._thread = ThreadPoolExecutor(1)

    def begin(self, pack: PackWriter) -> None:
        """Start a batch. Until `finish`, nothing else may append to the pack, or close it."""
        if len(self.waiting) > self._sent:
            self._write_sent()
            batch = list(self.waiting.values())
            self._work = self._thread.submit(self._coding.compress_many, batch)
            self._sent = len(batch)
        os.posix_fallocate(pack.fd, pack.length, MOST_BYTES)
        self._pack, self._bytes, self.has_room = pack, 0, True

    def add(self, chunk: ChunkId, data: bytes) -> None:
        self.waiting[chunk] = data
        self._bytes += len(data)
        if self._bytes >= _BATCH_BYTES or len(self.waiting) - self._sent >= _BATCH_CHUNKS:
            self.has_room = False

    def finish(self) -> None:
        """Write all that wait, and give back the room that is left."""
        self.has_room = False
        self._write_sent()
        if self.waiting:
            self._write(self._coding.compress_many(list(self.waiting.values())))
            os.ftruncate(self._pack.fd, self._pack.length)

    def _write_sent(self) -> None:
        work, self._work, self._sent = self._work, None, 0
        if work:
            self._write(work.result())

    def _write(self, oldest: list[Compressed]) -> None:
        locations = self._pack.append_compressed(zip(self.waiting.items(), oldest, strict=False))
        for location in locations:
            del self.waiting[location.chunk]
        self._written(locations)

    def close(self) -> None:
        self._thread.shutdown()
