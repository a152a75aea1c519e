"""Small chunks that are compressed together on another core, and only then written to their pack.

Their room in the pack is allocated first, so a disk that fills meanwhile cannot refuse them.
"""

import os
from collections import deque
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
_MOST_SENT = 8  # So that the other core has work while this one does something else.
_BATCH_ROOM = _BATCH_BYTES + MIN_CHUNK + _BATCH_CHUNKS * _OVERHEAD
MOST_CHUNKS = (_MOST_SENT + 1) * _BATCH_CHUNKS


class ChunkBatches:
    """For one thread. A method that fails loses no chunk, and may be called again."""

    _pack: PackWriter  # That of the latest `begin`, before which no chunk waits.

    def __init__(self, coding: Coding, written: Callable[[list[Location]], None]) -> None:
        self._coding, self._written = coding, written
        self.waiting: dict[ChunkId, bytes] = {}  # Oldest first.
        self.has_room = False  # Whether `add` may be called.
        self._has_allocated = False
        self._filling: list[bytes] = []  # The waiting chunks that the other thread lacks.
        self._filled = 0  # Their bytes.
        self._owed = 0  # The most that all the waiting chunks may take in the pack.
        self._sent: deque[Future[list[Compressed]]] = deque()
        self._thread = ThreadPoolExecutor(1)

    def begin(self, pack: PackWriter, longest: int) -> bool:
        """Start a batch, unless it might make the pack longer than that.

        Until `finish`, nothing else may append to the pack, or close it.
        """

        def fits() -> bool:
            return pack.length + self._owed + _BATCH_ROOM <= longest

        self._send()
        while self._sent and (self._sent[0].done() or len(self._sent) > _MOST_SENT or not fits()):
            self._write_oldest()
        if fits():
            os.posix_fallocate(pack.fd, pack.length, self._owed + _BATCH_ROOM)
            self._pack, self._has_allocated, self.has_room = pack, True, True
        return self.has_room

    def add(self, chunk: ChunkId, data: bytes) -> None:
        self.waiting[chunk] = data
        self._filling.append(data)
        self._filled += len(data)
        self._owed += len(data) + _OVERHEAD
        if self._filled >= _BATCH_BYTES or len(self._filling) >= _BATCH_CHUNKS:
            self.has_room = False

    def finish(self) -> None:
        """Write all that wait, and give back the room that is left."""
        self.has_room = False
        if self.waiting:
            last = self._coding.compress_many(self._filling) if self._filling else []
            while self._sent:
                self._write_oldest()
            self._write(last)
            self._filling, self._filled = [], 0
        if self._has_allocated:
            os.ftruncate(self._pack.fd, self._pack.length)
            self._has_allocated = False

    def _send(self) -> None:
        if self._filling:
            self._sent.append(self._thread.submit(self._coding.compress_many, self._filling))
            self._filling, self._filled = [], 0

    def _write_oldest(self) -> None:
        try:
            self._write(self._sent.popleft().result())
        except BaseException:
            self._sent.clear()  # The next try compresses them all again.
            self._filling = list(self.waiting.values())
            raise

    def _write(self, oldest: list[Compressed]) -> None:
        locations = self._pack.append_compressed(zip(self.waiting.items(), oldest, strict=False))
        for location in locations:
            self._owed -= len(self.waiting.pop(location.chunk)) + _OVERHEAD
        self._written(locations)

    def close(self) -> None:
        self._thread.shutdown()
