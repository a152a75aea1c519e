"""Views of the tree as it was.

`at/WHEN` and `snapshots/NAME` show a folder at a moment. `trash/` shows deleted files, in their old
folders.
"""

import time
from collections.abc import Iterator
from contextlib import suppress
from errno import EIO, ENODATA

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activity_order, gaps, journal, snapshots
from bvfs.model.errors import BvfsError, Gone
from bvfs.model.ids import NodeId
from bvfs.model.limits import VIEW_NAME
from bvfs.model.records import Node
from bvfs.model.text import as_text
from bvfs.namespace import paths
from bvfs.namespace.history import effects, moments, trash
from bvfs.namespace.history.chains import node_at
from bvfs.views.view import View, made_up


class Past(View):
    """A node at a seq. Within one `tree`, hard links share an inode number."""

    settled = is_plain_data = True

    def __init__(self, node: Node, seq: int, tree: object) -> None:
        super().__init__(node, tree, seq, node.id)
        self._seq, self._tree = seq, tree

    def child(self, rows: Rows, name: bytes) -> View | None:
        gaps.require_moment(rows, self._seq)  # It may have gone since this view was opened.
        entry = rows.entry(self.node.id, name, self._seq) if name != VIEW_NAME else None
        if entry is None and name != VIEW_NAME:
            gaps.require_absence(rows, self.node.id, name, self._seq)
        return Past(rows.node(entry.node, self._seq), self._seq, self._tree) if entry else None

    def children(self, rows: Rows) -> Iterator[tuple[bytes, View]]:
        for name, node in paths.children(rows, self.node.id, self._seq):
            yield name, Past(node, self._seq, self._tree)

    def xattrs(self, rows: Rows) -> dict[bytes, bytes]:
        return rows.xattrs(self.node, self._seq)


class _Moments(View):
    def __init__(self, folder: Node) -> None:
        super().__init__(made_up(folder.ctime), type(self).__name__, folder.id)
        self._folder: NodeId = folder.id

    def _at(self, rows: Rows, name: bytes, seq: int) -> View | None:
        path = paths.path_of(rows, self._folder)
        node = node_at(rows, path, seq) if path else None
        return Past(node, seq, (self.inode, name)) if node and node.is_folder else None


class At(_Moments):
    """It lists nothing, and answers to every WHEN."""

    def child(self, rows: Rows, name: bytes) -> View | None:
        try:
            moment = moments.resolve(rows, as_text(name), time.time_ns())
        except BvfsError as error:
            if error.errno in (EIO, ENODATA):
                raise
            return None
        return self._at(rows, name, moment.seq)


class Before(_Moments):
    """It lists nothing, and answers to the id of every activity, or to its start."""

    def child(self, rows: Rows, name: bytes) -> View | None:
        try:
            activity = effects.find(rows, as_text(name))
        except BvfsError as error:
            if error.errno == EIO:
                raise
            return None
        # Or else its first change may not be known.
        journal.require_within(rows, activity, journal.Tear.SCRATCH)
        first, _ = activity_order.bounds(rows, activity)
        return self._at(rows, name, first - 1) if first > 1 else None


class Snapshots(_Moments):
    def child(self, rows: Rows, name: bytes) -> View | None:
        snapshot = snapshots.find(rows, as_text(name))
        return self._at(rows, name, snapshot.seq) if snapshot else None

    def children(self, rows: Rows) -> Iterator[tuple[bytes, View]]:
        for snapshot in snapshots.every(rows):
            with suppress(Gone):
                if view := self._at(rows, name := snapshot.name.encode(), snapshot.seq):
                    yield name, view


class TrashView(View):
    is_plain_data = True

    def __init__(self, folder: NodeId, relative: bytes, time: int) -> None:
        super().__init__(made_up(time), "trash", folder, relative)
        self._folder, self._relative = folder, relative

    def child(self, rows: Rows, name: bytes) -> View | None:
        return self._view(rows, name, *trash.find(rows, self._folders(rows), name))

    def children(self, rows: Rows) -> Iterator[tuple[bytes, View]]:
        for name, folders, item in trash.by_name(rows, self._folders(rows)):
            if view := self._view(rows, name, folders, item):
                yield name, view

    def _view(
        self, rows: Rows, name: bytes, folders: trash.Folders, item: trash.TrashItem | None
    ) -> View | None:
        return self._subfolder(rows, name, folders) or (self._file(item) if item else None)

    def _folders(self, rows: Rows) -> trash.Folders:
        folder = paths.path_of(rows, self._folder)
        return trash.folders_at(rows, paths.join(folder, self._relative)) if folder else ()

    def _subfolder(self, rows: Rows, name: bytes, folders: trash.Folders) -> View | None:
        if not any(trash.in_folders(rows, folders)):
            return None
        time = rows.node(folders[-1]).mtime
        return TrashView(self._folder, paths.join(self._relative, name), time)

    def _file(self, item: trash.TrashItem) -> View:
        return Past(item.node, item.node.since, (self.inode, item.path))
