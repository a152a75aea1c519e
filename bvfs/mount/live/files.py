"""Opening, reading, writing and closing files."""

import errno
import os
from collections.abc import Callable

import pyfuse3
from pyfuse3 import FileInfo, FUSEError

from bvfs.content.coding import Bytes
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.records import Node
from bvfs.mount import direct_io, set_id
from bvfs.mount.callers import Sender
from bvfs.mount.live.state import State, live
from bvfs.mount.write_flags import is_from_a_mapping
from bvfs.namespace.rules.modes import SET_ID
from bvfs.vault.write.open_files import Handle

_READER = Activity(0, "", "")  # A handle that changes nothing need not look at its process.


class FileCalls(State):
    async def create_file(
        self, parent: int, name: bytes, mode: int, umask: int, flags: int, caller: Sender
    ) -> tuple[Node, int, bool]:
        """Returns it with its handle's number, and whether that writes past the page cache."""
        who = await self._who(caller)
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
        who = await self._who(caller)
        owner = caller.uid, caller.gid, umask
        node = await self._tree.make_nameless(self._nodes[parent], mode, *owner)
        handle = self._files.open_new(node, flags, who.by)
        self.attribution.opened(handle, flags, who, made=False)
        return node, self._opened(handle, node.inode, flags, caller)

    @live
    async def open(self, inode: int, flags: int, caller: Sender) -> FileInfo:
        # `grep -r` gives O_NOFOLLOW too.
        if flags & (os.O_NONBLOCK | os.O_NOFOLLOW | os.O_TRUNC) == os.O_NONBLOCK:
            await self._stand_in_for_syncfs(caller)
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            who = await self._who(caller)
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

    @live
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

    @live
    async def write(
        self, number: int, offset: int, data: bytes, sure: Callable[[], None] | None = None
    ) -> int:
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
            placed = await self._files.write(handle, offset, data, sure)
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

    @live
    async def release(self, number: int) -> None:
        self._openers.pop(number, None)
        self._visits.discard(number)
        self.barrier.released(number)
        handle = self._handles.pop(number)
        try:
            self.attribution.released(handle)
        finally:
            await self._files.release(handle)

    @live
    async def fsync(self, number: int, _: bool) -> None:
        if number not in self._visits:  # A visitor only wants the pages out of the kernel.
            handle = self._handles[number]
            # The work may begin later, when a rebase has given the file another node.
            await self._syncing(lambda: self._files.fsync(handle.node))
            self.attribution.synced(handle)
