"""A vault's packs, wherever each is: still in the vault folder, or in the store."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from bvfs.content.coding import Bytes, Coding
from bvfs.content.pack import finish, pack_key, stored_size
from bvfs.model.disk import read_with_neighbours
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Location
from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import MissingObject, ShortObject, Store
from bvfs.stores.uncached import read_uncached


class Packs:
    """Its methods block, and are safe in any thread."""

    def __init__(self, outbox: Path, store: Store, coding: Coding) -> None:
        self.outbox, self.store, self.coding = outbox, store, coding
        self._prefix = f"{outbox}/"

    def read(self, pack: PackId, offset: int, length: int) -> bytes:
        """The pack's own bytes, never a cache's."""
        # A pack only moves from the outbox to the store, so looking in this order cannot miss it.
        if (stored := self._read_outbox(pack, offset, length)) is not None:
            return stored
        try:
            return self.store.read(pack_key(pack), offset, length)
        except MissingObject:
            raise Damaged(f"Pack {pack.hex()} is missing from the store") from None
        except ShortObject:
            raise Damaged(f"Pack {pack.hex()} is cut short") from None

    def read_nearby(self, pack: PackId, offset: int, length: int) -> bytes | None:
        """Like `read`, without the network. They may be a cache's bytes, or None."""
        return self.read(pack, offset, length)

    def _read_outbox(self, pack: PackId, offset: int, length: int) -> bytes | None:
        try:
            fd = os.open(self._prefix + pack.hex(), os.O_RDONLY)
        except FileNotFoundError:
            return None
        try:
            return read_with_neighbours(fd, length, offset)
        finally:
            os.close(fd)

    def fetch(self, chunk: ChunkId, locations: list[Location]) -> bytes:
        """A chunk's bytes, from the first copy that matches its hash. Raises Damaged."""
        return self.fetch_stored(chunk, locations)

    def fetch_stored(self, chunk: ChunkId, locations: list[Location]) -> bytes:
        """Like `fetch`, and never from a cache."""
        return first_sound(chunk, locations, self._read_copy)

    def fetch_nearby(self, chunk: ChunkId, locations: list[Location]) -> bytes:
        """Like `fetch`, without the network. Packs that are elsewhere may raise NotHeld."""
        return self.fetch(chunk, locations)

    def fetch_once(self, chunk: ChunkId, locations: list[Location]) -> Bytes:
        """Like `fetch`, for bytes that are not worth a place in the page cache."""
        if isinstance(self.store, FolderStore) and locations:
            copy = locations[0]
            with suppress(OSError, Damaged):  # `fetch` looks everywhere, and names the fault.
                stored = read_uncached(
                    self.store.path(pack_key(copy.pack)), copy.offset, copy.length
                )
                return self.coding.decode(stored, copy)
        return self.fetch(chunk, locations)

    def _read_copy(self, copy: Location) -> bytes:
        return self.coding.decode(self.read(copy.pack, copy.offset, copy.length), copy)

    def reads_back(self, copy: Location) -> bool | None:
        """Whether the pack itself still has this copy. None if only the network could tell."""
        try:
            self._read_copy(copy)
        except (BvfsError, OSError):
            return False
        return True

    def forget(self, pack: PackId) -> None:
        """Drop what a cache holds of a pack that was deleted."""

    def size_in_outbox(self, pack: PackId) -> int:
        try:
            return os.path.getsize(self._prefix + pack.hex())
        except FileNotFoundError:
            return 0

    def ship(self, pack: PackId, locations: list[Location]) -> int:
        """Finish a pack and move it into the store, durably. Returns its size."""
        path = self.outbox / pack.hex()
        if path.exists():
            size = finish(path, locations, self.coding)
            self._send(pack, path, size)
            return size
        # A crash came between the move and its commit.
        if size := stored_size(self.store, pack):
            return size
        raise Damaged(f"Pack {pack.hex()} is missing from the vault's folder")

    def _send(self, pack: PackId, path: Path, size: int) -> None:
        if isinstance(self.store, FolderStore):
            self.store.adopt(pack_key(pack), path)
        else:
            self.store.put_file(pack_key(pack), path)
            path.unlink()


def first_sound(
    chunk: ChunkId, locations: list[Location], fetch: Callable[[Location], bytes]
) -> bytes:
    for copy in locations:
        try:
            return fetch(copy)
        except Damaged:
            if copy is locations[-1]:
                raise
    raise Damaged(f"Chunk {chunk.hex()} is missing from the catalog")
