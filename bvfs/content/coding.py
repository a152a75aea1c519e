"""How a chunk is named, and how its bytes are turned into what a pack holds and back."""

import threading

import zstandard
from blake3 import blake3

from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId
from bvfs.model.limits import KIB
from bvfs.model.records import Location

Bytes = bytes | memoryview
Hasher = blake3

RAW, ZSTD = 0, 1
CLEAR = 0
_LEVEL = 1
_SAMPLE = 4 * KIB
_SAMPLED_FROM = 64 * KIB


class _Zstd(threading.local):
    """zstandard's objects are not thread-safe."""

    def __init__(self) -> None:
        self.compress = zstandard.ZstdCompressor(level=_LEVEL).compress
        self.decompress = zstandard.ZstdDecompressor().decompress


class Coding:
    """Safe in any thread."""

    def __init__(self) -> None:
        self._zstd = _Zstd()

    def hasher(self) -> Hasher:
        return blake3()

    def digest(self, data: Bytes) -> ChunkId:
        return blake3(data).digest()

    def encode(self, data: Bytes) -> tuple[Bytes, int, int]:
        """The bytes to store, their codec and their cipher."""
        if len(data) < _SAMPLED_FROM or self._sample_shrinks(data):
            small = self._zstd.compress(data)
            if len(small) < len(data) * 0.97:
                return small, ZSTD, CLEAR
        return data, RAW, CLEAR

    def _sample_shrinks(self, data: Bytes) -> bool:
        step = len(data) // 8
        sample = b"".join(data[at : at + _SAMPLE] for at in range(0, step * 8, step))
        return len(self._zstd.compress(sample)) < len(sample) * 0.97

    def decode(self, stored: bytes, location: Location) -> bytes:
        """The chunk's bytes, checked against its name. Raises Damaged."""
        data: bytes | None = stored
        if location.codec == ZSTD:
            try:
                # The frame's own claim decides what zstandard allocates, so check it first.
                honest = zstandard.frame_content_size(stored) == location.size
                data = self._zstd.decompress(stored) if honest else None
            except zstandard.ZstdError:
                data = None
        if data is None or self.digest(data) != location.chunk:
            chunk, pack = location.chunk.hex(), location.pack.hex()
            raise Damaged(f"Chunk {chunk} in pack {pack} does not match its hash")
        return data
