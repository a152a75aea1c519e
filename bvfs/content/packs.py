"""A vault's packs, wherever each is: still in the vault folder, or in the store."""

import os
from pathlib import Path

from bvfs.content.coding import Coding
from bvfs.content.pack import finish, pack_key
from bvfs.model.errors import Damaged
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Location
from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import MissingObject, ShortObject, Store


class Packs:
    """Its methods block, and are safe in any thread."""

    def __init__(self, outbox: Path, store: Store, coding: Coding) -> None:
        self.outbox, self.store, self.coding = outbox, store, coding
        self._prefix = f"{outbox}/"

    def read(self, pack: PackId, offset: int, length: int) -> bytes:
        # A pack only moves from the outbox to the store, so looking in this order cannot miss it.
        try:
            fd = os.open(self._prefix + pack.hex(), os.O_RDONLY)
        except FileNotFoundError:
            try:
                return self.store.read(pack_key(pack), offset, length)
            except MissingObject:
                raise Damaged(f"Pack {pack.hex()} is missing from the store") from None
            except ShortObject:
                raise Damaged(f"Pack {pack.hex()} is cut short") from None
        try:
            return os.pread(fd, length, offset)
        finally:
            os.close(fd)

    def fetch(self, chunk: ChunkId, locations: list[Location]) -> bytes:
        """A chunk's bytes, from the first copy that matches its hash. Raises Damaged."""
        for location in locations:
            try:
                stored = self.read(location.pack, location.offset, location.length)
                return self.coding.decode(stored, location)
            except Damaged:
                if location is locations[-1]:
                    raise
        raise Damaged(f"Chunk {chunk.hex()} is missing from the catalog")

    def size_in_outbox(self, pack: PackId) -> int:
        try:
            return os.path.getsize(self._prefix + pack.hex())
        except FileNotFoundError:
            return 0

    def ship(self, pack: PackId, locations: list[Location]) -> int:
        """Finish a pack and move it into the store, durably. Returns its size."""
        path, key = self.outbox / pack.hex(), pack_key(pack)
        if path.exists():
            size = finish(path, locations, self.coding)
            if isinstance(self.store, FolderStore):
                self.store.adopt(key, path)
            else:
                self.store.put_file(key, path)
                path.unlink()
            return size
        for stored in self.store.list(key):  # A crash came between the move and its commit.
            return stored.size
        raise Damaged(f"Pack {pack.hex()} is missing from the vault's folder")
