"""A replica's handlers: those of any mount, after the lease on the group that they change."""

import errno
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from inspect import unwrap
from typing import Any

from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from bvfs.control.enclosures import Enclosures
from bvfs.model.operations import Place
from bvfs.model.records import Node
from bvfs.mount import callers, replies
from bvfs.mount.adapter import Adapter
from bvfs.mount.callers import Sender
from bvfs.mount.calls import Calls
from bvfs.mount.channel import Request
from bvfs.mount.frequent_calls import FrequentCalls
from bvfs.mount.indexing import Indexing
from bvfs.mount.lapsed_locks import LapsedLocks
from bvfs.mount.live.state import live
from bvfs.mount.locks import LockCalls
from bvfs.mount.write_flags import is_from_a_mapping
from bvfs.replica.exclusion.groups import LOCK
from bvfs.replica.server_remote import ServerRemote
from bvfs.vault.vault import Vault
from bvfs.vault.write import sqlite_journals
from bvfs.vault.write.open_files import Handle
from bvfs.views.view import FIRST_INODE

_GIT_SECONDS = 0.25  # Too short for another process to get its id.
_open, _write, _release = unwrap(Adapter.open), unwrap(Adapter.write), unwrap(Adapter.release)
_lookup = unwrap(Adapter.lookup)
_unlink, _rmdir, _rename = unwrap(Adapter.unlink), unwrap(Adapter.rmdir), unwrap(Adapter.rename)


class ReplicaAdapter(Adapter):
    """A call that has waited for a lease finds its nodes again, since a pull came meanwhile."""

    def __init__(
        self, vault: Vault, indexing: Indexing, enclosures: Enclosures, *, xattrs: bool
    ) -> None:
        super().__init__(vault, indexing, enclosures, xattrs=xattrs)
        assert isinstance(vault.remote, ServerRemote)
        self._locks, self._groups = vault.remote.exclusion.locks, vault.remote.exclusion.groups
        self._coverage = self._groups.coverage
        table = vault.remote.exclusion.table
        self._lapsed = LapsedLocks(table, self.attribution, enclosures.processes)
        self._changer = self._lapsed.changer
        self._written: dict[int, Place | None] = {}  # The group of each handle that has written.
        self._moves = 0
        self._gits: dict[int, float] = {}  # Until when each process counts as git.

    def is_git(self, process: int) -> bool:
        """Whether it has just read a repository as git."""
        return process in self._gits and time.monotonic() < self._gits[process]

    def _learn_if_git(self, process: int) -> bool:
        if self.is_git(process):
            return True
        if is_git := callers.is_git(process):
            self._gits = {each: end for each, end in self._gits.items() if self.is_git(each)}
            self._gits[process] = time.monotonic() + _GIT_SECONDS
        return is_git

    def own_calls(self, calls: Calls) -> AbstractContextManager[None]:
        ReplicaCalls(calls, self._vault, self)
        return LockCalls(calls, self._locks, self)

    def name_seconds(self, folder: int) -> int | None:
        return self._groups.name_seconds(self._nodes[folder])

    async def _enter(self, group: Place | None, thread: int | None) -> bool:
        """Returns whether it had to wait. Call it before any other wait."""
        if group is None or self._vault.is_read_only or self._groups.enter(group, thread):
            return False
        interrupts = self.interrupts
        with interrupts.cancelling() if thread is None else interrupts.cancelling_for(thread):
            await self._groups.wait_to_write(group, thread)
        return True

    async def _enter_name(self, parent: int, name: bytes, caller: Sender) -> Place | None:
        if parent >= FIRST_INODE:
            return None
        await self._enter(group := self._coverage.group(self._nodes[parent], name), caller.pid)
        return group

    @live
    async def lookup(self, parent: int, name: bytes, caller: RequestContext) -> EntryAttributes:
        """The kernel refuses `O_EXCL` by itself, so only here can a lock file give way to git."""
        is_gits = name.endswith(LOCK) and callers.is_git(caller.pid)
        may_go = is_gits and not self._vault.is_read_only
        if may_go and self._groups.is_abandoned(self._nodes[parent], name, caller.pid):
            await _unlink(self, parent, name, caller)
        found: EntryAttributes = await _lookup(self, parent, name, caller)
        return found

    async def create_file(
        self, parent: int, name: bytes, mode: int, umask: int, flags: int, caller: Sender
    ) -> tuple[Node, int, bool]:
        if group := await self._enter_name(parent, name, caller):
            self._groups.note_making(group, self._nodes[parent], name, caller.pid)
        made = await super().create_file(parent, name, mode, umask, flags, caller)
        self._written[made[1]] = group
        return made

    async def _make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: RequestContext,
        rdev: int = 0,
        target: bytes | None = None,
    ) -> Node:
        await self._enter_name(parent, name, caller)
        return await super()._make(parent, name, mode, caller, rdev, target)

    def _entry(self, node: Node) -> EntryAttributes:
        attributes, folder = super()._entry(node), self._rows.parent_of(node.id)
        if folder and (seconds := self._groups.name_seconds(folder)) is not None:
            attributes.entry_timeout = seconds
        return attributes

    async def add_name(self, inode: int, parent: int, name: bytes, caller: Sender) -> Node:
        await self._enter_name(parent, name, caller)
        return await super().add_name(inode, parent, name, caller)

    @live
    async def unlink(
        self, parent: int, name: bytes, caller: Sender, sure: Callable[[], None] | None = None
    ) -> None:
        await self._enter_name(parent, name, caller)
        await _unlink(self, parent, name, caller, sure)

    @live
    async def rmdir(self, parent: int, name: bytes, caller: RequestContext) -> None:
        await self._enter_name(parent, name, caller)
        await _rmdir(self, parent, name, caller)

    @live
    async def rename(
        self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int, caller: Sender
    ) -> None:
        await self._enter_name(parent, name, caller)
        await self._enter_name(new_parent, new_name, caller)
        await _rename(self, parent, name, new_parent, new_name, flags, caller)
        if entry := self._rows.entry(self._nodes[new_parent], new_name):
            self._locks.note_rename(entry.node)

    @live
    async def open(self, inode: int, flags: int, caller: Sender) -> FileInfo:
        """SQLite opens a database to read and write before it locks, and must not wait here."""
        node, has_waited = self._nodes[inode], False
        if flags & (os.O_WRONLY | os.O_TRUNC):
            has_waited = await self._enter(self._coverage.group_of(node), caller.pid)
        elif (group := self._groups.read_first_by_git(node)) and self._learn_if_git(caller.pid):
            if not (self._vault.is_read_only or self._groups.enter(group, caller.pid, told=True)):
                with self.interrupts.cancelling_for(caller.pid):
                    await self._groups.wait_to_read(group, caller.pid)
                has_waited = True
            self._groups.note_read(self._nodes[inode], caller.pid)
        if has_waited and not self._node(inode).links:
            raise FUSEError(errno.ESTALE)  # The kernel looks the name up again.
        opened: FileInfo = await _open(self, inode, flags, caller)
        return opened

    def _opened(self, handle: Handle, inode: int, flags: int, caller: Sender) -> int:
        self._lapsed.opened(handle, caller.pid)
        return super()._opened(handle, inode, flags, caller)

    def _group_written(self, number: int) -> Place | None:
        if self._moves != self._rows.folder_moves:  # As after each pull.
            self._moves = self._rows.folder_moves
            self._written.clear()
        if number not in self._written:
            self._written[number] = self._coverage.group_of(self._handles[number].node)
        return self._written[number]

    @live
    async def write(
        self, number: int, offset: int, data: bytes, sure: Callable[[], None] | None = None
    ) -> int:
        group = self._group_written(number)
        if group and not self._groups.enter(group, None) and not is_from_a_mapping(self.channel):
            await self._enter(group, None)
        handle = self._handles[number]
        written: int = await _write(self, number, offset, data, sure)
        self._lapsed.written(handle)
        return written

    async def changing(self, number: int, caller: Sender) -> Handle:
        await self._enter(self._group_written(number), caller.pid)
        return await super().changing(number, caller)

    async def set_attributes(
        self, inode: int, caller: Sender, size: int | None, *rest: Any
    ) -> Node:
        if size is not None:
            await self._enter(self._coverage.group_of(self._nodes[inode]), caller.pid)
        return await super().set_attributes(inode, caller, size, *rest)

    @live
    async def release(self, number: int) -> None:
        self._written.pop(number, None)
        handle = self._handles[number]
        try:
            await _release(self, number)
        finally:
            self._lapsed.released(handle)


class ReplicaCalls(FrequentCalls):
    """The kernel may keep the names in a repository only briefly.

    A close must be reported only to end POSIX locks. Git takes none, and SQLite none on a journal.
    """

    _adapter: ReplicaAdapter

    def _limited(self, folder: int, entry: bytes) -> bytes:
        return replies.named_for(self._adapter.name_seconds(folder), entry)

    def lookup(self, parent: int) -> bytes | None:
        name = self._channel.name()
        if name.endswith(LOCK) and parent < FIRST_INODE and self._find(self._nodes[parent], name):
            return None  # The adapter decides whether it is abandoned.
        entry = super().lookup(parent)
        return entry and self._limited(parent, entry)

    async def create(self, request: Request, flags: int, mode: int, umask: int) -> bytes:
        reply = self._limited(request.inode, await super().create(request, flags, mode, umask))
        is_journal = sqlite_journals.is_name(request.body[:-1])
        is_unlocked = is_journal or self._adapter.is_git(request.pid)
        return replies.without_flush(reply) if is_unlocked else reply

    async def open(self, request: Request, flags: int) -> bytes:
        reply = await super().open(request, flags)
        return replies.without_flush(reply) if self._adapter.is_git(request.pid) else reply

    async def link(self, request: Request, inode: int) -> bytes:
        return self._limited(request.inode, await super().link(request, inode))
