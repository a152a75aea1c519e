"""The pyfuse3 adapter: each handler translates a request and calls the vault.

The kernel checks permissions. `flush` is left to answer ENOSYS, which spares a request on every
close, except where `locks.py` takes it.
"""

import errno
import itertools
import os
from collections.abc import Awaitable, Callable, Sequence
from functools import partial, wraps
from stat import S_IFLNK
from typing import TypeVar, TypeVarTuple

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from bvfs.content.coding import Bytes
from bvfs.control.enclosures import Enclosures
from bvfs.control.watchers import IGNORED_MTIME, IGNORED_OPEN
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.ids import ROOT_INODE, NodeId
from bvfs.model.limits import NAME_BYTES, SANDBOX_FORKS, VIEW_NAME
from bvfs.model.operations import SetAttrs
from bvfs.model.records import Node
from bvfs.mount import bvfs_xattrs, callers, direct_io, file_handles, set_id
from bvfs.mount.attribution import Attribution
from bvfs.mount.barrier import Barrier
from bvfs.mount.callers import Sender
from bvfs.mount.channel import NO_INODE, Channel
from bvfs.mount.errors import answering, log
from bvfs.mount.indexing import Indexing
from bvfs.mount.inodes import Inodes
from bvfs.mount.listings import DOTS, CachedListings, Listing
from bvfs.mount.replies import CACHE_SECONDS
from bvfs.mount.views import Views
from bvfs.mount.write_flags import is_from_a_mapping
from bvfs.namespace import paths
from bvfs.namespace.rules import acl
from bvfs.namespace.rules.modes import CAPABILITY, SET_ID
from bvfs.namespace.rules.tree_rules import is_xattr_name
from bvfs.vault.disk_space import CHANGE_BYTES
from bvfs.vault.file_clock import file_time
from bvfs.vault.read.remote_reader import RemoteReading
from bvfs.vault.vault import Vault
from bvfs.vault.write import sqlite_journals
from bvfs.vault.write.open_files import Handle
from bvfs.views.top import Top
from bvfs.views.view import FIRST_INODE

_READER = Activity(0, "", "")  # A handle that changes nothing need not look at its process.
_RENAME_WHITEOUT = 4
_ABSENT = EntryAttributes()
_ABSENT.entry_timeout = CACHE_SECONDS

T = TypeVar("T")
Args = TypeVarTuple("Args")


def _live(
    handler: Callable[["Adapter", int, *Args], Awaitable[T]],
) -> Callable[["Adapter", int, *Args], Awaitable[T]]:
    """A handler for the live tree. A request about a view's inode or handle goes to the views."""
    guarded, request = answering(handler), handler.__name__

    @wraps(handler)
    def route(adapter: "Adapter", number: int, *rest: *Args) -> Awaitable[T]:
        if number >= FIRST_INODE:
            return adapter.views.answer(request, number, *rest)
        return guarded(adapter, number, *rest)

    return route


class Adapter:
    supports_dot_lookup = False
    enable_writeback_cache = False
    channel: Channel  # Set once it is mounted.

    def __init__(
        self, vault: Vault, indexing: Indexing, enclosures: Enclosures, *, xattrs: bool
    ) -> None:
        self.enable_acl, self._indexing = xattrs, indexing
        self._numbers = itertools.count(1)
        self._handles: dict[int, Handle] = {}
        self._openers: dict[int, Sender] = {}  # Of handles whose writes clear set-id bits.
        self._disarmed: tuple[int, int] | None = None  # Who last took a capability, from what.
        self._visits: set[int] = set()  # The handles of the barrier's visitors.
        self._listings: dict[int, Listing] = {}
        self._vault, self._rows, self._journals = vault, vault.rows, vault.journals
        self._tree, self._files, self._kernel = vault.tree, vault.files, vault.kernel
        self.attribution = Attribution(enclosures, vault.files)
        self._who = self.attribution.of
        self.inodes = self._inodes = Inodes(vault)
        self._nodes = self._inodes.nodes
        self.barrier = Barrier(vault.writers, self._numbers, lambda i: self._node(i).links > 0)
        self.views = Views(vault.rows, vault.reading, vault.history, xattrs=xattrs)
        self.views.forks_of = self._sandbox_forks
        self.interrupts, self._cached = self.views.interrupts, CachedListings(vault.rows)
        self._is_remote = isinstance(vault.reading, RemoteReading)
        vault.kernel.attach(self._inodes, self.barrier)

    def init(self) -> None:
        pass

    def _node(self, inode: int) -> Node:
        return self._rows.node(self._nodes[inode])

    def _destination(self, folder: int) -> NodeId:
        if folder >= FIRST_INODE:
            raise FUSEError(errno.EROFS)
        return self._nodes[folder]

    def _entry(self, node: Node) -> EntryAttributes:
        attributes = self._inodes.attributes(node)
        self._inodes.remember(node)
        return attributes

    @_live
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

    def describe(self, inode: int) -> tuple[NodeId, EntryAttributes]:
        return (node := self._node(inode)).id, self._inodes.attributes(node)

    @_live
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
    ) -> Node:
        node = self._node(inode)
        if mtime == IGNORED_MTIME:
            pass
        elif size is not None:
            by = self._who(caller).by
            await self._clear_privileges(node, caller, by)
            commits = not size and self._journals.ends_by_truncation(node)
            await self._files.truncate(self._nodes[inode], size, by)
            if commits:
                await self._journals.make_end_durable(node)
        else:
            by = self._who(caller).by
            if node.xattrs and (uid is not None or gid is not None):
                await set_id.clear_capability(self._rows, self._tree, node, by)
            # With nothing set, this is `chown -1 -1`, or the kernel's notice of a write.
            is_write = uid is None and gid is None and self._precedes_a_write(node, caller)
            if mode is None and atime is None and mtime is None and not is_write:
                mode = set_id.cleared_mode(node, caller)
            change = SetAttrs(file_time(), node.id, mode, uid, gid, atime, mtime)
            await self._tree.set_attrs(change, by)
        return self._node(inode)

    def _precedes_a_write(self, node: Node, caller: Sender) -> bool:
        """Root's write keeps set-id bits. Its notice comes only right after a capability went."""
        is_notice, self._disarmed = self._disarmed == (caller.pid, node.inode), None
        return is_notice and node.id in self._vault.writers and callers.keeps_set_id(caller)

    async def _clear_privileges(self, node: Node, caller: Sender, by: Activity) -> None:
        await set_id.clear_capability(self._rows, self._tree, node, by)
        await set_id.clear_for_write(self._tree, node, caller, by)

    @_live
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
        who = self._who(caller)
        owner = who.by, caller.uid, caller.gid, caller.umask
        return await self._tree.make(self._nodes[parent], name, mode, *owner, rdev, target, who.pid)

    @_live
    async def mknod(
        self, parent: int, name: bytes, mode: int, rdev: int, caller: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._make(parent, name, mode, caller, rdev))

    @_live
    async def mkdir(
        self, parent: int, name: bytes, mode: int, caller: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._make(parent, name, mode, caller))

    @_live
    async def symlink(
        self, parent: int, name: bytes, target: bytes, caller: RequestContext
    ) -> EntryAttributes:
        return self._entry(await self._make(parent, name, S_IFLNK | 0o777, caller, 0, target))

    async def create_file(
        self, parent: int, name: bytes, mode: int, umask: int, flags: int, caller: Sender
    ) -> tuple[Node, int, bool]:
        """Returns it with its handle's number, and whether that writes past the page cache."""
        who = self._who(caller)
        try:
            node = await self._tree.make(
                self._nodes[parent], name, mode, who.by, caller.uid, caller.gid, umask,
                process=who.pid,
            )  # fmt: skip
        except BvfsError as error:
            if error.errno == errno.EEXIST and not flags & os.O_EXCL:
                raise FUSEError(errno.ESTALE) from None  # A command made it: look it up again.
            raise
        handle = self._files.open_new(node, flags, who.by)
        self.attribution.opened(handle, flags, who, made=True)
        number = self._opened(handle, node.inode, flags, caller)
        return node, number, direct_io.begin(handle, node.inode, flags)

    async def create_nameless(
        self, parent: int, mode: int, umask: int, flags: int, caller: Sender
    ) -> tuple[Node, int]:
        who = self._who(caller)
        owner = caller.uid, caller.gid, umask
        node = await self._tree.make_nameless(self._nodes[parent], mode, *owner)
        handle = self._files.open_new(node, flags, who.by)
        self.attribution.opened(handle, flags, who, made=False)
        return node, self._opened(handle, node.inode, flags, caller)

    async def add_name(self, inode: int, parent: int, name: bytes, caller: Sender) -> Node:
        if inode >= FIRST_INODE:
            raise FUSEError(errno.EROFS)
        who = self._who(caller)
        await self._tree.link(self._nodes[inode], self._nodes[parent], name, who.by, who.pid)
        return self._node(inode)

    @_live
    async def unlink(self, parent: int, name: bytes, caller: Sender) -> None:
        who = self._who(caller)
        folder = self._nodes[parent]
        node = self._tree.find(folder, name) if sqlite_journals.is_name(name) else None
        commits = node is not None and self._journals.could_come_back(node)
        gone = await self._tree.remove(folder, name, who.by, who.pid, folder=False)
        if commits:
            await self._journals.make_end_durable(gone)

    @_live
    async def rmdir(self, parent: int, name: bytes, caller: RequestContext) -> None:
        who = self._who(caller)
        gone = await self._tree.remove(self._nodes[parent], name, who.by, who.pid, folder=True)
        self._inodes.retire(gone)

    @_live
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
        who = self._who(caller)
        replaced = await self._tree.rename(
            *(self._nodes[parent], name, self._destination(new_parent), new_name, who.by, who.pid),
            replace=flags != pyfuse3.RENAME_NOREPLACE,
            exchange=flags == pyfuse3.RENAME_EXCHANGE,
            whiteout=whiteout,
        )
        self._inodes.retire(replaced)

    @_live
    async def open(self, inode: int, flags: int, caller: Sender) -> FileInfo:
        if flags & (IGNORED_OPEN | os.O_TRUNC) == IGNORED_OPEN:
            flags = os.O_RDONLY
        # `grep -r` gives O_NOFOLLOW too.
        elif flags & (os.O_NONBLOCK | os.O_NOFOLLOW | os.O_TRUNC) == os.O_NONBLOCK:
            await self._stand_in_for_syncfs(caller)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            who = self._who(caller)
            if flags & os.O_TRUNC:
                await self._clear_privileges(self._node(inode), caller, who.by)
            handle = await self._files.open(self._nodes[inode], flags, who.by)
            self.attribution.opened(handle, flags, who, made=False)
        else:
            if self.attribution.redirections:
                self.attribution.look_at_shells()
            handle = await self._files.open(self._nodes[inode], flags, _READER)
        opened = FileInfo(pyfuse3.FileHandleT(self._opened(handle, inode, flags, caller)))
        if handle.appends or self._kernel.untold:
            opened.keep_cache = self._inodes.may_keep_pages(handle, inode)
        return opened

    async def _stand_in_for_syncfs(self, caller: Sender) -> None:
        """Linux keeps `syncfs` from us, but `sync -f` first opens its path, with O_NONBLOCK."""
        if callers.is_sync_program(caller.pid):
            await self.interrupts.leaving(self._sync_all)

    async def _sync_all(self) -> None:
        await self.barrier.collect(pages=True)
        await self._files.fsync_all()

    def _syncing(self, work: Callable[[], Awaitable[None]]) -> Awaitable[None]:
        return self.interrupts.leaving(work) if self._is_remote else work()

    def _opened(self, handle: Handle, inode: int, flags: int, caller: Sender) -> int:
        number = next(self._numbers)
        self._handles[number] = handle
        if handle.writes and caller.uid:
            self._openers[number] = caller
        if flags & os.O_ACCMODE == os.O_RDWR:
            self.barrier.opened_mappable(number, inode)
        elif self.barrier.visitors and caller.pid in self.barrier.visitors:
            self._visits.add(number)
        return number

    @_live
    async def read(self, number: int, offset: int, length: int) -> list[Bytes]:
        handle = self._handles[number]
        file = handle.file
        file.cached = True
        if file.stale_ends:
            file.note_read(offset, length)
        if not self._is_remote:
            return await self._files.read_parts(handle, offset, length)
        with self.interrupts.cancelling():
            return await self._files.read_parts(handle, offset, length)

    @_live
    async def write(self, number: int, offset: int, data: bytes) -> int:
        handle = self._handles[number]
        file = handle.file
        held_back = self.interrupts.cancelling_write() if self._vault.pace.slowed else None
        self.attribution.writing(handle)
        node, opener = self._rows.node(file.node), self._openers.get(number)
        if (node.xattrs or node.mode & SET_ID) and not is_from_a_mapping(self.channel):
            if handle.direct_inode or not self.enable_acl:
                await set_id.clear_capability(self._rows, self._tree, node, handle.by)
            if opener:
                await set_id.clear_for_write(self._tree, node, opener, handle.by)
        if held_back is None:
            placed = await self._files.write(handle, offset, data)
        else:
            with held_back:  # A write does all of its waiting before it changes anything.
                placed = await self._files.write(handle, offset, data)
        if placed != offset:
            # The kernel has the bytes in the wrong page, which it keeps locked until the reply.
            self._kernel.tell_soon(set(), {file.node}, {node.inode: offset + len(data)})
        if not handle.direct_inode:
            file.cached = True
        elif file.cached:
            await direct_io.drop_pages(handle)
        return len(data)

    def handle(self, number: int) -> Handle:
        return self._handles[number]

    async def changing(self, number: int, caller: Sender) -> Handle:
        """The handle, for a call other than `write` that is about to change the file's bytes."""
        self.attribution.writing(handle := self._handles[number])
        await self._clear_privileges(self._rows.node(handle.node), caller, handle.by)
        return handle

    async def flush(self, *_: object) -> None:
        raise FUSEError(errno.ENOSYS)

    poll = access = flush

    @_live
    async def release(self, number: int) -> None:
        self._openers.pop(number, None)
        self._visits.discard(number)
        self.barrier.released(number)
        handle = self._handles.pop(number)
        try:
            self.attribution.released(handle)
        finally:
            await self._files.release(handle)

    @_live
    async def fsync(self, number: int, _: bool) -> None:
        if number not in self._visits:  # A visitor only wants the pages out of the kernel.
            handle = self._handles[number]
            await self._syncing(partial(self._files.fsync, handle.node))
            self.attribution.synced(handle)

    @_live
    async def opendir(self, inode: int, caller: RequestContext) -> int:
        await self._stand_in_for_syncfs(caller)
        number = next(self._numbers)
        self._listings[number] = Listing(self._rows, self._nodes[inode])
        return number

    def open_folder(self, inode: int) -> tuple[int, bool]:
        """A handle, and whether the kernel may keep the listing that it has."""
        folder, number = self._node(inode), next(self._numbers)
        self._listings[number] = Listing(self._rows, folder.id)
        return number, self._cached.may_keep(folder)

    def listing(self, number: int) -> Listing:
        return self._listings[number]

    def close_folder(self, number: int) -> None:
        self.barrier.released(number)
        del self._listings[number]

    async def readdir(self, number: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        """Of a view. `open_folders.py` answers this and the next for the live tree."""
        await self.views.readdir(number, offset, token)

    async def releasedir(self, number: int) -> None:
        await self.views.releasedir(number)

    @answering
    async def fsyncdir(self, _number: int, _: bool) -> None:
        await self._syncing(self._vault.make_durable)

    @answering
    async def statfs(self, _: RequestContext) -> pyfuse3.StatvfsData:
        disk, stats = os.statvfs(self._vault.folder.path), pyfuse3.StatvfsData()
        available = self._vault.free_space()
        stats.f_bsize = stats.f_frsize = disk.f_frsize
        stats.f_blocks = disk.f_blocks
        stats.f_bfree = stats.f_bavail = available // disk.f_frsize
        if quota := self._vault.quota():
            size, used = quota
            stats.f_blocks = max(size // disk.f_frsize, 1)  # df hides a file system with none.
            stats.f_bfree = max(size - used, 0) // disk.f_frsize
            stats.f_bavail = min(stats.f_bavail, stats.f_bfree)
        stats.f_ffree = stats.f_favail = available // CHANGE_BYTES
        stats.f_files = stats.f_ffree + self._rows.last_inode
        stats.f_namemax = NAME_BYTES
        return stats

    def _xattrs(self, inode: int) -> dict[bytes, bytes]:
        if not self.enable_acl:
            raise FUSEError(errno.ENOSYS)  # The kernel never asks again.
        return self._rows.xattrs(self._node(inode))

    @_live
    async def getxattr(self, inode: int, name: bytes, _: RequestContext) -> bytes:
        value = self._xattrs(inode).get(name)
        if name.startswith(bvfs_xattrs.PREFIX):
            with self.interrupts.cancelling():
                value = await bvfs_xattrs.fact(self._vault, self._node(inode), name)
        if value is None:
            raise FUSEError(errno.ENODATA if is_xattr_name(name) else errno.ENOTSUP)
        return value

    @_live
    async def listxattr(self, inode: int, caller: RequestContext) -> list[bytes]:
        return callers.visible_xattrs(self._xattrs(inode), caller)

    @_live
    async def setxattr(
        self, inode: int, name: bytes, value: bytes | None, caller: RequestContext
    ) -> None:
        if not self.enable_acl:
            raise FUSEError(errno.ENOSYS)
        if name.startswith(bvfs_xattrs.PREFIX):
            raise FUSEError(errno.EPERM)
        by = self._who(caller).by
        await self._tree.set_xattr(self._nodes[inode], name, value, by)
        if name == acl.ACCESS and value is not None:
            await set_id.clear_for_acl(self._tree, self._node(inode), caller, by)

    async def removexattr(self, inode: int, name: bytes, caller: RequestContext) -> None:
        await self.setxattr(inode, name, None, caller)
        if name == CAPABILITY:
            self._disarmed = caller.pid, inode
