"""Telling programs that watch a mount, through inotify, what a command changed behind it.

The kernel raises events only for calls that go through it, and the mount's own process must never
make those. So the command sets each path's mtime to a value that the mount knows to ignore.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress

from bvfs.catalog.rows import Rows
from bvfs.control.mounts import mount_holding, with_subtree
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.limits import IGNORED_MTIME, IGNORED_OPEN
from bvfs.model.operations import Link, Make, Operation, Rename, Save, SetAttrs, SetXattr, Unlink
from bvfs.model.records import Node
from bvfs.model.units import SECOND
from bvfs.namespace import paths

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
                    _raise_events(path, node)

    def _paths(self, rows: Rows) -> Iterator[tuple[bytes, Node]]:
        for node in map(rows.node, self._nodes):
            if node.id == ROOT:
                yield b"/", node
            for entry in rows.entries_of(node.id):
                if entry.parent not in self._arrived and (
                    above := paths.path_of(rows, entry.parent)
                ):
                    yield paths.join(above, entry.name), node


def _raise_events(path: bytes, node: Node) -> None:
    import ctypes

    # Setting mtime alone raises IN_MODIFY. `os.utime` sets atime too, which gives only IN_ATTRIB.
    times = (ctypes.c_long * 4)(0, _UTIME_OMIT, *divmod(IGNORED_MTIME, SECOND))
    ctypes.CDLL(None).utimensat(_AT_FDCWD, path, times, _AT_SYMLINK_NOFOLLOW)
    if node.is_file:
        os.close(os.open(path, IGNORED_OPEN))  # IN_CLOSE_WRITE.
