"""The bodies of replies that the channel sends, in the layouts of <linux/fuse.h>."""

from struct import Struct

from bvfs.model.records import Node
from bvfs.model.units import SECOND

CACHE_SECONDS = 24 * 3600
IO_BYTES = 128 << 10
DIRECT_IO, KEEP_CACHE, CACHE_LISTING, _NO_FLUSH = 1, 2, 8, 32
_BLOCK = 4096
_ATTRIBUTES = Struct("=3Q3q9I4x")
_ENTRY = Struct("=4Q8x")
_SECONDS = Struct("=Q")
_LISTED = Struct("=QqII")
_VALID = Struct("=Q8x").pack(CACHE_SECONDS)

ABSENT = _ENTRY.pack(0, 0, CACHE_SECONDS, 0) + bytes(_ATTRIBUTES.size)
_OPENED = Struct("=QI4x")
opened = _OPENED.pack  # The handle's number, and the flags.
size = Struct("=I4x").pack


def blocks(node: Node) -> int:
    return (node.allocated + _BLOCK - 1) // _BLOCK * 8


def attributes(n: Node, before: bytes = _VALID) -> bytes:
    atime, mtime, ctime = n.atime, n.mtime, n.ctime
    return before + _ATTRIBUTES.pack(
        n.inode, n.size, blocks(n),
        atime // SECOND, mtime // SECOND, ctime // SECOND,
        atime % SECOND, mtime % SECOND, ctime % SECOND,
        n.mode, n.links, n.uid, n.gid, n.rdev, IO_BYTES,
    )  # fmt: skip


def entry(node: Node, generation: int) -> bytes:
    return attributes(node, _ENTRY.pack(node.inode, generation, CACHE_SECONDS, CACHE_SECONDS))


def named_for(seconds: int | None, entry: bytes) -> bytes:
    """An `entry`, or ABSENT, whose name the kernel may keep only so long. None is no limit."""
    return entry if seconds is None else entry[:16] + _SECONDS.pack(seconds) + entry[24:]


def without_flush(reply: bytes) -> bytes:
    """One that ends in `opened`, for a handle whose closes the kernel need not report."""
    number, flags = _OPENED.unpack(reply[-_OPENED.size :])
    return reply[: -_OPENED.size] + opened(number, flags | _NO_FLUSH)


def listed(node: Node, name: bytes, following: int) -> bytes:
    """What comes after each `entry` of a listing."""
    length = len(name)
    return _LISTED.pack(node.inode, following, length, node.mode >> 12) + name + bytes(-length % 8)
