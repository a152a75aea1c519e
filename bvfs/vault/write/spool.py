"""A file's unsealed state: written ranges and a size, over its last version."""

from collections.abc import Iterator
from pathlib import Path
from time import monotonic_ns

from trio.lowlevel import ParkingLot

from bvfs.catalog.rows import Rows
from bvfs.content.chunker import Cut
from bvfs.content.coding import Hasher
from bvfs.content.manifest import Manifests, Run, parse
from bvfs.folder import spool_format
from bvfs.folder.spool_format import Piece
from bvfs.model.ids import NodeId
from bvfs.model.limits import FILE_BYTES
from bvfs.model.records import Content, Node
from bvfs.vault.disk_space import Space
from bvfs.vault.write.extents import Extent, Extents
from bvfs.vault.write.spool_file import SpoolFile

EVERYTHING = FILE_BYTES + 1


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
    busy = False
    held_below = 0  # Writes before this offset must wait.
    _waiting: ParkingLot | None = None

    def __init__(self, node: NodeId, base: Content, author: str, time: int, space: Space) -> None:
        self.node, self.base, self.author = node, base, author
        self.time, self.began = time, monotonic_ns()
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

    def over(self, n: Node) -> Node:
        """The node as it will be once this is sealed. Its allocated size is an upper bound."""
        allocated = min(self.size, min(self.base.allocated, self.kept) + self.extents.covered)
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
    return spool_format.pack(
        (spool.author, spool.size, spool.kept, *times, file, spool.extents.items)
    )


def from_row(rows: Rows, node_id: NodeId, row: bytes, folder: Path, space: Space) -> Spool:
    """The commit that saves a version deletes the row, so the node's content is still the base."""
    author, size, kept, time, mtime, node_mtime, file, extents = spool_format.fields(row)
    node = rows.node(node_id)
    spool = Spool(node_id, rows.content(node), author, time, space)
    spool.size, spool.kept = size, kept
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
