"""Opening a live folder so that the kernel caches its listing, which pyfuse3 cannot ask for."""

from struct import Struct

from bvfs.mount import callers, replies
from bvfs.mount.adapter import Adapter
from bvfs.mount.calls import Calls
from bvfs.mount.channel import HEADER
from bvfs.views.view import FIRST_INODE

_OPENDIR = 27, Struct("")


def add_opendir(calls: Calls, adapter: Adapter) -> None:
    def opendir(inode: int) -> bytes | None:
        """Those that may wait are left to pyfuse3."""
        thread = HEADER.unpack_from(calls.channel.request)[-1]
        if inode >= FIRST_INODE or callers.is_sync_program(thread):
            return None
        number, may_keep = adapter.open_folder(inode)
        return replies.opened(number, replies.CACHE_LISTING | may_keep * replies.KEEP_CACHE)

    calls.add_immediate(*_OPENDIR, opendir)
