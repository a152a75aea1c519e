"""Telling programs that watch a mount, through inotify, what a command changed behind it.

The kernel raises events only for calls that go through it, and the mount's own process must never
make those. So a command makes two calls that the mount knows by their arguments, and ignores.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from bvfs.catalog.rows import Rows
from bvfs.control.mounts import mount_holding, with_subtree
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Link, Make, Operation, Rename, Save, SetAttrs, SetXattr, Unlink
from bvfs.model.records import Node
from bvfs.model.units import SECOND
from bvfs.namespace import paths

IGNORED_MTIME = -1_234_567_890_987_654_321  # Setting it changes nothing.
# Opening with all of these makes no writer.
IGNORED_OPEN = os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_ASYNC | os.O_SYNC

_AT_FDCWD, _AT_SYMLINK_NOFOLLOW, _UTIME_OMIT = -100, 0x100, (1 << 30) - 2


class Watchers:
    """Nobody can be watching inside a folder that was not there, so only its top is announced."""

    def __init__(self, saved: Iterable[NodeId] = ()) -> None:
        self._nodes = set(saved)
        self._arrived: set[NodeId] = set()

    def noting(self, operations: Iterable[Operation]) -> Iterator[Operation]:
        for op in operations:
            if isinstance(op, Make | Link):
                self._arrived.add(op.node)
                if op.parent not in self._arrived:
                    self._nodes.add(op.node)
            elif isinstance(op, Unlink):
                self._nodes.add(op.parent)
            elif isinstance(op, Rename):
                self._nodes.update((op.node, op.parent))
            elif isinstance(op, Save | SetAttrs | SetXattr) and op.node not in self._arrived:
                self._nodes.add(op.node)
            yield op

    def tell(self, rows: Rows, point: bytes) -> None:
        """The mount, or a path in it, may be out of this process's sight or reach."""
        mount = mount_holding(point) if self._nodes else None
        if mount is None:
            return
        top = with_subtree(mount).root
        device = os.makedev(*map(int, mount.device.split(":")))
        for path, node in self._paths(rows):
            if (inner := paths.below(top, path)) is None:
                continue
            with suppress(OSError):
                found = os.lstat(path := paths.join(point, inner))
                if (found.st_dev, found.st_ino) == (device, node.inode):
                    _wake(path, is_file=node.is_file)

    def _paths(self, rows: Rows) -> Iterator[tuple[bytes, Node]]:
        for node in map(rows.node, self._nodes):
            if node.id == ROOT:
                yield b"/", node
            for entry in rows.entries_of(node.id):
                if entry.parent not in self._arrived and (
                    above := paths.path_of(rows, entry.parent)
                ):
                    yield paths.join(above, entry.name), node


def _wake(path: bytes, *, is_file: bool) -> None:
    """Raise IN_MODIFY, and for a file IN_CLOSE_WRITE."""
    import ctypes

    # `os.utime` sets atime too, which gives only IN_ATTRIB.
    times = (ctypes.c_long * 4)(0, _UTIME_OMIT, *divmod(IGNORED_MTIME, SECOND))
    ctypes.CDLL(None).utimensat(_AT_FDCWD, path, times, _AT_SYMLINK_NOFOLLOW)
    if is_file:
        os.close(os.open(path, IGNORED_OPEN))
