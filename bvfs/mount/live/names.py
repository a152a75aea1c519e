"""Finding, making, moving and removing names."""

import errno
from collections.abc import Callable, Sequence
from stat import S_IFLNK

import pyfuse3
from pyfuse3 import EntryAttributes, FUSEError, RequestContext

from bvfs.model.ids import ROOT_INODE, NodeId
from bvfs.model.limits import SANDBOX_FORKS, VIEW_NAME
from bvfs.model.records import Node
from bvfs.mount import file_handles
from bvfs.mount.callers import Sender
from bvfs.mount.channel import NO_INODE
from bvfs.mount.errors import log
from bvfs.mount.listings import DOTS
from bvfs.mount.live.state import State, live
from bvfs.mount.replies import CACHE_SECONDS
from bvfs.namespace import paths
from bvfs.vault.write import sqlite_journals
from bvfs.views.top import Top
from bvfs.views.view import FIRST_INODE

_RENAME_WHITEOUT = 4
_ABSENT = EntryAttributes()
_ABSENT.entry_timeout = CACHE_SECONDS


class Names(State):
    @live
    async def lookup(self, parent: int, name: bytes, caller: RequestContext) -> EntryAttributes:
        if name in DOTS:
            top_node = self._nodes[ROOT_INODE]
            return self._entry(file_handles.resolve(self._rows, top_node, parent, name))
        node = self._tree.find(self._nodes[parent], name)
        if node is not None:
            return self._entry(node)
        if name == VIEW_NAME:
            top = Top(self._node(parent), self._vault.status, self._indexing.search)
            return self.views.remember(top, settled=True)
        if name.startswith(self.barrier.alias_prefix):
            return self._alias(self.barrier.take_alias(caller.pid, name))
        return _ABSENT

    def _sandbox_forks(self, folder: NodeId) -> EntryAttributes | None:
        """Only the mount's top has them, since the kernel lets a folder have one name."""
        node = paths.find(self._rows, SANDBOX_FORKS) if folder == self._nodes[ROOT_INODE] else None
        if node is None:
            return None
        attributes = self._entry(node)
        attributes.entry_timeout = 0  # Its parent is a view, whose names are never invalidated.
        return attributes

    def _alias(self, inode: int | None) -> EntryAttributes:
        if inode is None or not self._nodes.has(inode):
            raise FUSEError(errno.ENOENT)  # Unlike `_ABSENT`, this is not cached.
        attributes = self._inodes.attributes(node := self._node(inode))
        attributes.st_ino, attributes.entry_timeout = pyfuse3.InodeT(inode), 0
        self._nodes.remember(inode, node.id)
        return attributes

    async def forget(self, forgotten: Sequence[tuple[int, int]]) -> None:
        if forgotten[0][0] == NO_INODE:
            return await self.channel.rest_of_handler()
        for inode, count in forgotten:
            self.forget_live(inode, count)
        await self.views.forget([each for each in forgotten if each[0] >= FIRST_INODE])

    def forget_live(self, inode: int, count: int) -> None:
        try:
            if node := self._inodes.forget(inode, count):
                self._cached.forgotten(node)
        except Exception:  # There is no reply to carry an error.
            log.exception("forget failed")

    @live
    async def readlink(self, inode: int, _: RequestContext) -> bytes | None:
        return self._node(inode).target

    async def _make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: RequestContext,
        rdev: int = 0,
        target: bytes | None = None,
    ) -> Node:
        who = await self._who(caller)
        owner = who.by, caller.uid, caller.gid, caller.umask
        return await self._tree.make(self._nodes[parent], name, mode, *owner, rdev, target, who.pid)

    @live
    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, caller: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._make(parent, name, mode, caller, rdev))

    @live
    async def mkdir(
        self, parent: int, name: bytes, mode: int, caller: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._make(parent, name, mode, caller))

    @live
    async def symlink(
        self, parent: int, name: bytes, target: bytes, caller: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._make(parent, name, S_IFLNK | 0o777, caller, 0, target))

    async def add_name(self, inode: int, parent: int, name: bytes, caller: Sender) -> Node:
        if inode >= FIRST_INODE:
            raise FUSEError(errno.EROFS)
        who = await self._who(caller)
        await self._tree.link(self._nodes[inode], self._nodes[parent], name, who.by, who.pid)
        return self._node(inode)

    @live
    async def unlink(
        self, parent: int, name: bytes, caller: Sender, sure: Callable[[], None] | None = None
    ) -> None:
        who = await self._who(caller)
        folder = self._nodes[parent]
        node = self._tree.find(folder, name) if sqlite_journals.is_name(name) else None
        commits = node is not None and self._journals.could_come_back(node)
        sure = None if commits else sure
        gone = await self._tree.remove(folder, name, who.by, who.pid, folder=False, sure=sure)
        if commits:
            await self._journals.make_end_durable(gone)

    @live
    async def rmdir(self, parent: int, name: bytes, caller: RequestContext) -> None:
        who = await self._who(caller)
        gone = await self._tree.remove(self._nodes[parent], name, who.by, who.pid, folder=True)
        self._inodes.retire(gone)

    def _destination(self, folder: int) -> NodeId:
        if folder >= FIRST_INODE:
            raise FUSEError(errno.EROFS)
        return self._nodes[folder]

    @live
    async def rename(
        self,
        parent: int,
        name: bytes,
        new_parent: int,
        new_name: bytes,
        flags: int,
        caller: Sender,
    ) -> None:
        whiteout = (caller.uid, caller.gid) if flags & _RENAME_WHITEOUT else None
        flags &= ~_RENAME_WHITEOUT
        if flags not in (0, pyfuse3.RENAME_NOREPLACE, pyfuse3.RENAME_EXCHANGE):
            raise FUSEError(errno.EINVAL)
        who = await self._who(caller)
        replaced = await self._tree.rename(
            *(self._nodes[parent], name, self._destination(new_parent), new_name, who.by, who.pid),
            replace=flags != pyfuse3.RENAME_NOREPLACE,
            exchange=flags == pyfuse3.RENAME_EXCHANGE,
            whiteout=whiteout,
        )
        self._inodes.retire(replaced)
