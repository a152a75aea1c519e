"""`search/QUERY/`: symbolic links to the files that match."""

import os
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import replace
from itertools import count
from stat import S_IFLNK

from bvfs.catalog.rows import Rows
from bvfs.model.limits import NAME_BYTES
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs.views.view import View, made_up

Search = Callable[[bytes, bytes], Awaitable[list[bytes]]]
"""From a query and a folder's path to the matches' paths in that folder, best first."""


class Searches(View):
    """It lists nothing, and any name in it is a query."""

    settled = True

    def __init__(self, folder: Node, search: Search) -> None:
        super().__init__(made_up(folder.ctime), "search", folder.id)
        self._folder, self._search = folder, search

    def child(self, rows: Rows, name: bytes) -> View | None:
        return Matches(self._folder, name, self._search)


class Shortcuts(View):
    """A folder two levels inside `.bvfs`, with a symbolic link to each path that was found."""

    def __init__(self, node: Node, *identity: object) -> None:
        super().__init__(node, *identity)
        self.found: dict[bytes, bytes] = {}  # Paths, by the names of their links.

    def child(self, rows: Rows, name: bytes) -> View | None:
        return self._link(name) if name in self.found else None

    def children(self, rows: Rows) -> Iterator[tuple[bytes, View]]:
        return iter([(name, self._link(name)) for name in self.found])

    def _link(self, name: bytes) -> View:
        target = b"../../../" + self.found[name]
        node = replace(made_up(self.node.ctime, S_IFLNK | 0o777, len(target)), target=target)
        return View(node, self.inode, name, target)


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


def link_names(found: list[bytes]) -> dict[bytes, bytes]:
    """Each path by its file's name. Of those that share one, the later are `NAME (2).EXT`."""
    named: dict[bytes, bytes] = {}
    for path in sorted(found, key=lambda path: (path.count(b"/"), path)):
        name = paths.split(path)[1]
        stem, extension = os.path.splitext(name)
        numbers = count(2)
        while name in named:
            ending = (b" (%d)%s" % (next(numbers), extension))[:NAME_BYTES]
            name = stem[: NAME_BYTES - len(ending)] + ending
        named[name] = path
    return named
