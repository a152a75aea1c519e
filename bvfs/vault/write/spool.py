"""A file's unsealed state: written ranges and a size, over its last version."""

import errno
import os
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import chain
from operator import itemgetter
from pathlib import Path
from time import monotonic_ns
from typing import NamedTuple

from trio.lowlevel import ParkingLot

from bvfs.catalog.rows import Rows
from bvfs.content.chunker import Cut
from bvfs.content.coding import Hasher
from bvfs.content.manifest import Manifests, Run, parse
from bvfs.folder import spool_format
from bvfs.folder.spool_format import Piece
from bvfs.model import activities
from bvfs.model.activities import Activity
from bvfs.model.disk import read_all, sync_folder, write_all
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.limits import FILE_BYTES, KIB, MIB
from bvfs.model.records import Content, Node
from bvfs.vault.disk_space import Space

_JOINED_UP_TO = 64 * KIB
_START, _END = itemgetter(0), itemgetter(1)
_SHORTEST, _LONGEST = 64 * KIB, MIB  # The limit of a piece grows with the file, to keep them few.
_USABLE_GAP = 4 * KIB
EVERYTHING = FILE_BYTES + 1


class Extent(NamedTuple):
    start: int
    end: int
    source: bytes | Run | Piece | None  # None only marks a place.

    def clipped(self, start: int, end: int) -> "Extent":
        if start <= self.start and self.end <= end:
            return self
        start, end, source = max(start, self.start), min(end, self.end), self.source
        skip = start - self.start
        if isinstance(source, bytes):
            source = source[skip : skip + end - start]
        elif isinstance(source, Piece):
            source = source._replace(skip=source.skip + skip)
        elif source is not None:
            source = Run(source.chunk, source.offset + skip if source.chunk else 0, end - start)
        return Extent(start, end, source)


class Extents:
    """The ranges that were written, and where their bytes are. Sorted, and never overlapping."""

    __slots__ = ("covered", "holes", "in_memory", "items", "space")

    def __init__(self, space: Space) -> None:
        self.items: list[Extent] = []
        self.covered = self.holes = self.in_memory = 0  # Holes do not count as covered.
        self.space = space

    def put(self, extent: Extent) -> None:
        items = self.items
        start, end, source = extent
        index = self.clear(start, end) if items and start < items[-1].end else len(items)
        self._count(source, end - start)
        if index and (left := items[index - 1]).end == start:
            small = end - left.start <= _JOINED_UP_TO
            if small and isinstance(source, bytes) and isinstance(left.source, bytes):
                items[index - 1] = Extent(left.start, end, left.source + source)
                return
        items.insert(index, extent)

    def clear(self, start: int, end: int) -> int:
        """Forget a range. Returns the index at which an extent in that range belongs."""
        first, last = self._span(start, end)
        hit = self.items[first:last]
        for extent in hit:
            self._count(extent.source, max(start, extent.start) - min(end, extent.end))
        left = [hit[0].clipped(0, start)] if hit and hit[0].start < start else []
        right = [hit[-1].clipped(end, hit[-1].end)] if hit and hit[-1].end > end else []
        self.items[first:last] = left + right
        return first + len(left)

    def drop(self) -> None:
        for start, end, source in self.items:
            self._count(source, start - end)
        self.items = []

    def within(self, start: int, end: int) -> list[Extent]:
        first, last = self._span(start, end)
        return [extent.clipped(start, end) for extent in self.items[first:last]]

    def unchunked(self) -> Iterator[tuple[int, int]]:
        """The unbroken ranges whose bytes are not yet in chunks."""
        start = end = 0
        for extent in self.items:
            if not isinstance(extent.source, Run):
                if extent.start != end:
                    if start < end:
                        yield start, end
                    start = extent.start
                end = extent.end
        if start < end:
            yield start, end

    def _span(self, start: int, end: int) -> tuple[int, int]:
        return bisect_right(self.items, start, key=_END), bisect_left(self.items, end, key=_START)

    def _count(self, source: bytes | Run | Piece | None, length: int) -> None:
        self.covered += length
        if isinstance(source, Piece):
            self.space.in_files += length
        elif isinstance(source, bytes):
            self.in_memory += length
            self.space.in_memory += length
        elif source and source.chunk is None:
            self.covered -= length
            self.holes += length


class SpoolDamaged(BvfsError):
    def __init__(self, path: Path) -> None:
        cause = f"The spool file {path.name} is damaged, so some recent writes cannot be read"
        super().__init__(errno.EIO, cause, "Run `bvfs check --data` to name their file")


class SpoolFile:
    """The file that holds a spool's bytes when memory must not, in pieces with checksums.

    A piece is never overwritten while a row may name it. After a crash, a piece that fails its
    checksum is therefore damage, and not an unfinished write.

    Its methods block. One thread at a time may write or sync, while any reads.
    """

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


class Spool:
    # Defaults stand here because a spool is made for every file that is written.
    mtime: int | None = None  # None if the node's own is the newer.
    file: SpoolFile | None = None
    made_exclusively = False
    appended_only = True
    holds_a_save = False  # A writer has closed it.
    has_row = False
    row_is_current = False
    gone = False  # Sealed or dropped.
    stream_start = stream_end = 0  # The latest unbroken range that is not yet chunked.
    hasher: Hasher | None = None  # Has seen the first `hashed` bytes.
    hashed = 0
    cut_ahead: tuple[list[Extent], Cut] | None = None  # Good while those extents are unchanged.
    copy_of: Content | None = None  # What it last took runs from.
    _spliced: Extents | None = None  # Marks the ranges of the base that runs or holes replaced.
    _hidden = 0  # The bytes of the base in those ranges, without its holes.
    busy = False
    held_below = 0  # Writes before this offset must wait.
    _waiting: ParkingLot | None = None

    def __init__(self, node: NodeId, base: Content, by: Activity, time: int, space: Space) -> None:
        self.node, self.base, self.by = node, base, by
        self.time, self.first_time, self.began = time, time, monotonic_ns()
        self.size = self.kept = base.size  # The base shows through below `kept`.
        self.extents = Extents(space)

    def write(self, offset: int, data: bytes, time: int) -> None:
        end = offset + len(data)
        self.extents.put(Extent(offset, end, data))
        if offset != self.size:
            self._changed_from(offset)
        if end > self.size:
            self.size = end
        if not self.stream_start <= offset <= self.stream_end:
            self.stream_start, self.stream_end = offset, end
        elif end > self.stream_end:
            self.stream_end = end
        self.time = self.mtime = time
        self.row_is_current = False

    def splice(self, manifests: Manifests, offset: int, run: Run, time: int) -> None:
        """Put a run of a stored chunk, or a hole, in place. Nobody may hold the spool."""
        end = offset + run.length
        if offset < self.kept:
            self._hide(manifests, offset, min(end, self.kept))
        self.extents.put(Extent(offset, end, run))
        self._changed_from(offset)
        if offset < self.stream_end and self.stream_start < end:
            self.stream_start = self.stream_end
        self.size = max(self.size, end)
        self.time = self.mtime = time
        self.row_is_current = False

    def _hide(self, manifests: Manifests, start: int, end: int) -> None:
        spliced = self._spliced = self._spliced or Extents(self.extents.space)
        page, mark = parse(self.base.manifest), Extent(start, end, None)
        for earlier in (*spliced.within(start, end), Extent(end, end, None)):
            runs = manifests.runs(page, start, earlier.start)
            self._hidden += sum(run.length for run in runs if run.chunk)
            start = earlier.end
        spliced.put(mark)

    def resize(self, size: int, time: int) -> None:
        self.extents.clear(size, EVERYTHING)
        self._changed_from(size)
        self.size, self.kept = size, min(self.kept, size)
        self.stream_start, self.stream_end = (
            min(self.stream_start, size),
            min(self.stream_end, size),
        )
        self.time = self.mtime = time
        self.row_is_current = False

    def _changed_from(self, offset: int) -> None:
        self.appended_only = False
        self.cut_ahead = None  # The budget does not count it, so it must not outlive its bytes.
        if offset < self.hashed:
            self.hasher, self.hashed = None, 0

    @property
    def needs_base(self) -> bool:
        return self._spliced is not None or (self.kept > 0 and self.extents.covered < self.size)

    def over(self, n: Node) -> Node:
        """The node as it will be once this is sealed. Its allocated size is an upper bound."""
        extents, shown = self.extents, min(self.base.allocated - self._hidden, self.kept)
        allocated = min(self.size - extents.holes, shown + extents.covered)
        mtime, ctime = n.mtime if self.mtime is None else self.mtime, max(n.ctime, self.time)
        return Node(
            n.id, n.since, n.inode, n.mode, n.uid, n.gid, n.links, n.atime, mtime, ctime,
            self.size, allocated, n.version, n.xattrs, n.rdev, n.target,
        )  # fmt: skip

    def layout(self, manifests: Manifests, start: int, end: int) -> Iterator[Extent]:
        """Where every byte from `start` to `end` is, the base's and the holes too."""
        page = parse(self.base.manifest)
        for extent in (*self.extents.within(start, end), Extent(end, end, None)):
            for run in manifests.runs(page, start, min(extent.start, self.kept)):
                yield Extent(start, start := start + run.length, run)
            if start < extent.start:
                yield Extent(start, extent.start, Run(None, 0, extent.start - start))
            if extent.start < end:
                yield extent
            start = extent.end

    def load(self, extent: Extent) -> bytes | Run:
        """The extent's source, with bytes for those in the spool file. Safe in any thread."""
        start, end, source = extent
        if isinstance(source, Piece):
            assert self.file is not None
            return self.file.read(source, end - start)
        assert source is not None
        return source

    async def idle(self) -> None:
        """Return when nobody holds the spool. It may be `gone` by then."""
        while self.busy:
            if self._waiting is None:
                self._waiting = ParkingLot()
            await self._waiting.park()

    def hold(self, below: int = EVERYTHING) -> None:
        assert not self.busy
        self.busy, self.held_below = True, below

    def let_go(self) -> None:
        self.busy, self.held_below = False, 0
        if self._waiting:
            self._waiting.unpark_all()


def to_row(spool: Spool, node: Node) -> bytes:
    """As a catalog row, which makes the spool durable without making a version."""
    file = spool.file.path.name if spool.file else None
    times = spool.time, spool.mtime, node.mtime
    return spool_format.pack((spool.by, spool.size, spool.kept, *times, file, spool.extents.items))


def from_row(rows: Rows, node_id: NodeId, row: bytes, folder: Path, space: Space) -> Spool:
    """The commit that saves a version deletes the row, so the node's content is still the base."""
    by, size, kept, time, mtime, node_mtime, file, extents = spool_format.fields(row)
    node = rows.node(node_id)
    # A row of catalog format 1 has only the author.
    by = activities.begin(by, "") if isinstance(by, str) else Activity(*by)
    spool = Spool(node_id, rows.content(node), by, time, space)
    spool.size, spool.kept, spool.first_time = size, kept, 0  # The row does not tell when.
    spool.mtime = mtime if node.mtime == node_mtime else None  # Or it was set after the row.
    spool.file = SpoolFile(folder / file) if file else None
    for start, end, source in extents:
        if source is None and spool.file:
            for extent in spool.file.summed(start, end):
                spool.extents.put(extent)
        else:
            spool.extents.put(Extent(start, end, spool_format.source_of(source)))
    if spool.file:
        spool.file.adopt(spool.extents.items)
    spool.has_row = spool.row_is_current = spool.holds_a_save = True
    return spool
