"""The calls that programs make for every file, decoded and answered with no library between.

Their rules are the adapter's. Questions about a view, and rare forms, are left to pyfuse3.
"""

import errno
from collections.abc import Callable
from functools import partial
from inspect import unwrap
from struct import Struct
from types import MethodType
from typing import TypeVar, cast

from bvfs.content.coding import Bytes
from bvfs.model.limits import KIB, VIEW_NAME
from bvfs.model.records import Node
from bvfs.model.units import SECOND
from bvfs.mount import bvfs_xattrs, opcodes, replies
from bvfs.mount.adapter import Adapter
from bvfs.mount.calls import Calls
from bvfs.mount.channel import Request
from bvfs.mount.listings import DOTS
from bvfs.namespace.rules.tree_rules import is_xattr_name
from bvfs.vault.vault import Vault
from bvfs.views.view import FIRST_INODE

Method = TypeVar("Method", bound=Callable[..., object])

_LOOKUP = opcodes.LOOKUP, Struct("=")
_FORGOTTEN = Struct("=16xQ16xQ")  # The inode, and how many of its replies.
_GETATTR = opcodes.GETATTR, Struct("=16x")
_SETATTR = opcodes.SETATTR, Struct("=I12xQ8xqq8xII4xI4xII4x")
_UNLINK = opcodes.UNLINK, Struct("=")
_RENAME = opcodes.RENAME, Struct("=Q")
_LINK = opcodes.LINK, Struct("=Q")
_OPEN = opcodes.OPEN, Struct("=I4x")
_READ = opcodes.READ, Struct("=QqI20x")
_WRITE = opcodes.WRITE, Struct("=Qq24x")
_RELEASE = opcodes.RELEASE, Struct("=Q16x")
_GETXATTR = opcodes.GETXATTR, Struct("=8x")
_CREATE = opcodes.CREATE, Struct("=III4x")
_TMPFILE = opcodes.TMPFILE, Struct("=III4x")
_MODE, _UID, _GID, _SIZE, _ATIME, _MTIME = (1 << bit for bit in range(6))
# Threads do most of the work of a long read or write. They need the core that polling would take,
# and the loop to hand them more as soon as they are done.
_LONG_BYTES = 256 * KIB


def _bare(method: Method) -> Method:
    """Without the adapter's routing and guard, since `Calls` has its own."""
    bound = cast(MethodType, method)
    return cast(Method, MethodType(unwrap(bound.__func__), bound.__self__))


class FrequentCalls:
    def __init__(self, calls: Calls, vault: Vault, adapter: Adapter) -> None:
        self._adapter, self._inodes, self._nodes = adapter, adapter.inodes, adapter.inodes.nodes
        self._node, self._current, self._find = (
            vault.rows.node,
            vault.files.current,
            vault.tree.find,
        )
        self._channel, self._early = calls.channel, calls.channel.reply_early
        self._open, self._release = _bare(adapter.open), _bare(adapter.release)
        self._read, self._write = _bare(adapter.read), _bare(adapter.write)
        self._unlink, self._rename = _bare(adapter.unlink), _bare(adapter.rename)
        calls.channel.handlers[opcodes.FORGET] = self.forget
        calls.add_immediate(*_LOOKUP, self.lookup)
        calls.add_immediate(*_GETATTR, self.getattr)
        if adapter.enable_acl:
            calls.add_immediate(*_GETXATTR, self.getxattr)
        calls.add_inline(*_OPEN, self.open)
        calls.add_inline(*_READ, self.read)
        calls.add_inline(*_WRITE, self.write)
        calls.add_inline(*_RELEASE, self.release)
        calls.add_inline(*_UNLINK, self.unlink)
        calls.add_inline(*_RENAME, self.rename)
        calls.add_inline(*_SETATTR, self.setattr, changes=True)
        calls.add_inline(*_CREATE, self.create, changes=True)
        calls.add_inline(*_TMPFILE, self.tmpfile, changes=True)
        calls.add_inline(*_LINK, self.link, changes=True)

    def lookup(self, parent: int) -> bytes | None:
        name = self._channel.name()
        if parent >= FIRST_INODE or name in DOTS:  # A file handle's inode may not be known.
            return None
        if node := self._find(self._nodes[parent], name):
            return self._inodes.entry(node)
        return None if name.startswith(VIEW_NAME) else replies.ABSENT

    def forget(self) -> bool:
        inode, count = _FORGOTTEN.unpack_from(self._channel.request)
        if is_live := inode < FIRST_INODE:
            self._adapter.forget_live(inode, count)
        return bool(is_live)

    def getattr(self, inode: int) -> bytes | None:
        if inode >= FIRST_INODE:
            return None
        return replies.attributes(self._current(self._node(self._nodes[inode])))

    def getxattr(self, inode: int) -> int | None:
        """Nearly always, it asks a file that has no attributes for a capability or an ACL."""
        name = self._channel.name(_GETXATTR[1].size)
        if inode >= FIRST_INODE or name.startswith(bvfs_xattrs.PREFIX):
            return None
        if self._node(self._nodes[inode]).xattrs:
            return None
        return errno.ENODATA if is_xattr_name(name) else None

    async def setattr(
        self, request: Request, valid: int, size: int,
        atime: int, mtime: int, atime_ns: int, mtime_ns: int, mode: int, uid: int, gid: int,
    ) -> bytes:  # fmt: skip
        node = await self._adapter.set_attributes(
            request.inode,
            request,
            size if valid & _SIZE else None,
            mode if valid & _MODE else None,
            uid if valid & _UID else None,
            gid if valid & _GID else None,
            atime * SECOND + atime_ns if valid & _ATIME else None,
            mtime * SECOND + mtime_ns if valid & _MTIME else None,
            partial(self._reply_with, request.unique) if self._channel.has_own_core else None,
        )
        if request.unique == self._channel.replied_early:
            return b""
        return replies.attributes(self._current(node))

    def _reply_with(self, unique: int, node: Node) -> None:
        self._early(unique, replies.attributes(self._current(node)))

    async def create(self, request: Request, flags: int, mode: int, umask: int) -> bytes:
        node, number, is_direct = await self._adapter.create_file(
            request.inode, request.body[:-1], mode, umask, flags, request
        )
        caching = replies.KEEP_CACHE | is_direct * replies.DIRECT_IO
        return self._inodes.entry(node) + replies.opened(number, caching)

    async def tmpfile(self, request: Request, flags: int, mode: int, umask: int) -> bytes:
        node, number = await self._adapter.create_nameless(
            request.inode, mode, umask, flags, request
        )
        return self._inodes.entry(node) + replies.opened(number, replies.KEEP_CACHE)

    async def link(self, request: Request, inode: int) -> bytes:
        node = await self._adapter.add_name(inode, request.inode, request.body[:-1], request)
        return self._inodes.entry(node)

    async def unlink(self, request: Request) -> bytes:
        sure = partial(self._early, request.unique, b"") if self._channel.has_own_core else None
        await self._unlink(request.inode, request.body[:-1], request, sure)
        return b""

    async def rename(self, request: Request, new_parent: int) -> bytes:
        name, new_name, _ = request.body.split(b"\0")
        await self._rename(request.inode, name, new_parent, new_name, 0, request)
        return b""

    async def open(self, request: Request, flags: int) -> bytes:
        file = await self._open(request.inode, flags, request)
        caching = file.keep_cache * replies.KEEP_CACHE | file.direct_io * replies.DIRECT_IO
        return replies.opened(file.fh, caching)

    async def read(self, _: Request, number: int, offset: int, length: int) -> list[Bytes]:
        if length >= _LONG_BYTES:
            self._channel.gives_way = True
        return await self._read(number, offset, length)

    async def write(self, request: Request, number: int, offset: int) -> bytes:
        if len(request.body) >= _LONG_BYTES:
            self._channel.gives_way = True
        reply = replies.size(len(request.body))
        sure = partial(self._early, request.unique, reply) if self._channel.has_own_core else None
        await self._write(number, offset, request.body, sure)
        return reply

    async def release(self, _: Request, number: int) -> bytes:
        await self._release(number)
        return b""
