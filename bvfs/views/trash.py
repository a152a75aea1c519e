"""`trash/`: deleted files, in their old folders."""

from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.namespace import paths
from bvfs.namespace.history import trash
from bvfs.views.moments import Past
from bvfs.views.view import View, made_up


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
