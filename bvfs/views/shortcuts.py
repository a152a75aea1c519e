"""`tags/TAG/` and `search/QUERY/`: symbolic links to the files that have a tag, or that match."""

import os
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from itertools import count
from stat import S_IFLNK

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs.model.labels import normal_tag
from bvfs.model.limits import NAME_BYTES
from bvfs.model.records import Node
from bvfs.model.text import as_text
from bvfs.namespace import paths
from bvfs.namespace.labels import labels
from bvfs.views.view import View, made_up

Search = Callable[[bytes, bytes], Awaitable[list[bytes]]]
"""From a query and a folder's path to the matches' paths in that folder, best first."""


class Shortcuts(View):
    """A folder two levels inside `.bvfs`, with a symbolic link to each path that was found."""

    def __init__(self, node: Node, *identity: object) -> None:
        super().__init__(node, *identity)
        self.found: dict[bytes, bytes] = {}  # Paths, by the names of their links.

    def child(self, rows: Rows, name: bytes) -> View | None:
        return _Link(self, name, self.found[name]) if name in self.found else None

    def children(self, rows: Rows) -> Iterator[tuple[bytes, View]]:
        # `found` may be replaced while a thread lists it.
        return ((name, _Link(self, name, path)) for name, path in self.found.items())


class _Link(View):
    is_plain_data = True

    def __init__(self, folder: View, name: bytes, path: bytes) -> None:
        target = b"../../../" + path
        node = replace(made_up(folder.node.ctime, S_IFLNK | 0o777, len(target)), target=target)
        super().__init__(node, folder.inode, name, target)


def link_names(found: list[bytes]) -> dict[bytes, bytes]:
    """Each path by its file's name. Of those that share one, the later are `NAME (2).EXT`."""
    named: dict[bytes, bytes] = {}
    next_numbers = defaultdict[bytes, Iterator[int]](lambda: count(2))
    for path in sorted(found, key=lambda path: (path.count(b"/"), path)):
        name = paths.split(path)[1]
        stem, extension = os.path.splitext(name)
        numbers = next_numbers[name]
        while name in named:
            ending = (b" (%d)%s" % (next(numbers), extension))[:NAME_BYTES]
            name = stem[: NAME_BYTES - len(ending)] + ending
        named[name] = path
    return named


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


class Searches(View):
    """`search/`. It lists nothing, and any name in it is a query."""

    settled = True

    def __init__(self, folder: Node, search: Search) -> None:
        super().__init__(made_up(folder.ctime), "search", folder.id)
        self._folder, self._search = folder, search

    def child(self, rows: Rows, name: bytes) -> View | None:
        return Matches(self._folder, name, self._search)


class Matches(Shortcuts):
    def __init__(self, folder: Node, query: bytes, search: Search) -> None:
        super().__init__(made_up(folder.ctime), "matches", folder.id, query)
        self._folder, self._query, self._search = folder, query, search
        self._seq = 0

    async def prepare(self, rows: Rows, name: bytes | None) -> None:
        # `ls -l` looks up each name that it listed, and must not wait for a search each time.
        if self._seq != (head := rows.head()) and name not in self.found:
            top = paths.path_of(rows, self._folder.id)
            self.found = link_names(await self._search(self._query, top) if top else [])
            self._seq = head
