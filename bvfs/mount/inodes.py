"""The nodes that the kernel knows by inode number, and telling it when they change."""

import errno
from collections.abc import Callable

import pyfuse3
import trio
from pyfuse3 import EntryAttributes

from bvfs.model.ids import ROOT_INODE, NodeId
from bvfs.model.records import Node
from bvfs.mount.inode_table import Known
from bvfs.vault.vault import Vault
from bvfs.vault.write.open_files import Handle

CACHE_SECONDS = 24 * 3600
_NODES_IN_MEMORY = 50_000
_BLOCK = 4096
_IO_BYTES = 128 << 10


def attributes_of(node: Node) -> EntryAttributes:
    attributes = EntryAttributes()
    attributes.st_ino = node.inode
    attributes.st_mode = node.mode
    attributes.st_nlink = node.links
    attributes.st_uid = node.uid
    attributes.st_gid = node.gid
    attributes.st_rdev = node.rdev
    attributes.st_size = node.size
    attributes.st_blksize = _IO_BYTES
    attributes.st_blocks = (node.allocated + _BLOCK - 1) // _BLOCK * 8
    attributes.st_atime_ns = node.atime
    attributes.st_mtime_ns = node.mtime
    attributes.st_ctime_ns = node.ctime
    attributes.entry_timeout = attributes.attr_timeout = CACHE_SECONDS
    return attributes


class Inodes:
    def __init__(self, vault: Vault) -> None:
        self._rows, self._files, self._kernel = vault.rows, vault.files, vault.kernel
        self.nodes: Known[NodeId] = Known(_NODES_IN_MEMORY, bytes, bytes)
        self.nodes[ROOT_INODE] = vault.top
        self._generations: dict[int, int] = {}

    def attributes(self, node: Node) -> EntryAttributes:
        attributes = attributes_of(self._files.current(node))
        if node.inode in self._generations:
            attributes.generation = self._generations[node.inode]
        return attributes

    def retire(self, node: Node | None) -> None:
        """The kernel keeps a folder that it removed dead for as long as anyone is in it.

        If a restore brings it back meanwhile, a new generation makes the kernel start afresh.
        """
        if node and node.is_folder:
            self._generations[node.inode] = self._generations.get(node.inode, 0) + 1

    def remember(self, node: Node) -> None:
        """Count one reply that names the node. It must answer until as many are forgotten."""
        self.nodes.remember(node.inode, node.id)

    def forget(self, inode: int, count: int) -> None:
        if inode != ROOT_INODE and (node := self.nodes.forget(inode, count)):
            self._generations.pop(inode, None)
            self._files.forget(node)

    def follow(self, moved: dict[NodeId, NodeId]) -> None:
        """A node that has lost its number, or is gone, leaves it to the one that stands for it."""
        for inode in self.nodes.inodes_of(moved):
            node = self.nodes[inode]
            if getattr(self._rows.find_node(node), "inode", None) != inode:
                self.nodes[inode] = moved[node]

    def may_keep_pages(self, handle: Handle, inode: int) -> bool:
        """Keep a new handle from what the kernel knew before a change from elsewhere."""
        if is_stale := self._kernel.is_stale(inode):
            invalidate_attributes(inode)
        # A page that is mapped must then be read first, which tells its writes from appends.
        return not (is_stale or handle.file.stale_ends)

    async def invalidate(self, names: set[tuple[NodeId, bytes]], nodes: set[NodeId]) -> None:
        known = {
            node.id: node.inode
            for node in map(self._rows.find_node, nodes)
            if node and self.nodes.has(node.inode)
        }
        entries = [(known[parent], name) for parent, name in names if parent in known]
        if known:
            await _invalidate_aside(entries, list(known.values()))


async def _invalidate_aside(entries: list[tuple[int, bytes]], inodes: list[int]) -> None:
    """The kernel takes locks here that a request may hold while it waits for the loop or a thread.

    So this neither runs on the loop, nor counts among the threads that requests share.
    """
    await trio.to_thread.run_sync(_invalidate, entries, inodes, limiter=trio.CapacityLimiter(1))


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
