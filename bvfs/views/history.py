"""`history/PATH/N`: each file as a folder of its versions."""

from collections.abc import Iterator
from dataclasses import replace
from heapq import merge
from itertools import groupby
from operator import itemgetter

from bvfs.catalog.rows import Rows, require_content
from bvfs.model.ids import NodeId, new_id
from bvfs.model.records import Content, Node, Version
from bvfs.namespace import paths
from bvfs.namespace.history import trash, version_log
from bvfs.namespace.history.chains import Chains
from bvfs.views.view import View, made_up

_RECENT_FILES = 8
# The versions of the files last asked for, as of a seq. No view holds them, since the kernel may
# keep a view for good. The key is a path, and a mark that all views below one `history` share.
_recent: dict[tuple[bytes, bytes], tuple[int, dict[bytes, "_Saved"]]] = {}


class History(View):
    """A path below a folder. It lists live and deleted names, and answers to all that ever were."""

    is_plain_data = True

    def __init__(self, folder: NodeId, relative: bytes, latest: Node, mark: bytes = b"") -> None:
        super().__init__(made_up(latest.mtime), "history", folder, relative, latest.is_folder)
        self._folder, self._relative, self._of_folder = folder, relative, latest.is_folder
        self._mark = mark or new_id()
        self._last_found: tuple[bytes, int, View | None] = b"", 0, None

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_last_found": (b"", 0, None)}

    def child(self, rows: Rows, name: bytes) -> View | None:
        if not self._of_folder:
            return self._numbered(rows).get(name)
        # `ls -l` looks a file up again for each of its versions, and its chain may be as long.
        if self._last_found[:2] != (asked := (name, rows.head())):
            self._last_found = *asked, self._find(rows, name)
        return self._last_found[2]

    def _find(self, rows: Rows, name: bytes) -> View | None:
        path = self._path(rows)
        chain = Chains(rows).of(paths.join(path, name)) if path else []
        nodes = (rows.node(entry.node) for entry in reversed(chain))
        latest = next((node for node in nodes if node.is_file or node.is_folder), None)
        return self._below(name, latest) if latest else None

    def children(self, rows: Rows) -> Iterator[tuple[bytes, View]]:
        if not self._of_folder:
            yield from ((n, saved) for n, saved in self._numbered(rows).items() if not saved.pruned)
        elif path := self._path(rows):
            for name, node in _latest_by_name(rows, path):
                if node.is_file or node.is_folder:
                    yield name, self._below(name, node)

    def _path(self, rows: Rows) -> bytes | None:
        folder = paths.path_of(rows, self._folder)
        return paths.join(folder, self._relative) if folder else None

    def _below(self, name: bytes, latest: Node) -> View:
        return History(self._folder, paths.join(self._relative, name), latest, self._mark)

    def _numbered(self, rows: Rows) -> dict[bytes, "_Saved"]:
        # Kept until the next change, or `ls -l` would work out the whole history for each line.
        seq, saved = _recent.get(key := (self._relative, self._mark), (0, {}))
        if seq != (head := rows.head()):
            path = self._path(rows)
            versions = version_log.of_path(rows, path) if path else []
            saved = {b"%d" % n: self._saved(rows, n, v) for n, v in versions}
            if len(_recent) >= _RECENT_FILES:
                _recent.clear()
            _recent[key] = head, saved
        return saved

    def _saved(self, rows: Rows, number: int, version: Version) -> "_Saved":
        return _Saved(rows.node(version.node), version, (self.inode, number))


def _latest_by_name(rows: Rows, path: bytes) -> Iterator[tuple[bytes, Node]]:
    """In the order of the names. What is live stands for what was deleted."""
    known = (
        (name, node)
        for name, inner, item in trash.by_name(rows, trash.folders_at(rows, path))
        if (node := rows.node(inner[-1]) if inner else item and item.node)
    )
    live = paths.children(rows, folder.id) if (folder := paths.find(rows, path)) else iter(())
    for _, same_name in groupby(merge(live, known, key=itemgetter(0)), itemgetter(0)):
        yield next(same_name)


class _Saved(View):
    """A pruned version is not listed, as in `bvfs log`, and opening it by number is an error."""

    is_plain_data = True

    def __init__(self, node: Node, version: Version, place: object) -> None:
        time, size = version.time, version.size
        allocated = version.content.allocated if version.content else 0
        node = replace(node, links=1, size=size, allocated=allocated)
        node = replace(node, atime=time, mtime=time, ctime=time)
        super().__init__(node, place, version.node, version.number)
        self._version, self.pruned = version, version.content is None

    def content(self, rows: Rows) -> Content:
        node, number = self._version.node, self._version.number
        return require_content(rows.version(node, number) if number else self._version)
