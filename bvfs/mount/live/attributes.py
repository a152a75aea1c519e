"""A node's mode, owner, times, size and extended attributes."""

import errno
from collections.abc import Callable

from pyfuse3 import EntryAttributes, FUSEError, RequestContext

from bvfs.model.ids import NodeId
from bvfs.model.operations import SetAttrs
from bvfs.model.records import Node
from bvfs.mount import bvfs_xattrs, callers, set_id
from bvfs.mount.callers import Sender
from bvfs.mount.live.state import State, live
from bvfs.namespace.rules import acl
from bvfs.namespace.rules.modes import CAPABILITY
from bvfs.namespace.rules.tree_rules import is_xattr_name
from bvfs.vault.file_clock import file_time


class Attributes(State):
    def describe(self, inode: int) -> tuple[NodeId, EntryAttributes]:
        return (node := self._node(inode)).id, self._inodes.attributes(node)

    @live
    async def getattr(self, inode: int, _: RequestContext) -> EntryAttributes:
        return self._inodes.attributes(self._node(inode))

    async def set_attributes(
        self,
        inode: int,
        caller: Sender,
        size: int | None,
        mode: int | None,
        uid: int | None,
        gid: int | None,
        atime: int | None,
        mtime: int | None,
        sure: Callable[[Node], None] | None = None,
    ) -> Node:
        by = (await self._who(caller)).by
        node = self._node(inode)
        if size is not None:
            await self._clear_privileges(node, caller, by)
            commits = not size and self._journals.ends_by_truncation(node)
            await self._files.truncate(self._nodes[inode], size, by)
            if commits:
                await self._journals.make_end_durable(node)
        else:
            if node.xattrs and (uid is not None or gid is not None):
                await set_id.clear_capability(self._rows, self._tree, node, by)
            # With nothing set, this is `chown -1 -1`, or the kernel's notice of a write.
            is_write = uid is None and gid is None and self._precedes_a_write(node, caller)
            if mode is None and atime is None and mtime is None and not is_write:
                mode = set_id.cleared_mode(node, caller)
            change = SetAttrs(file_time(), node.id, mode, uid, gid, atime, mtime)
            await self._tree.set_attrs(change, by, sure)
        return self._node(inode)

    def _precedes_a_write(self, node: Node, caller: Sender) -> bool:
        """Root's write keeps set-id bits. Its notice comes only right after a capability went."""
        is_notice, self._disarmed = self._disarmed == (caller.pid, node.inode), None
        return is_notice and node.id in self._vault.writers and callers.keeps_set_id(caller)

    def _xattrs(self, inode: int) -> dict[bytes, bytes]:
        if not self.enable_acl:
            raise FUSEError(errno.ENOSYS)  # The kernel never asks again.
        return self._rows.xattrs(self._node(inode))

    @live
    async def getxattr(self, inode: int, name: bytes, _: RequestContext) -> bytes:
        value = self._xattrs(inode).get(name)
        if name.startswith(bvfs_xattrs.PREFIX):
            with self.interrupts.cancelling():
                value = await bvfs_xattrs.fact(self._vault, self._node(inode), name)
        if value is None:
            raise FUSEError(errno.ENODATA if is_xattr_name(name) else errno.ENOTSUP)
        return value

    @live
    async def listxattr(self, inode: int, caller: RequestContext) -> list[bytes]:
        return callers.visible_xattrs(self._xattrs(inode), caller)

    @live
    async def setxattr(
        self, inode: int, name: bytes, value: bytes | None, caller: RequestContext
    ) -> None:
        if not self.enable_acl:
            raise FUSEError(errno.ENOSYS)
        if name.startswith(bvfs_xattrs.PREFIX):
            raise FUSEError(errno.EPERM)
        by = (await self._who(caller)).by
        await self._tree.set_xattr(self._nodes[inode], name, value, by)
        if name == acl.ACCESS and value is not None:
            await set_id.clear_for_acl(self._tree, self._node(inode), caller, by)

    async def removexattr(self, inode: int, name: bytes, caller: RequestContext) -> None:
        await self.setxattr(inode, name, None, caller)
        if name == CAPABILITY:
            self._disarmed = caller.pid, inode
