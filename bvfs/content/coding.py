"""How a chunk is named, and how its bytes are turned into what a pack holds and back."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Protocol, Self, TypeVar

import zstandard
from blake3 import blake3

from bvfs.content import remnants
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId
from bvfs.model.limits import CHUNK_BYTES, KIB
from bvfs.model.records import Location

Bytes = bytes | memoryview
Compressed = tuple[Bytes, int]  # With its codec.
Stored = TypeVar("Stored", bytes, memoryview)

RAW, ZSTD = 0, 1
CLEAR, AES_GCM = 0, 1
_LEVEL, _THOROUGH_LEVEL = 1, 5
_SAMPLE = 4 * KIB
_SAMPLED_FROM = 64 * KIB
_HASH_BYTES = 32


class Hasher(Protocol):
    def update(self, data: Bytes, /) -> object: ...
    def digest(self) -> bytes: ...
    def copy(self) -> Self: ...


_HASHES: dict[str, Callable[[Bytes], Hasher]] = {"blake3": blake3, "sha256": hashlib.sha256}


class _Zstd(threading.local):
    """zstandard's objects are not thread-safe."""

    def __init__(self, level: int = _LEVEL) -> None:
        self.level = level
        self.compressor = zstandard.ZstdCompressor(level=level)
        self.compress = self.compressor.compress
        self.decompress = zstandard.ZstdDecompressor().decompress


def _better(data: Bytes, frame: bytes) -> Compressed:
    return (frame, ZSTD) if len(frame) < len(data) * 0.97 else (data, RAW)


def plain_size(size: int, kept: bytes) -> int | None:
    """What a copy takes before compression. None if no chunk can be so."""
    if not kept:
        return size
    is_possible = size <= CHUNK_BYTES and remnants.is_possible(kept, size)
    return remnants.length(kept, size) + _HASH_BYTES if is_possible else None


class Coding:
    """Safe in any thread."""

    def __init__(self, hash_name: str = "blake3", key: bytes | None = None) -> None:
        self.key = key
        self._zstd, self._hash, self._cipher = _Zstd(), _HASHES[hash_name], None
        if key is not None:
            from bvfs.content.cipher import Cipher  # Only encrypted vaults pay for the import.

            self._cipher = Cipher(key)

    @contextmanager
    def thorough(self) -> Iterator[None]:
        """Meanwhile it spends about three times as long to store a tenth less. One at a time."""
        self._zstd = _Zstd(_THOROUGH_LEVEL)
        try:
            yield
        finally:
            self._zstd = _Zstd()

    def hasher(self) -> Hasher:
        return self._hash(b"")

    def digest(self, data: Bytes) -> ChunkId:
        return self._hash(data).digest()

    def seal(self, data: bytes, label: bytes) -> bytes:
        """Encrypt, if the vault does. The label says what this is, and only it unseals it."""
        return self._cipher.encrypt(data, label) if self._cipher else data

    def unseal(self, sealed: bytes, label: bytes) -> bytes:
        """Raises Damaged."""
        data = self._cipher.decrypt(sealed, label) if self._cipher else sealed
        if data is None:
            raise Damaged("An encrypted object in the store was altered, or is another vault's")
        return data

    def encode(self, data: Bytes, chunk: ChunkId) -> tuple[Bytes, int, int]:
        """The bytes to store, their codec and their cipher."""
        return self.encrypt(self._compress(self.plain(data, chunk)), chunk)

    def plain(self, data: Bytes, chunk: ChunkId) -> Bytes:
        """What is stored of a chunk. Its name cannot vouch for a remnant, so a hash follows one."""
        if not (kept := remnants.kept_of(data)):
            return data
        left = remnants.gathered(data, kept)
        return left + self.digest(chunk + kept + left)

    def proven(
        self, plain: Stored | bytes, chunk: ChunkId, size: int, kept: bytes
    ) -> Stored | bytes | None:
        """The chunk that `plain` was given, or None if these are not its bytes."""
        if len(plain) != plain_size(size, kept):
            return None
        if not kept:
            return plain if self.digest(plain) == chunk else None
        left = plain[:-_HASH_BYTES]
        is_sound = self.digest(chunk + kept + left) == plain[-_HASH_BYTES:]
        return remnants.spread(left, kept, size) if is_sound else None

    def encode_all(self, chunks: Mapping[ChunkId, Bytes]) -> Iterable[tuple[Bytes, int, int]]:
        """In order. While it is thorough, it uses every core."""
        if len(chunks) < 2 or self._zstd.level == _LEVEL:
            return map(self.encode, chunks.values(), chunks)
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            return list(pool.map(self.encode, chunks.values(), chunks))

    def encrypt(self, compressed: Compressed, chunk: ChunkId) -> tuple[Bytes, int, int]:
        stored, codec = compressed
        if self._cipher:
            return self._cipher.encrypt(stored, chunk), codec, AES_GCM
        return stored, codec, CLEAR

    def compress_many(self, chunks: list[bytes]) -> list[Compressed]:
        """It gives up the GIL once for them all, so a thread that calls it stalls no other."""
        frames = self._zstd.compressor.multi_compress_to_buffer([*chunks])
        return [_better(data, frames[at].tobytes()) for at, data in enumerate(chunks)]

    def _compress(self, data: Bytes) -> Compressed:
        if len(data) < _SAMPLED_FROM or self._sample_shrinks(data):
            return _better(data, self._zstd.compress(data))
        return data, RAW

    def _sample_shrinks(self, data: Bytes) -> bool:
        step = len(data) // 8
        sample = b"".join(data[at : at + _SAMPLE] for at in range(0, step * 8, step))
        return len(self._zstd.compress(sample)) < len(sample) * 0.97

    def decode(self, stored: Stored, location: Location) -> Stored | bytes:
        """The chunk's bytes, checked against its name. Raises Damaged."""
        data: Stored | bytes | None = stored
        size, kept = location.size, location.kept
        if location.cipher != CLEAR:
            data = self._cipher.decrypt(stored, location.chunk) if self._cipher else None
        if data is not None and location.codec == ZSTD:
            try:
                # The frame's own claim decides what zstandard allocates, so check it first.
                claimed = zstandard.frame_content_size(data)
                honest = claimed == plain_size(size, kept) and size <= CHUNK_BYTES
                data = self._zstd.decompress(data) if honest else None
            except zstandard.ZstdError:
                data = None
        if data is None or (data := self.proven(data, location.chunk, size, kept)) is None:
            chunk, pack = location.chunk.hex(), location.pack.hex()
            raise Damaged(f"Chunk {chunk} in pack {pack} does not match its hash")
        return data
