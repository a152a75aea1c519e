"""O_TMPFILE: making and opening a file that has no name."""

from struct import Struct

from pyfuse3 import EntryAttributes

from bvfs.model.units import SECOND
from bvfs.mount.adapter import Adapter
from bvfs.mount.calls import Calls
from bvfs.mount.channel import Request

_TMPFILE = 51, Struct("=III")
_ENTRY = Struct("=4Q8x3Q3q9I4x")
_OPENED = Struct("=QI4x")
_KEEP_CACHE = 2


def add_tmpfile(calls: Calls, adapter: Adapter) -> None:
    async def tmpfile(request: Request, flags: int, mode: int, umask: int) -> bytes:
        opened, entry = await adapter.create_nameless(request.inode, mode, umask, flags, request)
        return _packed(entry) + _OPENED.pack(opened.fh, _KEEP_CACHE)

    calls.add(*_TMPFILE, tmpfile)


def _packed(entry: EntryAttributes) -> bytes:
    times = entry.st_atime_ns, entry.st_mtime_ns, entry.st_ctime_ns
    return _ENTRY.pack(
        *(entry.st_ino, entry.generation, int(entry.entry_timeout), int(entry.attr_timeout)),
        *(entry.st_ino, entry.st_size, entry.st_blocks),
        *(time // SECOND for time in times),
        *(time % SECOND for time in times),
        *(entry.st_mode, entry.st_nlink, entry.st_uid, entry.st_gid),
        *(entry.st_rdev, entry.st_blksize),
    )
