"""What each inode number stands for while the kernel holds it, and telling the kernel of changes.

The kernel forgets an inode only when it is short of memory, so one `find` leaves it holding a
whole vault. Only the latest stay in this process's memory.
"""

import errno
from collections.abc import Callable, Collection
from itertools import islice
from typing import TypeVar

import pyfuse3
from pyfuse3 import EntryAttributes

from bvfs.catalog.spill import DiskCounts
from bvfs.model.ids import ROOT_INODE, NodeId
from bvfs.model.records import Node
from bvfs.mount import replies
from bvfs.mount.notices import notices
from bvfs.vault.vault import Vault
from bvfs.vault.write.open_files import Handle

T = TypeVar("T")
_AT_ONCE = 500
_SHELF_BYTES = 168  # Of the shelf's cache, for each inode that memory may hold.
_NODES_IN_MEMORY = 50_000


class Known(dict[int, T]):
    """Indexing finds every inode; a dict's other methods see only the latest.

    `pack` gives None for a value that must stay in memory.
    """

    def __init__(
        self, most: int, pack: Callable[[T], bytes | None], unpack: Callable[[bytes], T]
    ) -> None:
        self._most = self._limit = most
        self._pack, self._unpack = pack, unpack
        self._lookups: dict[int, int] = {}  # Beside those that the shelf counts.
        self._shelf: DiskCounts | None = None

    def __missing__(self, inode: int) -> T:
        if not (shelved := self._shelved(inode)):
            raise KeyError(inode)
        self._make_room()
        value = self[inode] = self._unpack(shelved[1])
        return value

    def remember(self, inode: int, value: T) -> T:
        """Count one reply that names the inode. Returns the value that stands for it."""
        if len(self) >= self._limit:
            self._make_room()
        self._lookups[inode] = self._lookups.get(inode, 0) + 1
        return self.setdefault(inode, value)

    def forget(self, inode: int, count: int) -> T | None:
        """Returns the value, if that was the last of its replies."""
        left, shelved = self._lookups.get(inode, 0) - count, self._shelved(inode)
        if left + (shelved[0] if shelved else 0) > 0:
            if inode not in self:
                self.__missing__(inode)
            self._lookups[inode] = left
            return None
        self._lookups.pop(inode, None)
        value = self.pop(inode, None)
        if self._shelf and shelved:
            self._shelf.remove(inode)
            return self._unpack(shelved[1]) if value is None else value
        return value

    def has(self, inode: int) -> bool:
        return inode in self or self._shelved(inode) is not None

    def inodes_of(self, values: Collection[T]) -> list[int]:
        packed = set(filter(None, map(self._pack, values)))
        shelved = self._shelf.numbers_of(packed) if self._shelf else []
        latest = [inode for inode, value in self.items() if value in values]
        return latest + [inode for inode in shelved if inode not in self]

    def _shelved(self, inode: int) -> tuple[int, bytes] | None:
        return self._shelf.get(inode) if self._shelf else None

    def _make_room(self) -> None:
        if len(self) < self._limit:
            return
        self._shelf = self._shelf or DiskCounts(self._most * _SHELF_BYTES)
        leaving = []
        for inode, value in list(islice(self.items(), _AT_ONCE)):
            if (packed := self._pack(value)) is None:
                self[inode] = self.pop(inode)  # To the back, out of the next turn's way.
            else:
                leaving.append((inode, self._lookups.get(inode, 0), packed))
        for inode, _, _ in leaving if self._shelf.add(leaving) else ():
            del self[inode]
            self._lookups.pop(inode, None)
        self._limit = max(self._most, len(self) + _AT_ONCE // 2)


def attributes_of(node: Node) -> EntryAttributes:
    attributes = EntryAttributes()
    attributes.st_ino = node.inode
    attributes.st_mode = node.mode
    attributes.st_nlink = node.links
    attributes.st_uid = node.uid
    attributes.st_gid = node.gid
    attributes.st_rdev = node.rdev
    attributes.st_size = node.size
    attributes.st_blksize = replies.IO_BYTES
    attributes.st_blocks = replies.blocks(node)
    attributes.st_atime_ns = node.atime
    attributes.st_mtime_ns = node.mtime
    attributes.st_ctime_ns = node.ctime
    attributes.entry_timeout = attributes.attr_timeout = replies.CACHE_SECONDS
    return attributes


def _generation(inode: int, node: NodeId) -> int:
    """It tells a file handle from one of another vault, or one whose number a crash has freed.

    A conflict copy shares these bytes of the id. The kernel gives the root 0.
    """
    return 0 if inode == ROOT_INODE else int.from_bytes(node[5:9]) >> 1 or 1


class Inodes:
    def __init__(self, vault: Vault) -> None:
        self._rows, self._files, self._kernel = vault.rows, vault.files, vault.kernel
        self.nodes: Known[NodeId] = Known(_NODES_IN_MEMORY, bytes, bytes)
        self.nodes[ROOT_INODE] = vault.top
        self._generations: dict[int, int] = {}

    def attributes(self, node: Node) -> EntryAttributes:
        attributes = attributes_of(self._files.current(node))
        attributes.generation = self.generation(node)
        return attributes

    def generation(self, node: Node) -> int:
        """It must not change while the kernel holds the inode."""
        return self._generations.get(node.inode) or _generation(node.inode, node.id)

    def entry(self, node: Node) -> bytes:
        """The body of a reply that names the node, which is counted."""
        body = self.uncounted_entry(node)
        self.nodes.remember(node.inode, node.id)
        return body

    def uncounted_entry(self, node: Node) -> bytes:
        return replies.entry(self._files.current(node), self.generation(node))

    def retire(self, node: Node | None) -> None:
        """The kernel keeps a folder that it removed dead for as long as anyone is in it.

        If a restore brings it back meanwhile, a new generation makes the kernel start afresh.
        """
        if node and node.is_folder:
            self._generations[node.inode] = self.generation(node) + 1

    def remember(self, node: Node) -> None:
        """Count one reply that names the node. It must answer until as many are forgotten."""
        self.nodes.remember(node.inode, node.id)

    def forget(self, inode: int, count: int) -> NodeId | None:
        """Returns the node, if the kernel holds it no longer."""
        if inode != ROOT_INODE and (node := self.nodes.forget(inode, count)):
            self._generations.pop(inode, None)
            self._files.forget(node)
            return node
        return None

    def holds(self, inode: int) -> bool:
        return self.nodes.has(inode)

    def follow(self, moved: dict[NodeId, NodeId]) -> None:
        """A node that has lost its number, or is gone, leaves it to the one that stands for it."""
        for inode in self.nodes.inodes_of(moved):
            node = self.nodes[inode]
            if getattr(self._rows.find_node(node), "inode", None) != inode:
                self._generations.setdefault(inode, _generation(inode, node))
                self.nodes[inode] = moved[node]

    def may_keep_pages(self, handle: Handle, inode: int) -> bool:
        """Keep a new handle from what the kernel knew before a change from elsewhere."""
        if is_stale := self._kernel.is_stale(inode):
            invalidate_attributes(inode)
        # A page that is mapped must then be read first, which tells its writes from appends.
        return not (is_stale or handle.file.stale_ends)

    async def invalidate(self, names: set[tuple[NodeId, bytes]], nodes: set[NodeId]) -> None:
        """A name may stand for another inode although its folder has not changed."""
        known = {
            node.id: node.inode
            for node in map(self._rows.find_node, nodes.union(parent for parent, _ in names))
            if node and self.nodes.has(node.inode)
        }
        entries = [(known[parent], name) for parent, name in names if parent in known]
        others = [
            n for node, all_ in self._files.other_inodes().items() if node in nodes for n in all_
        ]
        if known or others:
            await _invalidate_aside(entries, [*known.values(), *others])

    def expire_attributes(self, nodes: set[NodeId]) -> None:
        for node in filter(None, map(self._rows.find_node, nodes)):
            if self.nodes.has(node.inode):
                invalidate_attributes(node.inode)


async def _invalidate_aside(entries: list[tuple[int, bytes]], inodes: list[int]) -> None:
    await notices.send(lambda: _invalidate(entries, inodes))


def _invalidate(entries: list[tuple[int, bytes]], inodes: list[int]) -> None:
    for parent, name in entries:
        _notify(pyfuse3.invalidate_entry, parent, name)
    for inode in inodes:
        _notify(pyfuse3.invalidate_inode, inode)


async def invalidate_pages(inode: int) -> None:
    await _invalidate_aside([], [inode])


def invalidate_attributes(inode: int) -> None:
    """Unlike names and pages, this takes no lock that a request holds."""
    _notify(pyfuse3.invalidate_inode, inode, True)


def _notify(notice: Callable[..., None], *arguments: object) -> None:
    try:
        notice(*arguments)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.ENODEV):  # It has nothing cached.
            raise
