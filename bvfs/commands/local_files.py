"""Reading files and trees outside a vault, with all that `cp -a` would keep of them."""

import errno
import os
import resource
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple

from bvfs.content.reader import Reader
from bvfs.model.batching import batches
from bvfs.model.disk import read_all
from bvfs.model.limits import MIB
from bvfs.model.records import Content
from bvfs.model.units import SECOND
from bvfs.namespace import paths
from bvfs.namespace.plans.states import NodeState
from bvfs.namespace.rules.tree_rules import is_xattr_name

_AHEAD_FILES, _AHEAD_BYTES = 256, 32 * MIB
_PIECE_BYTES = 4 * MIB
_FINE_STEP, _COARSE_STEP = SECOND // 20, 2 * SECOND


class LocalFile(NamedTuple):
    path: bytes  # From the top.
    status: os.stat_result

    @property
    def size(self) -> int:
        return self.status.st_size if S_ISREG(self.status.st_mode) else 0


def scan(
    top: bytes,
    leave_out: os.stat_result,
    fail: Callable[[bytes, OSError], None],
    skip: Callable[[bytes, bool], bool] | None = None,
    stops: Container[bytes] = (),
) -> list[LocalFile]:
    """`top` and all below it, each folder just before its contents, without following links.

    The list is whole before anything is copied, so a copy into its own source comes to an end.
    `skip` is given each path, and whether it is a folder. The folders in `stops` count as empty.
    """
    found, todo = [], [b""]
    while todo:
        path = todo.pop()
        local = paths.join(top, path)
        try:
            status = os.lstat(local)
            is_folder = S_ISDIR(status.st_mode)
            if os.path.samestat(status, leave_out) or (skip and path and skip(path, is_folder)):
                continue
            found.append(LocalFile(path, status))
            if is_folder and path not in stops:
                todo += [paths.join(path, name) for name in sorted(os.listdir(local), reverse=True)]
        except OSError as error:
            fail(local, error)
    return found


def read_ahead(top: bytes, found: list[LocalFile]) -> Iterator[LocalFile]:
    """The same items. While reading waits for a disk, the next files are asked for all at once."""
    fetched = _blocks_fetched()
    for group in batches(found, lambda each: each.size, _AHEAD_FILES, _AHEAD_BYTES):
        if fetched < (fetched := _blocks_fetched()):
            for path, status in group:
                # One with more names might be the catalog, whose locks a close would end.
                if S_ISREG(status.st_mode) and status.st_nlink == 1:
                    _ask_for(paths.join(top, path))
        yield from group


def _blocks_fetched() -> int:
    return resource.getrusage(resource.RUSAGE_THREAD).ru_inblock


def _ask_for(path: bytes) -> None:
    with suppress(OSError):  # Reading it will fail too, and be reported.
        fd = open_file(path)
        try:
            os.posix_fadvise(fd, 0, _PIECE_BYTES, os.POSIX_FADV_WILLNEED)
        finally:
            os.close(fd)


def stamp(status: os.stat_result) -> tuple[int, ...]:
    """It changes whenever the file does. A device's number may change at each boot."""
    return status.st_ino, status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def is_settled(status: os.stat_result, time: int) -> bool:
    """Whether any change after `time` must alter the stamp. Within a clock's step, it need not."""
    step = _FINE_STEP if status.st_ctime_ns % (SECOND // 100) else _COARSE_STEP
    return status.st_ctime_ns < time - step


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


def may_have_holes(status: os.stat_result) -> bool:
    return S_ISREG(status.st_mode) and status.st_blocks * 512 < status.st_size


def is_one_piece(status: os.stat_result) -> bool:
    return status.st_size <= _PIECE_BYTES and not may_have_holes(status)


def pieces(fd: int, status: os.stat_result) -> Iterator[tuple[int, bytes]]:
    """A file's bytes with their offsets, without its holes. An empty piece may mark its end."""
    if not may_have_holes(status):
        yield from stream(fd, status.st_size)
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


def stream(fd: int, size: int = _PIECE_BYTES) -> Iterator[tuple[int, bytes]]:
    """All that can be read, whatever size the file claims."""
    offset = 0
    while data := os.read(fd, min(size + 1, _PIECE_BYTES) if offset <= size else _PIECE_BYTES):
        yield offset, data
        offset += len(data)


def _next_data(fd: int, offset: int) -> int | None:
    try:
        return os.lseek(fd, offset, os.SEEK_DATA)
    except OSError as error:
        if error.errno != errno.ENXIO:
            raise
        return None
