"""The packs of a vault whose store is elsewhere, and what this machine keeps of them."""

import os
import struct
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from bvfs.catalog.rows import Rows
from bvfs.content import remnants
from bvfs.content.cache import DiskCache
from bvfs.content.coding import CLEAR, RAW, Coding
from bvfs.content.pack import pack_key
from bvfs.content.packs import Packs, first_sound
from bvfs.content.spans import Span, span_of, with_neighbours
from bvfs.model.disk import temporary_file, write_all
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Location
from bvfs.stores.protocol import Store

_NAME, _REMNANT = "[0-9a-f]" * 64, ".part"
_REMNANT_HEADER = struct.Struct(">II")  # The chunk's size, and the length of its ranges.


class PinnedChunks:
    """The chunks that pins keep on this machine. They go by name, so a repack does not lose them.

    One file each, not synced: a damaged one is found by its hash, and fetched again.
    """

    def __init__(self, folder: Path, coding: Coding) -> None:
        self._folder, self._coding = folder, coding
        self._left: dict[ChunkId, bytes] | None = None

    def holds(self, chunk: ChunkId) -> bool:
        return os.path.exists(path := self._path(chunk)) or os.path.exists(path + _REMNANT)

    def lacking(self, chunks: Iterable[ChunkId]) -> list[ChunkId]:
        return [chunk for chunk in chunks if not self.holds(chunk)]

    def read(self, chunk: ChunkId) -> bytes | None:
        for suffix in "", _REMNANT:
            with suppress(OSError):
                plain = Path(path := self._path(chunk) + suffix).read_bytes()
                size, kept = len(plain), remnants.WHOLE
                if suffix:
                    size, kept, plain = _remnant_in(plain)
                if (data := self._coding.proven(plain, chunk, size, kept)) is not None:
                    return data
                os.unlink(path)
        return None

    def add(self, chunks: dict[ChunkId, bytes]) -> None:
        self._folder.mkdir(0o700, exist_ok=True)
        for chunk, data in chunks.items():
            path, other = self._path(chunk), self._path(chunk) + _REMNANT
            if kept := remnants.kept_of(data):
                header = _REMNANT_HEADER.pack(len(data), len(kept))
                path, other, data = other, path, header + kept + self._coding.plain(data, chunk)
            with temporary_file(self._folder) as (fd, temporary):
                write_all(fd, data, 0)
                os.replace(temporary, path)
            Path(other).unlink(missing_ok=True)
            if self._left is not None and (kept or chunk in self._left):
                self._left[chunk] = kept

    def remnant_ranges(self) -> dict[ChunkId, bytes]:
        """What is left of each that is not whole. It may also name some that have gone."""
        if self._left is not None:
            return self._left
        found = {}
        for path in self._folder.glob(_NAME + _REMNANT):
            with suppress(OSError), path.open("rb") as file:
                start = file.read(_REMNANT_HEADER.size)
                size, kept, _ = _remnant_in(start + file.read(int.from_bytes(start[4:])))
                if remnants.is_possible(kept, size):
                    found[bytes.fromhex(path.stem)] = kept
        self._left = found
        return found

    def keep_only(self, chunks: Iterable[ChunkId]) -> None:
        names = {chunk.hex() for chunk in chunks}
        with suppress(FileNotFoundError):
            for entry in os.scandir(self._folder):
                if entry.name.removesuffix(_REMNANT) not in names:
                    os.unlink(entry)

    def follow(self, locate: Callable[[ChunkId], list[Location]]) -> None:
        """Let go of the chunks, and the ranges of chunks, that the vault has freed."""
        left = self.remnant_ranges()
        for path in self._folder.glob(_NAME + "*"):
            copies = locate(chunk := bytes.fromhex(path.stem))
            held = left.get(chunk, remnants.WHOLE) if path.suffix else remnants.WHOLE
            if not any(remnants.includes(copy.kept, held) for copy in copies):
                data = self.read(chunk) if copies else None
                path.unlink(missing_ok=True)
                if data and remnants.includes(remnants.kept_of(data), copies[0].kept):
                    with suppress(OSError):  # With no room, the pin fetches it later.
                        self.add({chunk: remnants.trimmed(data, copies[0].kept)})

    def _path(self, chunk: ChunkId) -> str:
        return f"{self._folder}/{chunk.hex()}"


def _remnant_in(file: bytes) -> tuple[int, bytes, bytes]:
    """Its size, its ranges and the rest, from a file that may be cut short."""
    start = _REMNANT_HEADER.size
    size, count = _REMNANT_HEADER.unpack_from(file.ljust(start, b"\0"))
    return size, file[start : start + count], file[start + count :]


class NotHeld(Exception):
    """This machine has no sound copy of a chunk."""


class RemotePacks(Packs):
    """Packs leave through `_send`, and their bytes come back through `read`."""

    def __init__(
        self, outbox: Path, store: Store, coding: Coding, cache: DiskCache, pinned: PinnedChunks
    ) -> None:
        super().__init__(outbox, store, coding)
        self.cache, self.pinned = cache, pinned

    def holds(self, copy: Location) -> bool:
        """Whether `fetch_held` is likely to succeed."""
        # In the order in which a pack moves.
        return (
            self.size_in_outbox(copy.pack) > 0
            or self.cache.holds(copy)
            or self.pinned.holds(copy.chunk)
        )

    def read_nearby(self, pack: PackId, offset: int, length: int) -> bytes | None:
        part = Location(b"", pack, offset, length, length, RAW, CLEAR)
        return self.cache.read(part) or self._read_outbox(pack, offset, length)

    def holds_chunk(self, chunk: ChunkId, copies: list[Location]) -> bool:
        """A replica may have pinned a chunk and no longer know where the server has it."""
        return any(map(self.holds, copies)) if copies else self.pinned.holds(chunk)

    def fetch_held(self, chunk: ChunkId, locations: list[Location]) -> bytes:
        """Like `fetch`, without the store. Raises NotHeld."""
        for copy in remnants.fullest_first(locations):
            if (data := self.read_held(copy)) is not None:
                return data
        if (data := self.pinned.read(chunk)) is None:
            raise NotHeld
        return data

    def read_held(self, copy: Location) -> bytes | None:
        """This very copy, from the outbox or the cache."""
        stored = self._read_outbox(copy.pack, copy.offset, copy.length) or self.cache.read(copy)
        with suppress(Damaged):
            return self._decode(stored, copy) if stored else None
        return None

    def fetch_nearby(self, chunk: ChunkId, locations: list[Location]) -> bytes:
        return (self.fetch if self.store.abilities.local else self.fetch_held)(chunk, locations)

    def fetch(self, chunk: ChunkId, locations: list[Location], rows: Rows | None = None) -> bytes:
        """With `rows`, a miss also brings the chunk's neighbours into the cache."""
        with suppress(NotHeld):
            return self.fetch_held(chunk, locations)
        return first_sound(chunk, locations, partial(self._fetch_copy, rows))

    def _fetch_copy(self, rows: Rows | None, copy: Location) -> bytes:
        if rows:
            with suppress(Damaged):  # The fault may be only a neighbour's.
                span = with_neighbours(rows, copy)
                return self.take(span, self.download(span), copy)
        return self.take(span_of(copy), self.download(span_of(copy)), copy)

    def download(self, span: Span) -> bytes:
        """Fetch a span into the cache. Its chunks are checked as they are taken."""
        stored = self.read(span.pack, span.start, span.length)
        self.cache.add(span, stored)
        return stored

    def take(self, span: Span, stored: bytes, copy: Location) -> bytes:
        """A chunk from what `download` gave. Raises Damaged."""
        return self._decode(span.cut(stored, copy), copy)

    def _decode(self, stored: bytes, copy: Location) -> bytes:
        try:
            return self.coding.decode(stored, copy)
        except Damaged:
            self.cache.drop(copy)
            raise

    def reads_back(self, copy: Location) -> bool | None:
        try:
            if (stored := self._read_outbox(copy.pack, copy.offset, copy.length)) is None:
                return None
            self.coding.decode(stored, copy)
        except (Damaged, OSError):
            return False
        return True

    def forget(self, pack: PackId) -> None:
        self.cache.drop_pack(pack)

    def _send(self, pack: PackId, path: Path, size: int) -> None:
        self.store.put_file(pack_key(pack), path)
        self.cache.adopt(Span(pack, 0, size), path)
