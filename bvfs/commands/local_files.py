"""Reading files and trees outside a vault, with all that `cp -a` would keep of them."""

import errno
import os
from collections.abc import Callable, Iterator
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple

from bvfs.content.reader import Reader
from bvfs.model.disk import read_all
from bvfs.model.limits import MIB
from bvfs.model.records import Content
from bvfs.namespace import paths
from bvfs.namespace.plans.states import NodeState
from bvfs.namespace.rules.tree_rules import is_xattr_name

_PIECE_BYTES = 4 * MIB


class LocalFile(NamedTuple):
    path: bytes  # From the top.
    status: os.stat_result

    @property
    def size(self) -> int:
        return self.status.st_size if S_ISREG(self.status.st_mode) else 0


def scan(
    top: bytes, leave_out: os.stat_result, fail: Callable[[bytes, OSError], None]
) -> list[LocalFile]:
    """`top` and all below it, each folder just before its contents, without following links.

    The list is whole before anything is copied, so a copy into its own source comes to an end.
    """
    found, todo = [], [b""]
    while todo:
        path = todo.pop()
        local = paths.join(top, path)
        try:
            status = os.lstat(local)
            if os.path.samestat(status, leave_out):
                continue
            found.append(LocalFile(path, status))
            if S_ISDIR(status.st_mode):
                todo += [paths.join(path, name) for name in sorted(os.listdir(local), reverse=True)]
        except OSError as error:
            fail(local, error)
    return found


def state_at(path: bytes, status: os.stat_result) -> NodeState:
    """All but the content."""
    target = os.readlink(path) if S_ISLNK(status.st_mode) else None
    times = status.st_atime_ns, status.st_mtime_ns
    owner = status.st_uid, status.st_gid
    return NodeState(status.st_mode, *owner, *times, _xattrs(path), status.st_rdev, target)


def _xattrs(path: bytes) -> dict[bytes, bytes]:
    try:
        names = map(os.fsencode, os.listxattr(path, follow_symlinks=False))
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    wanted = filter(is_xattr_name, names)
    return {name: os.getxattr(path, name, follow_symlinks=False) for name in wanted}


def pieces(fd: int, status: os.stat_result) -> Iterator[tuple[int, bytes]]:
    """A file's bytes with their offsets, without its holes. An empty piece may mark its end."""
    if not S_ISREG(status.st_mode) or status.st_blocks * 512 >= status.st_size:
        yield from stream(fd)
        return
    end = 0
    while (start := _next_data(fd, end)) is not None:
        end = os.lseek(fd, start, os.SEEK_HOLE)
        for offset in range(start, end, _PIECE_BYTES):
            data = os.pread(fd, min(_PIECE_BYTES, end - offset), offset)
            yield offset, data
            if len(data) < min(_PIECE_BYTES, end - offset):  # It is shorter than it claims.
                return
    yield max(status.st_size, end), b""


def has_bytes(path: bytes, reader: Reader, content: Content) -> bool:
    """Whether a file's bytes are those of a version. Where both have a hole, nothing is read."""
    fd = open_file(path)
    try:
        offset = 0
        for run in reader.runs(content):
            end = offset + run.length
            if run.chunk:
                if read_all(fd, run.length, offset) != bytes(reader.run(run)):
                    return False
            elif not _is_zeros(fd, offset, end):
                return False
            offset = end
        return os.fstat(fd).st_size == content.size
    finally:
        os.close(fd)


def _is_zeros(fd: int, offset: int, end: int) -> bool:
    while offset < end and (start := _next_data(fd, offset)) is not None and start < end:
        data = os.pread(fd, min(_PIECE_BYTES, end - start), start)
        if not data or data != bytes(len(data)):
            return False
        offset = start + len(data)
    return True


def open_file(path: bytes) -> int:
    """It may have become a link or a FIFO since it was looked at."""
    return os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)


def stream(fd: int) -> Iterator[tuple[int, bytes]]:
    """All that can be read, whatever size the file claims."""
    offset = 0
    while data := os.read(fd, _PIECE_BYTES):
        yield offset, data
        offset += len(data)


def _next_data(fd: int, offset: int) -> int | None:
    try:
        return os.lseek(fd, offset, os.SEEK_DATA)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return None
