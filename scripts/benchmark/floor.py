"""The floor: a pyfuse3 file system that keeps everything in RAM and stores nothing.

No mount built on pyfuse3 can do much less per request, so the distance from its times
to ours is the cost of our own code. It is a measuring stick, not a model to copy: it
skips most error cases. Usage: floor.py MOUNTPOINT
"""

import errno
import itertools
import os
import select
import stat
import sys
import time
import types
from typing import Any, cast

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, InodeT, RequestContext

BLOCK = 1 << 20
POLL_S = 1e-3  # how long to watch for the next request before sleeping
TURN_S = 5e-3  # how long a run of requests may keep other tasks waiting


class EagerLock:
    """A lock that skips the trip through trio's scheduler when it is free."""

    def __init__(self) -> None:
        self.lock = trio.Lock()

    async def __aenter__(self) -> None:
        try:
            self.lock.acquire_nowait()
        except trio.WouldBlock:
            await self.lock.acquire()

    async def __aexit__(self, *_: object) -> None:
        self.lock.release()


def eager_trio() -> Any:
    """What pyfuse3's request loop needs of trio, without its scheduler between requests."""
    turn_ends = 0.0

    async def wait_readable(fd: int) -> None:
        nonlocal turn_ends
        give_up = min(time.monotonic() + POLL_S, turn_ends)
        while time.monotonic() < give_up:
            if select.select([fd], [], [], 0)[0]:
                return
        await trio.lowlevel.wait_readable(fd)
        turn_ends = time.monotonic() + TURN_S

    lowlevel = types.SimpleNamespace(**{**vars(trio.lowlevel), "wait_readable": wait_readable})
    return types.SimpleNamespace(**{**vars(trio), "Lock": EagerLock, "lowlevel": lowlevel})


class Node:
    def __init__(self, ino: int, mode: int, ctx: RequestContext | None = None) -> None:
        self.attr = a = EntryAttributes()
        a.st_ino, a.st_mode, a.st_nlink, a.st_blksize = InodeT(ino), mode, 1, BLOCK
        a.st_uid, a.st_gid = (ctx.uid, ctx.gid) if ctx else (os.getuid(), os.getgid())
        a.st_atime_ns = a.st_mtime_ns = a.st_ctime_ns = time.time_ns()
        a.entry_timeout = a.attr_timeout = 3600
        self.children: dict[bytes, Node] = {}
        self.blocks: dict[int, bytes | memoryview] = {}
        self.target = b""


class Floor(pyfuse3.Operations):
    def __init__(self) -> None:
        super().__init__()
        self.ids = itertools.count(2)
        self.nodes = {1: Node(1, stat.S_IFDIR | 0o755)}
        self.listings: dict[int, list[tuple[bytes, Node]]] = {}
        self.absent = EntryAttributes()
        self.absent.entry_timeout = 3600

    def add(self, parent: int, name: bytes, mode: int, ctx: RequestContext) -> Node:
        ino = next(self.ids)
        self.nodes[ino] = self.nodes[parent].children[name] = node = Node(ino, mode, ctx)
        return node

    async def lookup(self, parent: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        node = self.nodes[parent].children.get(name)
        return node.attr if node else self.absent

    async def getattr(self, ino: int, ctx: RequestContext) -> EntryAttributes:
        return self.nodes[ino].attr

    async def setattr(
        self,
        ino: int,
        new: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        attr = self.nodes[ino].attr
        for flag in ("mode", "uid", "gid", "size", "atime", "mtime"):
            if getattr(fields, "update_" + flag):
                name = f"st_{flag}_ns" if flag.endswith("time") else f"st_{flag}"
                setattr(attr, name, getattr(new, name))
        return attr

    async def getxattr(self, ino: int, name: bytes, ctx: RequestContext) -> bytes:
        raise pyfuse3.FUSEError(errno.ENODATA)

    async def mkdir(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self.add(parent, name, mode | stat.S_IFDIR, ctx).attr

    async def symlink(
        self, parent: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        node = self.add(parent, name, stat.S_IFLNK | 0o777, ctx)
        node.target, node.attr.st_size = target, len(target)
        return node.attr

    async def readlink(self, ino: int, ctx: RequestContext) -> bytes:
        return self.nodes[ino].target

    async def create(
        self, parent: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        attr = self.add(parent, name, mode, ctx).attr
        return FileInfo(fh=FileHandleT(attr.st_ino), keep_cache=True), attr

    async def open(self, ino: int, flags: int, ctx: RequestContext) -> FileInfo:
        if flags & os.O_TRUNC:
            self.nodes[ino].blocks, self.nodes[ino].attr.st_size = {}, 0
        return FileInfo(fh=FileHandleT(ino), keep_cache=True)

    async def write(self, fh: int, offset: int, data: bytes) -> int:
        node, view = self.nodes[fh], memoryview(data)
        while view:
            index, start = divmod(offset, BLOCK)
            part = view[: BLOCK - start]
            if len(part) == BLOCK:
                node.blocks[index] = part
            else:
                old = bytes(node.blocks.get(index, b"")).ljust(start, b"\0")
                node.blocks[index] = old[:start] + part + old[start + len(part) :]
            offset, view = offset + len(part), view[len(part) :]
        node.attr.st_size = max(node.attr.st_size, offset)
        return len(data)

    async def read(self, fh: int, offset: int, size: int) -> bytes:
        blocks, (index, start) = self.nodes[fh].blocks, divmod(offset, BLOCK)
        data = blocks.get(index, b"")[start : start + size]
        if start + size > BLOCK:
            data = bytes(data) + blocks.get(index + 1, b"")[: start + size - BLOCK]
        return cast(bytes, data)  # pyfuse3 takes any buffer, and a copy would raise the floor.

    async def release(self, fh: int) -> None:
        pass

    async def fsync(self, fh: int, datasync: bool) -> None:
        pass

    async def unlink(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        self.nodes[parent].children.pop(name).blocks = {}

    async def rmdir(self, parent: int, name: bytes, ctx: RequestContext) -> None:
        del self.nodes[parent].children[name]

    async def rename(
        self,
        old_parent: int,
        old_name: bytes,
        parent: int,
        name: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        self.nodes[parent].children[name] = self.nodes[old_parent].children.pop(old_name)

    async def opendir(self, ino: int, ctx: RequestContext) -> FileHandleT:
        fh = next(self.ids)
        self.listings[fh] = list(self.nodes[ino].children.items())
        return FileHandleT(fh)

    async def readdir(self, fh: int, start: int, token: pyfuse3.ReaddirToken) -> None:
        listing = self.listings[fh]
        for index in range(start, len(listing)):
            name, node = listing[index]
            if not pyfuse3.readdir_reply(token, name, node.attr, index + 1):
                return

    async def releasedir(self, fh: int) -> None:
        del self.listings[fh]


if __name__ == "__main__":
    vars(pyfuse3)["trio"] = eager_trio()
    pyfuse3.init(Floor(), sys.argv[1], {*pyfuse3.default_options, "fsname=floor"})
    try:
        trio.run(pyfuse3.main)
    finally:
        pyfuse3.close()
