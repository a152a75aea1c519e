"""What a mount asks of the kernel in its reply to INIT, the first request.

pyfuse3 has switches for few of these. None changes the layout of a message that libfuse reads.
"""

import errno
from collections.abc import Collection
from enum import IntFlag
from mmap import PAGESIZE
from struct import Struct

from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.mount.channel import BODY, Channel

BACKGROUND_REQUESTS = 64
_MAJOR, _MINOR = 7, 31
_WAIT_NANOSECONDS = 900_000_000
_OFFER = Struct("=8xII")  # The read-ahead, and the features.
_REPLY = Struct("=4I2H2IH34x")


class Feature(IntFlag):
    """AUTO_INVAL_DATA is left out: it would drop a file's pages whenever its mtime moves."""

    ASYNC_READ = 1 << 0
    POSIX_LOCKS = 1 << 1
    ATOMIC_O_TRUNC = 1 << 3
    EXPORT_SUPPORT = 1 << 4
    BIG_WRITES = 1 << 5
    DONT_MASK = 1 << 6  # Leave the umask to us: a folder's default ACL overrides it.
    FLOCK_LOCKS = 1 << 10
    READDIRPLUS = 1 << 13
    ASYNC_DIO = 1 << 15
    PARALLEL_DIROPS = 1 << 18
    POSIX_ACL = 1 << 20
    MAX_PAGES = 1 << 22
    CACHE_SYMLINKS = 1 << 23
    KILLPRIV_V2 = 1 << 28  # We clear set-id bits, which spares a getxattr before each write.


def agree_on(channel: Channel, without: Collection[Feature]) -> None:
    """Answer INIT, which the kernel sends as it mounts, and leave it for libfuse to see too."""
    if not channel.take(0, _WAIT_NANOSECONDS):
        raise BvfsError(errno.EIO, "The kernel does not greet the mount", "Run `bvfs doctor`")
    channel.answer()
    read_ahead, offered = _OFFER.unpack_from(channel.request, BODY)
    features = sum(each for each in Feature if each not in without)
    background = BACKGROUND_REQUESTS, BACKGROUND_REQUESTS * 3 // 4
    sizes = MIB, 1, MIB // PAGESIZE  # The longest write, the finest time, and the most pages.
    fields = _MAJOR, _MINOR, read_ahead, offered & features, *background, *sizes
    channel.reply(channel.unique, _REPLY.pack(*fields))
    channel.keep_for_libfuse()  # It refuses every request until it has seen an INIT.
