"""The file that holds a spool's bytes when memory must not, in pieces with checksums.

A piece is never overwritten while a row may name it. After a crash, a piece that fails its
checksum is therefore damage, and not an unfinished write.
"""

import errno
import os
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path

from bvfs.folder.spool_format import Piece
from bvfs.model.disk import read_all, sync_folder, write_all
from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB, MIB
from bvfs.vault.write.extents import Extent

_SHORTEST, _LONGEST = 64 * KIB, MIB  # The limit of a piece grows with the file, to keep them few.
_USABLE_GAP = 4 * KIB


class SpoolDamaged(BvfsError):
    def __init__(self, path: Path) -> None:
        cause = f"The spool file {path.name} is damaged, so some recent writes cannot be read"
        super().__init__(errno.EIO, cause, "Run `bvfs check --data` to name their file")


class SpoolFile:
    """Its methods block. One thread at a time may write or sync, while any reads."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.unsynced = False
        self._name_synced = False
        self._fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        self._end = 0
        self._gaps: list[tuple[int, int]] = []
        self._written = 0  # Since the gaps were found.
        self._rows: list[tuple[int, list[Extent]]] = []  # What each commit's row names.

    def adopt(self, extents: list[Extent]) -> None:
        """Go on from a durable row."""
        self._end = max((piece.position + piece.length for piece in _pieces(extents)), default=0)
        self._rows = [(0, list(extents))]

    def note_row(self, extents: list[Extent], commit: int, durable: int) -> None:
        """A row with these goes into that commit. Commits up to `durable` are synced."""
        rows = [row for row in self._rows if row[0] != commit]
        superseded = max(sum(number <= durable for number, _ in rows) - 1, 0)
        self._rows = [*rows[superseded:], (commit, list(extents))]

    def write(self, extents: list[Extent]) -> list[Extent]:
        """Given all of a spool's extents, returns what replaces those that are in memory."""
        if self._written > max(self._end // 4, MIB):
            self._find_gaps(chain(extents, *(named for _, named in self._rows)))
        written = []
        for start, _, source in extents:
            rest = memoryview(source if isinstance(source, bytes) else b"")
            while rest:
                piece = self._put(rest[: min(max(self._end >> 14, _SHORTEST), _LONGEST)])
                written.append(Extent(start, start := start + piece.length, piece))
                rest = rest[piece.length :]
        return written

    def _put(self, data: memoryview) -> Piece:
        """Write as much as fits in the next gap, or all at the end."""
        position, limit = self._gaps.pop() if self._gaps else (self._end, self._end + len(data))
        data = data[: limit - position]
        self.unsynced = True
        write_all(self._fd, data, position)
        if limit - (end := position + len(data)) >= _USABLE_GAP:
            self._gaps.append((end, limit))
        self._end, self._written = max(self._end, end), self._written + len(data)
        return Piece(position, len(data), zlib.crc32(data))

    def _find_gaps(self, needed: Iterable[Extent]) -> None:
        gaps, end = [], 0
        for position, length in sorted({(self._end, 0), *(p[:2] for p in _pieces(needed))}):
            if position - end >= _USABLE_GAP:
                gaps.append((end, position))
            end = position + length
        self._gaps, self._written = gaps[::-1], 0

    def read(self, piece: Piece, length: int) -> bytes:
        data = read_all(self._fd, piece.length, piece.position)
        if len(data) < piece.length or zlib.crc32(data) != piece.crc:
            raise SpoolDamaged(self.path)
        return data[piece.skip : piece.skip + length]

    def remains(self, piece: Piece, length: int) -> bytes:
        """What is left of a damaged piece."""
        return read_all(self._fd, length, piece.position + piece.skip).ljust(length, b"\0")

    def summed(self, start: int, end: int) -> Iterator[Extent]:
        """Pieces for a range that catalog format 1 kept at its own offset, with no checksum."""
        for at in range(start, end, _LONGEST):
            length = min(end - at, _LONGEST)
            data = read_all(self._fd, length, at)
            crc = zlib.crc32(data) if len(data) == length else -1
            yield Extent(at, at + length, Piece(at, length, crc))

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


def _pieces(extents: Iterable[Extent]) -> Iterator[Piece]:
    return (source for _, _, source in extents if isinstance(source, Piece))
