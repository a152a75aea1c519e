"""Opening and listing a live folder. pyfuse3 cannot ask the kernel to cache a listing."""

from struct import Struct

from bvfs.mount import callers, opcodes, replies
from bvfs.mount.adapter import Adapter
from bvfs.mount.calls import Calls
from bvfs.mount.channel import HEADER
from bvfs.mount.listings import DOTS
from bvfs.views.view import FIRST_INODE

_OPENDIR = opcodes.OPENDIR, Struct("")
_RELEASEDIR = opcodes.RELEASEDIR, Struct("=Q")
_READDIRPLUS = opcodes.READDIRPLUS, Struct("=QqI")


def add_opendir(calls: Calls, adapter: Adapter) -> None:
    def opendir(inode: int) -> bytes | None:
        """Those that may wait are left to pyfuse3."""
        thread = HEADER.unpack_from(calls.channel.request)[-1]
        if inode >= FIRST_INODE or callers.is_sync_program(thread):
            return None
        number, may_keep = adapter.open_folder(inode)
        return replies.opened(number, replies.CACHE_LISTING | may_keep * replies.KEEP_CACHE)

    def readdir(inode: int, number: int, offset: int, room: int) -> bytes | None:
        if inode >= FIRST_INODE:
            return None
        inodes, parts, named = adapter.inodes, [], []
        seconds = adapter.name_seconds(inode)
        for following, name, node in adapter.listing(number).entries(inodes.nodes[inode], offset):
            part = inodes.uncounted_entry(node) + replies.listed(node, name, following)
            if seconds is not None:
                part = replies.named_for(seconds, part)
            if (room := room - len(part)) < 0:
                break
            parts.append(part)
            if following > len(DOTS):  # The kernel does not count `.` and `..`.
                named.append(node)
        for node in named:
            inodes.remember(node)
        return b"".join(parts)

    def releasedir(inode: int, number: int) -> bytes | None:
        if inode >= FIRST_INODE:
            return None
        adapter.close_folder(number)
        return b""

    calls.add_immediate(*_OPENDIR, opendir)
    calls.add_immediate(*_READDIRPLUS, readdir)
    calls.add_immediate(*_RELEASEDIR, releasedir)
