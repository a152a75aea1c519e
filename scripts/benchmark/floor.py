"""The wire floor: a file system in memory that reads /dev/fuse itself, with no library between.

It shows what the kernel's round trips cost when Python answers each at once. It is a measuring
stick, not a model to copy: it stores nothing and skips most errors. Usage, as root:
floor.py MOUNTPOINT
"""

import ctypes
import errno
import itertools
import os
import stat
import struct
import sys
import time
from collections.abc import Callable
from typing import Any

BLOCK = 1 << 20
HOUR = 3600
BODY = 40  # Where a request's arguments start.
HEADER, REPLY = struct.Struct("=IIQQ"), struct.Struct("=IiQ")
ATTR, ENTRY = struct.Struct("=6Q10I"), struct.Struct("=4Q2I")
SETATTR, RANGE, OPENED = struct.Struct("=II6Q8I"), struct.Struct("=8xQI"), struct.Struct("=QII")
VALID = struct.pack("=QII", HOUR, 0, 0)
ABSENT = ENTRY.pack(0, 0, HOUR, 0, 0, 0) + bytes(ATTR.size)
DIRECT_IO, KEEP_CACHE, NO_FLUSH = 1, 2, 32
# Async reads, O_TRUNC in open, big writes, readdirplus, parallel lookups, ACLs, large requests,
# cached links, and set-id bits left to us.
FEATURES = sum(1 << bit for bit in (0, 3, 5, 13, 18, 20, 22, 23, 28))

request = bytearray(BLOCK + 4096)
view = memoryview(request)


class Node:
    def __init__(self, mode: int) -> None:
        self.inode: int = next(inodes)
        self.mode, self.uid, self.gid = mode, 0, 0
        self.mtime = divmod(time.time_ns(), 10**9)
        self.children: dict[bytes, Node] = {}
        self.listing: list[tuple[bytes, Node]] = []
        self.data = bytearray()
        nodes[self.inode] = self

    def attr(self) -> bytes:
        (s, ns), size = self.mtime, len(self.data)
        owner = self.mode, 1, self.uid, self.gid
        return ATTR.pack(self.inode, size, size >> 9, s, s, s, ns, ns, ns, *owner, 0, BLOCK, 0)

    def entry(self) -> bytes:
        return ENTRY.pack(self.inode, 0, HOUR, HOUR, 0, 0) + self.attr()


def number(form: str, at: int = 0) -> Any:
    return struct.unpack_from(form, request, BODY + at)[0]


def names(at: int, end: int) -> list[bytes]:
    return bytes(view[BODY + at : end - 1]).split(b"\0")


def add(parent: Node, name: bytes, mode: int) -> Node:
    node = parent.children[name] = Node(mode)
    return node


def init(_node: Node, _end: int) -> bytes:
    features = number("=I", 12) & FEATURES
    return struct.pack("=4I2H2I2HI28x", 7, 38, 2 * BLOCK, features, 64, 48, BLOCK, 1, 256, 0, 0)


def lookup(parent: Node, end: int) -> bytes:
    node = parent.children.get(names(0, end)[0])
    return node.entry() if node else ABSENT


def set_attr(node: Node, _end: int) -> bytes:
    fields = SETATTR.unpack_from(request, BODY)
    valid, _, _, size, _, _, s, _, _, ns, _, mode, _, uid, gid, _ = fields
    node.mode = mode if valid & 1 else node.mode
    node.uid = uid if valid & 2 else node.uid
    node.gid = gid if valid & 4 else node.gid
    node.mtime = (s, ns) if valid & 32 else node.mtime
    if valid & 8:
        del node.data[size:]
    return VALID + node.attr()


def create(parent: Node, end: int) -> bytes:
    node = add(parent, names(16, end)[0], number("=I", 4))
    direct = DIRECT_IO if number("=I") & os.O_ACCMODE == os.O_WRONLY else 0
    return node.entry() + OPENED.pack(0, KEEP_CACHE | NO_FLUSH | direct, 0)


def open_file(node: Node, _end: int) -> bytes:
    if number("=I") & os.O_TRUNC:
        node.data.clear()
    return OPENED.pack(0, KEEP_CACHE | NO_FLUSH, 0)


def write(node: Node, _end: int) -> bytes:
    offset, size = RANGE.unpack_from(request, BODY)
    node.data += bytes(max(offset - len(node.data), 0))
    node.data[offset : offset + size] = view[2 * BODY : 2 * BODY + size]
    return struct.pack("=II", size, 0)


def read(node: Node, _end: int) -> memoryview:
    offset, size = RANGE.unpack_from(request, BODY)
    return memoryview(node.data)[offset : offset + size]


def symlink(parent: Node, end: int) -> bytes:
    name, target = names(0, end)
    node = add(parent, name, stat.S_IFLNK | 0o777)
    node.data += target
    return node.entry()


def link(parent: Node, end: int) -> bytes:
    node = parent.children[names(8, end)[0]] = nodes[number("=Q")]
    return node.entry()


def unlink(parent: Node, end: int) -> bytes:
    del parent.children[names(0, end)[0]]
    return b""


def rename(parent: Node, end: int) -> bytes:
    old, new = names(8, end)
    nodes[number("=Q")].children[new] = parent.children.pop(old)
    return b""


def readdirplus(folder: Node, _end: int) -> bytes:
    offset, room = RANGE.unpack_from(request, BODY)
    if offset == 0:
        folder.listing = list(folder.children.items())
    parts = []
    for following, (name, node) in enumerate(folder.listing[offset:], offset + 1):
        dirent = struct.pack("=QQII", node.inode, following, len(name), node.mode >> 12)
        part = node.entry() + dirent + name + bytes(-len(name) % 8)
        if (room := room - len(part)) < 0:
            break
        parts.append(part)
    return b"".join(parts)


# By opcode. A handler returns the reply's body, an errno, or None for no reply. The kernel takes
# ENOSYS from opendir as leave to cache listings and never ask again.
HANDLERS: dict[int, Callable[[Any, int], bytes | memoryview | int | None]] = {
    1: lookup,
    3: lambda node, _: VALID + node.attr(),
    4: set_attr,
    5: lambda node, _: bytes(node.data),
    6: symlink,
    9: lambda parent, end: add(parent, names(8, end)[0], number("=I") | stat.S_IFDIR).entry(),
    10: unlink,
    11: unlink,
    12: rename,
    13: link,
    14: open_file,
    15: read,
    16: write,
    17: lambda *_: bytes(80),
    22: lambda *_: errno.ENODATA,
    26: init,
    35: create,
    44: readdirplus,
    **dict.fromkeys((18, 20), lambda *_: b""),  # Release and fsync.
    **dict.fromkeys((2, 36, 42), lambda *_: None),  # Forgets and interrupts.
}


def answer(device: int, end: int) -> None:
    _, opcode, unique, inode = HEADER.unpack_from(request)
    handler = HANDLERS.get(opcode)
    body = handler(nodes.get(inode), end) if handler else errno.ENOSYS
    if isinstance(body, int):
        os.write(device, REPLY.pack(REPLY.size, -body, unique))
    elif body is not None:
        os.writev(device, [REPLY.pack(REPLY.size + len(body), 0, unique), body])


def serve(point: str) -> None:
    device = os.open("/dev/fuse", os.O_RDWR | os.O_NONBLOCK)
    options = f"fd={device},rootmode=40000,user_id=0,group_id=0,allow_other,default_permissions"
    if ctypes.CDLL(None).mount(b"wire", os.fsencode(point), b"fuse.wire", 0, options.encode()):
        sys.exit(f"Cannot mount at {point}")
    while True:
        try:
            answer(device, os.readv(device, [request]))
        except (BlockingIOError, FileNotFoundError):  # Nothing yet, or its caller has gone.
            continue
        except OSError as error:
            if error.errno == errno.ENODEV:  # Unmounted.
                return
            raise


nodes: dict[int, Node] = {}
inodes = itertools.count(1)
Node(stat.S_IFDIR | 0o755)

if __name__ == "__main__":
    serve(sys.argv[1])
