"""The sparse file that holds a spool's bytes when memory must not, each at its own offset."""

import os
from pathlib import Path

from bvfs.model.errors import Damaged
from bvfs.stores.disk import read_all, sync_folder, write_all
from bvfs.vault.extents import Extent


class SpoolFile:
    """Its methods block. One thread at a time may write or sync, while any reads."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.unsynced = False
        self._name_synced = False
        self._fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)

    def write(self, extents: list[Extent]) -> None:
        for start, _, source in extents:
            if isinstance(source, bytes):
                self.unsynced = True
                write_all(self._fd, source, start)

    def read(self, start: int, end: int) -> bytes:
        data = read_all(self._fd, end - start, start)
        if len(data) < end - start:
            raise Damaged(f"The spool file {self.path.name} is cut short")
        return data

    def sync(self) -> None:
        os.fdatasync(self._fd)
        if not self._name_synced:
            sync_folder(self.path.parent)
        self.unsynced, self._name_synced = False, True

    def close(self) -> None:
        os.close(self._fd)

    def delete(self) -> None:
        self.close()
        self.path.unlink()
