"""The pack format: a header, the chunks, an index of them, and a footer that finds the index."""

import os
import struct
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

import msgpack
from blake3 import blake3

from bvfs.content import remnants
from bvfs.content.coding import Bytes, Coding, Compressed
from bvfs.model.disk import memory_file, write_all
from bvfs.model.errors import Damaged, NewerFormat
from bvfs.model.ids import ChunkId, PackId, new_id
from bvfs.model.records import Location
from bvfs.stores.protocol import Store
from bvfs.stores.uncached import write_uncached

FORMAT = 1
PACK_CHUNKS = 50_000  # Writers stop here, since a pack's index is held in memory.
_MAGIC = b"BVFSPACK"
_HEADER = struct.Struct(">8sI")
HEADER_BYTES = _HEADER.size
_FOOTER = struct.Struct(">Q32s12s")  # The index's length, its BLAKE3 hash, and the header again.


def pack_key(pack: PackId) -> str:
    name = pack.hex()
    return f"packs/{name[-2:]}/{name}"


def stored_size(store: Store, pack: PackId) -> int:
    """0 if the store lacks it."""
    return sum(found.size for found in store.list(pack_key(pack)))


def stored_packs(store: Store) -> dict[PackId, int]:
    """The size of each pack in a store."""
    found = {}
    for stored in store.list("packs/"):
        with suppress(ValueError):  # What is not named as a pack is somebody else's.
            if pack_key(pack := bytes.fromhex(stored.key.rpartition("/")[2])) == stored.key:
                found[pack] = stored.size
    return found


class PackWriter:
    """A pack that is being written. One thread at a time may append; any may sync.

    With no folder it lies in memory, until it is closed.
    """

    def __init__(self, folder: Path | None, coding: Coding) -> None:
        self.id = new_id()
        self.length = 0
        self._coding = coding
        if folder:
            self.path = folder / self.id.hex()
            self.fd = os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600)
        else:
            self.fd = memory_file("pack")
            self.path = Path(f"/proc/self/fd/{self.fd}")

    def append(self, chunks: Mapping[ChunkId, Bytes], *, uncached: bool = False) -> list[Location]:
        """Encode and write chunks. If it fails, the pack's length is as it was."""
        start = end = self._end()
        locations, waiting = [], []
        encoded = self._coding.encode_all(chunks)
        for (chunk, data), (stored, codec, cipher) in zip(chunks.items(), encoded, strict=True):
            if uncached:
                waiting.append(stored)
            else:
                write_all(self.fd, stored, end)
            form = len(data), codec, cipher, remnants.kept_of(data)
            locations.append(Location(chunk, self.id, end, len(stored), *form))
            end += len(stored)
        if waiting:
            write_uncached(self.fd, waiting, start)
        self.length = end
        return locations

    def append_compressed(
        self, chunks: Iterable[tuple[tuple[ChunkId, bytes], Compressed]]
    ) -> list[Location]:
        """Like `append`, in one write."""
        start = end = self._end()
        locations, parts = [], []
        for (chunk, data), compressed in chunks:
            stored, codec, cipher = self._coding.encrypt(compressed, chunk)
            parts.append(stored)
            locations.append(Location(chunk, self.id, end, len(stored), len(data), codec, cipher))
            end += len(stored)
        write_all(self.fd, b"".join(parts), start)
        self.length = end
        return locations

    def append_stored(self, stored: bytes, source: Location) -> Location:
        """Write a chunk as another pack holds it."""
        write_all(self.fd, stored, offset := self._end())
        self.length = offset + len(stored)
        return source._replace(pack=self.id, offset=offset)

    def _end(self) -> int:
        if not self.length:
            write_all(self.fd, _HEADER.pack(_MAGIC, FORMAT), 0)
        return self.length or _HEADER.size

    def close(self) -> None:
        os.close(self.fd)


def finish(path: Path, locations: list[Location], coding: Coding) -> int:
    """Cut a pack after its last recorded chunk, add the index and sync. Returns its size.

    Doing this again gives an equal pack of the same size, so it is also the repair after a crash.
    """
    end = max(location.offset + location.length for location in locations)
    index = msgpack.packb([(at.chunk, *(at[2:] if at.kept else at[2:-1])) for at in locations])
    index = coding.seal(index, locations[0].pack)
    tail = index + _FOOTER.pack(len(index), blake3(index).digest(), _HEADER.pack(_MAGIC, FORMAT))
    fd = os.open(path, os.O_WRONLY)
    try:
        write_all(fd, tail, end)
        os.ftruncate(fd, end + len(tail))
        os.fdatasync(fd)
    finally:
        os.close(fd)
    return end + len(tail)


def read_index(
    pack: PackId, size: int, read: Callable[[int, int], bytes], coding: Coding
) -> list[Location]:
    """The chunks of a finished pack of this size, from the pack alone."""
    damaged = Damaged(f"The index of pack {pack.hex()} is damaged")
    if size < _HEADER.size + _FOOTER.size:
        raise damaged
    magic, version = _HEADER.unpack(header := read(0, _HEADER.size))
    length, digest, repeated = _FOOTER.unpack(read(size - _FOOTER.size, _FOOTER.size))
    # Both ends must agree, or one rotten bit would pass for a newer release and never be repaired.
    if magic != _MAGIC or header != repeated or not version:
        raise damaged
    if version > FORMAT:
        raise NewerFormat(f"Pack {pack.hex()}", version, FORMAT)
    start = size - _FOOTER.size - length
    if start < _HEADER.size:
        raise damaged
    index = read(start, length)
    if blake3(index).digest() != digest:
        raise damaged
    try:
        entries = msgpack.unpackb(coding.unseal(index, pack))
        copies = [Location(chunk, pack, *rest) for chunk, *rest in entries]
    except (Damaged, msgpack.UnpackException, ValueError, TypeError):
        raise damaged from None
    if not all(_is_possible(copy, start) for copy in copies):
        raise damaged
    return copies


def _is_possible(copy: Location, end: int) -> bool:
    return (
        type(copy.chunk) is bytes
        and len(copy.chunk) == 32
        and all(type(number) is int and 0 <= number < 2**63 for number in copy[2:-1])
        and type(copy.kept) is bytes
        and (not copy.kept or remnants.is_possible(copy.kept, copy.size))
        and _HEADER.size <= copy.offset <= end - copy.length
    )
