"""The calls on whole ranges of a file: `fallocate`, `copy_file_range`, SEEK_DATA and SEEK_HOLE."""

import errno
import os
from functools import partial
from mmap import PAGESIZE
from struct import Struct

from pyfuse3 import FUSEError

from bvfs.mount import opcodes
from bvfs.mount.adapter import Adapter
from bvfs.mount.calls import Calls
from bvfs.mount.channel import Request
from bvfs.mount.notices import notices
from bvfs.mount.views import Views
from bvfs.vault.read.chunk_reader import Cursor
from bvfs.vault.vault import Vault
from bvfs.vault.write import ranges
from bvfs.vault.write.open_files import Handle
from bvfs.views.view import FIRST_INODE

_FALLOCATE = opcodes.FALLOCATE, Struct("=QQQI")
_LSEEK = opcodes.LSEEK, Struct("=QQI")
_COPY = opcodes.COPY_FILE_RANGE, Struct("=QQ8xQQQ")
_OFFSET, _COPIED = Struct("=Q"), Struct("=I4x")
_LONGEST_COPY = (1 << 32) - PAGESIZE  # The reply has 32 bits for it. The caller asks again.
_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10
_DROP_PAGES = 2, Struct("=Qqq")


def add_for_the_past(calls: Calls, views: Views) -> None:
    calls.add(*_LSEEK, seek := partial(_seek_in_view, views), seek)


async def _seek_in_view(views: Views, _: Request, number: int, offset: int, whence: int) -> bytes:
    file = views.opened(number)
    if isinstance(file, bytes):
        return _sought(offset, whence, len(file) if whence == os.SEEK_HOLE else offset, len(file))
    found = ranges.seek(views.manifests, file.content, offset, hole=whence == os.SEEK_HOLE)
    return _sought(offset, whence, found, file.content.size)


def _sought(offset: int, whence: int, found: int, size: int) -> bytes:
    """A negative offset arrives as a vast one."""
    if offset >= size or (whence == os.SEEK_DATA and found >= size):
        raise FUSEError(errno.ENXIO)
    return _OFFSET.pack(found)


class RangeCalls:
    """The kernel writes back and drops the pages of a range that these change or copy."""

    def __init__(self, calls: Calls, vault: Vault, adapter: Adapter) -> None:
        self._adapter, self._channel = adapter, calls.channel
        self._ranges, self._manifests = vault.ranges, vault.reading.manifests
        self._may_withdraw_bytes = vault.may_withdraw_bytes
        calls.add(*_FALLOCATE, self.fallocate)
        calls.add(*_LSEEK, self.lseek, partial(_seek_in_view, adapter.views))
        calls.add(*_COPY, self.copy_file_range, self.copy_file_range)

    async def fallocate(
        self, request: Request, number: int, offset: int, length: int, mode: int
    ) -> bytes:
        if mode & ~(_KEEP_SIZE | _PUNCH_HOLE | _ZERO_RANGE):
            raise FUSEError(errno.EOPNOTSUPP)
        handle = await self._adapter.changing(number, request)
        if mode & _PUNCH_HOLE:
            await self._ranges.punch(handle, offset, length)
        else:
            zero, grow = bool(mode & _ZERO_RANGE), not mode & _KEEP_SIZE
            await self._ranges.allocate(handle, offset, length, zero=zero, grow=grow)
        return b""

    async def copy_file_range(
        self, request: Request, source: int, start: int, target: int, offset: int, length: int
    ) -> bytes:
        """After EOPNOTSUPP, the kernel reads and writes the range."""
        if self._may_withdraw_bytes():
            raise FUSEError(errno.EOPNOTSUPP)
        opened: Handle | Cursor | bytes
        if source < FIRST_INODE:
            opened = self._adapter.handle(source)
        elif isinstance(opened := self._adapter.views.opened(source), bytes):
            raise FUSEError(errno.EOPNOTSUPP)
        handle = await self._adapter.changing(target, request)
        length = min(length, _LONGEST_COPY)
        held_back = partial(self._adapter.interrupts.cancelling_for, request.pid)
        copied = await self._ranges.copy(opened, start, handle, offset, length, held_back)
        return _COPIED.pack(copied)

    async def lseek(self, request: Request, number: int, offset: int, whence: int) -> bytes:
        handle = self._adapter.handle(number)

        def seek(start: int, hole: bool) -> int:
            return ranges.seek(self._manifests, self._ranges.source_of(handle), start, hole=hole)

        start = offset
        while handle.file.writers:
            start = seek(start, True) if whence == os.SEEK_HOLE else offset
            await self._collect_pages(request.inode, start, seek(start, False))
            if whence == os.SEEK_DATA or seek(start, True) == start:
                break
        found = seek(offset, whence == os.SEEK_HOLE)
        return _sought(offset, whence, found, self._ranges.source_of(handle).size)

    async def _collect_pages(self, inode: int, start: int, end: int) -> None:
        """A mapping may have put data in a hole. The kernel writes such pages as it drops them."""
        if start < end:
            code, layout = _DROP_PAGES
            tell = partial(self._channel.notify, code, layout.pack(inode, start, end - start))
            if not await notices.send(tell):
                raise FUSEError(errno.ENOTCONN)
