"""The journal as users read it: what happened to which path, under one file or folder."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.ids import ROOT, NodeId
from bvfs.model.limits import VIEW_NAME
from bvfs.model.operations import (
    Link,
    Make,
    Rename,
    Save,
    SetAttrs,
    SetLabel,
    SetXattr,
    Unlink,
    decode,
)
from bvfs.model.records import Change
from bvfs.namespace import paths
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.diff import DiffKind

ATTRIBUTES = "attributes"
_CACHED_FOLDERS = 100_000


class Event(NamedTuple):
    change: Change
    kind: str  # A `DiffKind`, or `ATTRIBUTES`.
    path: bytes  # Relative to the top, as it was then.
    old_path: bytes


class _Place(NamedTuple):
    path: bytes
    relative: bytes | None  # None outside the top.


class Events:
    """The top is whatever has a path, and also the `earlier` nodes wherever they lie."""

    def __init__(self, rows: Rows, top: bytes, earlier: Iterable[NodeId] = ()) -> None:
        self._rows, self._top, self._earlier = rows, top, set(earlier)
        self._folders: dict[NodeId, _Place | None] = {}

    def of(self, changes: Iterable[Change]) -> Iterator[Event]:
        """Give it every change of a span, in either order: it follows the folders' moves."""
        for change in map(Timeline(self._rows).dated, changes):
            yield from self._events(change)

    def _events(self, change: Change) -> Iterator[Event]:
        op, seq = decode(change.operation), change.seq
        if isinstance(op, Rename):
            yield from self._moved(change, op)
        elif isinstance(op, Make | Link | Unlink) and op.node != ROOT:
            self._folders.pop(op.node, None)
            kind: str = DiffKind.DELETED if isinstance(op, Unlink) else DiffKind.ADDED
            if (path := self._relative(op.parent, op.name, op.node, seq)) is not None:
                yield Event(change, kind, path, path)
        elif isinstance(op, Save | SetAttrs | SetXattr | SetLabel):
            kind = DiffKind.MODIFIED if isinstance(op, Save) else ATTRIBUTES
            for entry in self._rows.entries_of(op.node, seq):
                if (path := self._relative(entry.parent, entry.name, op.node, seq)) is not None:
                    yield Event(change, kind, path, path)

    def _moved(self, change: Change, op: Rename) -> Iterator[Event]:
        here, there = (op.parent, op.name), (op.new_parent, op.new_name)
        moves = [(op.node, here, there)]
        if op.exchange and op.other:
            moves.append((op.other, there, here))
        if op.node in self._folders or op.other in self._folders:
            self._folders.clear()
        for node, source, target in moves:
            old, new = (self._relative(*place, node, change.seq) for place in (source, target))
            if old is not None and new is not None:
                yield Event(change, DiffKind.RENAMED, new, old)
            elif old is not None:
                yield Event(change, DiffKind.DELETED, old, old)
            elif new is not None:
                yield Event(change, DiffKind.ADDED, new, new)

    def _relative(self, parent: NodeId, name: bytes, node: NodeId, seq: int) -> bytes | None:
        place = self._inside(self._folder(parent, seq), name, node)
        return place.relative if place else None

    def _inside(self, folder: _Place | None, name: bytes, node: NodeId) -> _Place | None:
        if folder is None:
            return None
        path = paths.join(folder.path, name)
        if folder.relative is not None and name != VIEW_NAME:
            return _Place(path, paths.join(folder.relative, name))
        return _Place(path, b"" if path == self._top or node in self._earlier else None)

    def _folder(self, folder: NodeId, seq: int) -> _Place | None:
        if len(self._folders) > _CACHED_FOLDERS:
            self._folders.clear()
        self._folders[ROOT] = _Place(b"/", b"" if self._top == b"/" else None)
        unknown = []
        while folder not in self._folders and (entries := self._rows.entries_of(folder, seq)):
            unknown.append(entries[0])
            folder = entries[0].parent
        place = self._folders.get(folder)
        for entry in reversed(unknown):
            place = self._folders[entry.node] = self._inside(place, entry.name, entry.node)
        return place
