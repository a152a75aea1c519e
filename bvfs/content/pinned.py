"""The chunks that pins keep on this machine. They go by name, so a repack does not lose them."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from bvfs.content.coding import Coding
from bvfs.model.disk import temporary_file, write_all
from bvfs.model.ids import ChunkId


class PinnedChunks:
    """One file each, not synced: a damaged one is found by its hash, and fetched again."""

    def __init__(self, folder: Path, coding: Coding) -> None:
        self._folder, self._coding = folder, coding

    def holds(self, chunk: ChunkId) -> bool:
        return os.path.exists(self._path(chunk))

    def lacking(self, chunks: Iterable[ChunkId]) -> list[ChunkId]:
        return [chunk for chunk in chunks if not self.holds(chunk)]

    def read(self, chunk: ChunkId) -> bytes | None:
        with suppress(OSError):
            data = Path(self._path(chunk)).read_bytes()
            if self._coding.digest(data) == chunk:
                return data
            os.unlink(self._path(chunk))
        return None

    def add(self, chunks: dict[ChunkId, bytes]) -> None:
        self._folder.mkdir(0o700, exist_ok=True)
        for chunk, data in chunks.items():
            with temporary_file(self._folder) as (fd, temporary):
                write_all(fd, data, 0)
                os.replace(temporary, self._path(chunk))

    def keep_only(self, chunks: Iterable[ChunkId]) -> None:
        names = {chunk.hex() for chunk in chunks}
        with suppress(FileNotFoundError):
            for entry in os.scandir(self._folder):
                if entry.name not in names:
                    os.unlink(entry)

    def drop_unless(self, exists: Callable[[ChunkId], bool]) -> None:
        """Let go of the chunks that the vault has freed."""
        for path in self._folder.glob("[0-9a-f]" * 64):
            if not exists(bytes.fromhex(path.name)):
                path.unlink(missing_ok=True)

    def _path(self, chunk: ChunkId) -> str:
        return f"{self._folder}/{chunk.hex()}"
