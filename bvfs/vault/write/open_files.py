"""One record for each node that is open or has unsealed writes, so that a rebase moves it whole.

Whatever waits must keep the record, and not the node's id, which may have changed by then.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from mmap import PAGESIZE
from operator import attrgetter
from typing import TypeVar

from bvfs.model.activities import Activity
from bvfs.model.ids import NodeId
from bvfs.vault.read.chunk_reader import Cursor
from bvfs.vault.write.spool import Spool

T = TypeVar("T")


class OpenFile:
    __slots__ = (
        "cached",
        "handles",
        "node",
        "other_inodes",
        "spool",
        "stale_ends",
        "timed",
        "writers",
    )

    def __init__(self, node: NodeId) -> None:
        self.node = node
        self.handles: set[Handle] = set()
        self.writers = 0
        self.spool: Spool | None = None
        self.timed = False  # The clock made its last version.
        self.cached = False  # The kernel may hold pages that a direct write leaves stale.
        # Sizes from before a change from elsewhere, which the kernel may still take for the end.
        self.stale_ends: frozenset[int] = frozenset()
        # The kernel also has it open under these numbers, each with pages of its own.
        self.other_inodes: frozenset[int] = frozenset()

    def place(self, offset: int, length: int, size: int, *, appends: bool) -> int:
        """Where a write belongs. The kernel turns an append into a write at the end that it knows.

        Any other offset is meant: a handle that appends also writes mapped pages, and may have
        dropped its flag.
        """
        if appends and offset == size:
            self.stale_ends = frozenset()
        elif appends and offset in self.stale_ends:
            self.stale_ends = frozenset({offset + length})
            return size
        else:
            self.stale_ends = frozenset(max(end, offset + length) for end in self.stale_ends)
        return offset

    def note_read(self, offset: int, length: int) -> None:
        """The kernel reads no page that lies beyond the end that it knows."""
        last_page = (offset + length - 1) // PAGESIZE * PAGESIZE
        self.stale_ends = frozenset(end for end in self.stale_ends if end > last_page)


class Handle:
    __slots__ = (
        "appends",
        "by",
        "cursor",
        "direct_inode",
        "file",
        "joined",
        "met_others",
        "updates",
        "version",
        "writes",
    )

    def __init__(self, file: OpenFile, flags: int, by: Activity) -> None:
        self.file, self.by = file, by
        self.writes = bool(flags & (os.O_ACCMODE | os.O_TRUNC))
        self.appends = bool(flags & os.O_APPEND)
        self.updates = flags & (os.O_ACCMODE | os.O_APPEND) == os.O_RDWR  # As for a database.
        self.joined: Spool | None = None  # A database's, which is known to take its writes.
        self.met_others = False  # It has written after writes of another activity.
        self.cursor: Cursor | None = None
        self.version = 0
        self.direct_inode = 0  # Set if it writes past the kernel's page cache.
        file.handles.add(self)

    @property
    def node(self) -> NodeId:
        return self.file.node


class RebasedNodes:
    """What rebases have done to nodes' ids since some moment, for a call that waited meanwhile.

    It is a link in a chain. The vault keeps only the last, and each waiting call its own.
    """

    __slots__ = ("_moved", "later")

    def __init__(self) -> None:
        self._moved: dict[NodeId, NodeId] = {}
        self.later: RebasedNodes | None = None  # None until a rebase comes.

    def add(self, moved: dict[NodeId, NodeId]) -> "RebasedNodes":
        """Returns the new last link."""
        self._moved, self.later = moved, RebasedNodes()
        return self.later

    def follow(self, node: NodeId) -> NodeId:
        link = self
        while link.later:
            node, link = link._moved.get(node, node), link.later
        return node


class OpenFiles:
    def __init__(self) -> None:
        self.by_node: dict[NodeId, OpenFile] = {}
        self.spools: Mapping[NodeId, Spool] = _Having(self.by_node, attrgetter("spool"))
        self.writers: Mapping[NodeId, int] = _Having(self.by_node, attrgetter("writers"))
        self.moves = RebasedNodes()  # For nodes that are not open.

    def of(self, node: NodeId) -> OpenFile:
        """The caller gives it a handle, a writer or a spool before it waits."""
        file = self.by_node.get(node)
        if file is None:
            file = self.by_node[node] = OpenFile(node)
        return file

    def tidy(self, file: OpenFile) -> None:
        if not (file.handles or file.writers or file.spool) and self.by_node.get(file.node) is file:
            del self.by_node[file.node]

    def handles(self) -> list[Handle]:
        return [handle for file in self.by_node.values() for handle in file.handles]

    def move(self, moved: dict[NodeId, NodeId]) -> None:
        """Other nodes stand for these. Of files that meet at one node, at most one has a spool."""
        self.moves = self.moves.add(moved)
        for file in [self.by_node.pop(old) for old in moved.keys() & self.by_node.keys()]:
            file.node, file.timed = moved[file.node], False
            if file.spool:
                file.spool.node = file.node
            for handle in file.handles:
                handle.cursor = None
            if (other := self.by_node.setdefault(file.node, file)) is not file:
                is_written = file.spool or (file.writers and not other.spool)
                stays, joins = (file, other) if is_written else (other, file)
                for handle in joins.handles:
                    handle.file = stays
                stays.handles |= joins.handles
                stays.writers += joins.writers
                stays.cached |= joins.cached
                stays.other_inodes |= joins.other_inodes
                self.by_node[file.node] = stays


class _Having(Mapping[NodeId, T]):
    """One field of the files that have it set."""

    def __init__(self, files: dict[NodeId, OpenFile], field: Callable[[OpenFile], T]) -> None:
        self._files, self._field = files, field

    def __getitem__(self, node: NodeId) -> T:
        if value := self._field(self._files[node]):
            return value
        raise KeyError(node)

    def __contains__(self, node: object) -> bool:
        return node in self._files and bool(self._field(self._files[node]))

    def __iter__(self) -> Iterator[NodeId]:
        return (node for node, file in self._files.items() if self._field(file))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return any(map(self._field, self._files.values()))
