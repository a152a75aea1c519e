"""`tags/TAG/`: symbolic links to the files that have a tag."""

from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.labels import normal_tag
from bvfs.model.records import Node
from bvfs.model.text import as_text
from bvfs.namespace import paths
from bvfs.namespace.labels import labels
from bvfs.views.shortcuts import Shortcuts, link_names
from bvfs.views.view import View, made_up


class Tags(View):
    def __init__(self, folder: Node) -> None:
        super().__init__(made_up(folder.ctime), "tags", folder.id)
        self._folder = folder
        self._last_found = b"", 0  # `ls -l` looks a tag up again for each of its files.

    def child(self, rows: Rows, name: bytes) -> View | None:
        try:
            tagged = Tagged(self._folder, normal_tag(as_text(name)), name)
        except BvfsError:
            return None
        if self._last_found != (name, rows.head()) and next(tagged.paths(rows), None) is None:
            return None
        self._last_found = name, rows.head()
        return tagged

    def children(self, rows: Rows) -> Iterator[tuple[bytes, View]]:
        top = paths.path_of(rows, self._folder.id)
        for tag in labels.tags_below(rows, top) if top else ():
            yield tag.encode(), Tagged(self._folder, tag, tag.encode())


class Tagged(Shortcuts):
    """Each spelling of a tag has an inode of its own, since a folder cannot have two names."""

    def __init__(self, folder: Node, tag: str, spelling: bytes) -> None:
        super().__init__(made_up(folder.ctime), "tagged", folder.id, spelling)
        self._folder, self._wanted = folder, labels.LabelFilter((tag,))
        self._seq = 0

    async def prepare(self, rows: Rows, name: bytes | None) -> None:
        if self._seq != rows.head():
            self.found = link_names([path for path in self.paths(rows) if path])
            self._seq = rows.head()

    def paths(self, rows: Rows) -> Iterator[bytes]:
        if top := paths.path_of(rows, self._folder.id):
            for node in self._wanted.nodes(rows) or ():
                yield from labels.paths_below(rows, top, node)
