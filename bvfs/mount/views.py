"""The handlers for views: each folder's `.bvfs`, and a mount of a past moment.

Views number their inodes and handles from `FIRST_INODE`, where the live tree has none.
"""

import errno
import itertools
import os
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, FUSEError, RequestContext

from bvfs.catalog.rows import Rows
from bvfs.content.coding import Bytes
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.limits import FORKS_NAME, NAME_BYTES
from bvfs.mount import callers
from bvfs.mount.errors import answering, log
from bvfs.mount.inodes import Known, attributes_of
from bvfs.mount.interrupts import Interrupts
from bvfs.mount.listings import DOTS, ViewListing
from bvfs.vault.history_reader import HistoryReader
from bvfs.vault.read.chunk_reader import Cursor, Reading
from bvfs.views.top import TextFile, Top
from bvfs.views.view import FIRST_INODE, View

_SETTLED_SECONDS = 60  # Only pruning changes what a settled folder holds.
_VIEWS_IN_MEMORY = 2000


def _packed(view: View) -> bytes | None:
    return pickle.dumps(view) if view.is_plain_data else None


class Views:
    """It needs no `history` if this process does not hold the vault."""

    def __init__(
        self, rows: Rows, reading: Reading, history: HistoryReader | None = None, *, xattrs: bool
    ) -> None:
        self.enable_acl = xattrs
        self._rows, self._reading, self._history = rows, reading, history
        self.interrupts = Interrupts()
        self.manifests = reading.manifests
        self._views: Known[View] = Known(_VIEWS_IN_MEMORY, _packed, pickle.loads)
        self._numbers = itertools.count(FIRST_INODE)
        self._files: dict[int, Cursor | bytes] = {}
        self._listings: dict[int, ViewListing] = {}
        # What `forks` is in a folder's `.bvfs`: the way back into the live tree.
        self.forks_of: Callable[[NodeId], EntryAttributes | None] = lambda _folder: None

    def remember(self, view: View, *, settled: bool) -> EntryAttributes:
        """Count one reply that names the view."""
        self._views.remember(view.inode, view).node = view.node
        return self._attributes(view, settled)

    async def answer(self, request: str, *arguments: object) -> Any:
        """Take over a request from the live tree. Any that has no handler here is a change."""
        if not hasattr(self, request):
            raise FUSEError(errno.EROFS)
        return await getattr(self, request)(*arguments)

    async def forget(self, forgotten: Sequence[tuple[int, int]]) -> None:
        for inode, count in forgotten:
            try:
                self._views.forget(inode, count)
            except Exception:  # There is no reply to carry an error.
                log.exception("forget failed")

    def _attributes(self, view: View, settled: bool) -> EntryAttributes:
        if isinstance(view, TextFile):
            view.content(self._rows)  # For its size.
        attributes = attributes_of(view.node)
        attributes.entry_timeout = _SETTLED_SECONDS if settled else 0
        attributes.attr_timeout = 0 if isinstance(view, TextFile) else _SETTLED_SECONDS
        return attributes

    @answering
    async def lookup(self, parent: int, name: bytes, _: RequestContext) -> EntryAttributes:
        if name in DOTS:  # A file handle asks, and a view's number does not tell what it showed.
            raise FUSEError(errno.ESTALE)
        folder = self._views[parent]
        if len(name) > NAME_BYTES:
            raise FUSEError(errno.ENAMETOOLONG)
        if not isinstance(folder, Top) or name == FORKS_NAME:
            await self._wait_for_rows(past=not isinstance(folder, Top))
        if (
            name == FORKS_NAME
            and isinstance(folder, Top)
            and (live := self.forks_of(folder.folder))
        ):
            return live
        if self._history and not folder.settled:
            await self.interrupts.leaving(partial(self._prepare, self._history, folder, name))
        view = folder.child(self._rows, name)
        if view is None:
            raise FUSEError(errno.ENOENT)
        return self.remember(view, settled=folder.settled)

    async def _wait_for_rows(self, *, past: bool) -> None:
        """A new replica shows nothing of a past that it has only in part."""
        if self._history and self._history.lacks_rows(past=past):
            await self.interrupts.leaving(partial(self._history.wait_for_rows, past=past))

    async def _prepare(self, history: HistoryReader, folder: View, name: bytes | None) -> None:
        await history.catch_up()
        await folder.prepare(self._rows, name)

    async def _list_afresh(self, history: HistoryReader, folder: View) -> ViewListing:
        await self._prepare(history, folder, None)
        return await history.read_long(partial(ViewListing, folder))

    def describe(self, inode: int) -> tuple[NodeId, EntryAttributes]:
        return (view := self._views[inode]).node.id, self._attributes(view, False)

    @answering
    async def getattr(self, inode: int, _: RequestContext) -> EntryAttributes:
        return self._attributes(self._views[inode], False)

    @answering
    async def readlink(self, inode: int, _: RequestContext) -> bytes | None:
        return self._views[inode].node.target

    @answering
    async def open(self, inode: int, flags: int, _: RequestContext) -> FileInfo:
        if flags & (os.O_ACCMODE | os.O_TRUNC):
            raise FUSEError(errno.EROFS)
        try:
            content = self._views[inode].content(self._rows)
        except BvfsError as error:  # Programs would take ENODATA for an attribute's absence.
            raise BvfsError(errno.EIO, error.cause, error.next_step) from None
        is_text, number = isinstance(content, bytes), next(self._numbers)
        self._files[number] = content if isinstance(content, bytes) else self._reading.open(content)
        return FileInfo(fh=pyfuse3.FileHandleT(number), direct_io=is_text, keep_cache=not is_text)

    @answering
    async def read(self, number: int, offset: int, length: int) -> Bytes:
        file = self._files[number]
        if isinstance(file, bytes):
            return file[offset : offset + length]
        with self.interrupts.cancelling():
            return await self._reading.read(file, offset, length)

    def opened(self, number: int) -> Cursor | bytes:
        return self._files[number]

    async def release(self, number: int) -> None:
        self._files.pop(number, None)

    async def fsync(self, _number: int, _: bool) -> None:
        pass

    @answering
    async def opendir(self, inode: int, _: RequestContext) -> int:
        folder, number = self._views[inode], next(self._numbers)
        if not isinstance(folder, Top):
            await self._wait_for_rows(past=True)
        if self._history and not folder.settled:
            listing = partial(self._list_afresh, self._history, folder)
            self._listings[number] = await self.interrupts.leaving(listing)
        else:
            self._listings[number] = ViewListing(folder, self._rows)
        return number

    @answering
    async def readdir(self, number: int, offset: int, token: pyfuse3.ReaddirToken) -> None:
        folder = (listing := self._listings[number]).folder
        for following, name, view in listing.entries(offset):
            attributes = self._attributes(view, folder.settled)
            if not pyfuse3.readdir_reply(token, name, attributes, following):
                return
            if view is not folder:  # The kernel does not count `.` and `..`.
                self.remember(view, settled=folder.settled)

    async def releasedir(self, number: int) -> None:
        self._listings.pop(number, None)

    def _xattrs(self, inode: int) -> dict[bytes, bytes]:
        if not self.enable_acl:
            raise FUSEError(errno.ENOSYS)
        return self._views[inode].xattrs(self._rows)

    @answering
    async def getxattr(self, inode: int, name: bytes, _: RequestContext) -> bytes:
        value = self._xattrs(inode).get(name)
        if value is None:
            raise FUSEError(errno.ENODATA)
        return value

    @answering
    async def listxattr(self, inode: int, caller: RequestContext) -> list[bytes]:
        return callers.visible_xattrs(self._xattrs(inode), caller)
