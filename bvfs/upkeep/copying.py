"""Copying a vault's packs from one store to another, and proving each copy."""

import errno
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from blake3 import blake3

from bvfs.catalog import scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks
from bvfs.content.coding import Coding
from bvfs.content.pack import pack_key, read_index, stored_packs, stored_size
from bvfs.model.errors import BvfsError, Damaged
from bvfs.model.ids import PackId
from bvfs.model.limits import MIB
from bvfs.model.progress import SILENT, Progress
from bvfs.model.records import Location, PackState
from bvfs.model.text import shown
from bvfs.stores.protocol import Store

_AT_ONCE = 4
_PIECE = 8 * MIB


class PackCopier:
    """Each pack passes through a nameless file in `scratch`, so memory stays bounded."""

    def __init__(self, source: Store, target: Store, coding: Coding, scratch: Path) -> None:
        self._source, self._target, self._coding, self._scratch = source, target, coding, scratch

    def copy_all(self, rows: Rows, progress: Progress = SILENT) -> list[PackId]:
        """Copy what the target lacks. Returns the packs that the source has lost or damaged."""
        sizes, arrived = stored_packs(self._source), stored_packs(self._target)
        damaged: list[PackId] = []
        under_way: list[tuple[scans.Pack, Future[bool]]] = []

        def provide(pack: PackId, held: list[Location]) -> bool:
            if pack in arrived and self.has_arrived(pack, held):
                return True
            return self._copy(pack, held, sizes[pack], True) if pack in sizes else not held

        def finish_oldest() -> None:
            pack, outcome = under_way.pop(0)
            if not outcome.result():
                damaged.append(pack.id)
            progress.advance(pack.size)

        packs = [
            pack
            for pack in scans.packs(rows)
            if pack.state is not PackState.WRITING or pack.id in sizes
        ]
        progress.expect(sum(pack.size for pack in packs))
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            for pack in packs:
                held = chunks.in_pack(rows, pack.id)
                under_way.append((pack, threads.submit(provide, pack.id, held)))
                if len(under_way) == _AT_ONCE:
                    finish_oldest()
            while under_way:
                finish_oldest()
        return damaged

    def has_arrived(self, pack: PackId, held: list[Location]) -> bool:
        """Whether the target has the pack, with its index and all of these chunks sound."""
        key = pack_key(pack)
        with self._downloaded(self._target, key, stored_size(self._target, pack)) as (fd, _):
            return self._is_sound(fd, pack, held)

    def copy_if_sound(self, pack: PackId, held: list[Location]) -> bool:
        """Returns False, having written nothing, if the source has lost or damaged the pack."""
        return self._copy(pack, held, stored_size(self._source, pack), False)

    def _copy(self, pack: PackId, held: list[Location], size: int, even_damaged: bool) -> bool:
        key = pack_key(pack)
        with self._downloaded(self._source, key, size) as (fd, digest):
            sound = self._is_sound(fd, pack, held)
            if not (sound or even_damaged):
                return False
            self._target.put_file(key, Path(f"/proc/self/fd/{fd}"))
        copy = blake3()
        for piece in _pieces(self._target, key, size):
            copy.update(piece)
        if copy.digest() != digest:
            cause = f"The store {shown(self._target.url)} gave back other bytes for {key}"
            raise BvfsError(errno.EIO, cause, "Check that store, then run the command again")
        return sound

    @contextmanager
    def _downloaded(self, store: Store, key: str, size: int) -> Iterator[tuple[int, bytes]]:
        with tempfile.TemporaryFile(dir=self._scratch) as file:
            hasher = blake3()
            for piece in _pieces(store, key, size):
                hasher.update(piece)
                file.write(piece)
            file.flush()
            yield file.fileno(), hasher.digest()

    def _is_sound(self, fd: int, pack: PackId, held: list[Location]) -> bool:
        read = partial(_read, fd)
        try:
            read_index(pack, os.fstat(fd).st_size, read, self._coding)
            for copy in held:
                self._coding.decode(read(copy.offset, copy.length), copy)
        except Damaged:
            return False
        return True


def _read(fd: int, offset: int, length: int) -> bytes:
    return os.pread(fd, length, offset)


def _pieces(store: Store, key: str, size: int) -> Iterator[bytes]:
    for offset in range(0, size, _PIECE):
        yield store.read(key, offset, min(_PIECE, size - offset))
