"""Open folders, of the live tree and of `.bvfs`."""

import pickle
from collections.abc import Iterator
from itertools import chain, islice

from bvfs.catalog.rows import PAGE_ROWS, Rows
from bvfs.catalog.spill import DiskCounts
from bvfs.model.ids import NodeId
from bvfs.model.records import Node
from bvfs.views.view import View

_DOTS = b".", b".."
_FIRST_PAGE, _SPARE_ROWS = 256, 8
_PAGE_ENTRIES = 1000

Page = list[tuple[bytes, View]]


class Listing:
    """It resumes from a name, so changes meanwhile make it skip or repeat nothing.

    An offset counts the names given so far.
    """

    def __init__(self, rows: Rows, folder: NodeId) -> None:
        self._rows, self._folder = rows, folder
        self._names: list[bytes] = []
        self._end = -1
        self._began, self._page = 0, _FIRST_PAGE

    def entries(self, offset: int) -> Iterator[tuple[int, bytes, Node]]:
        """Each entry after `offset`, with the offset that follows it."""
        if offset == self._end:
            return
        self._end = -1
        if offset > self._began:  # How much a reply holds depends on the kernel and the caller.
            self._page = min(offset - self._began + _SPARE_ROWS, PAGE_ROWS)
        self._began = offset
        del self._names[offset:]
        for name, node in self._rest():
            self._names.append(name)
            if len(self._names) > offset:
                yield len(self._names), name, node
        self._end = len(self._names)

    def _rest(self) -> Iterator[tuple[bytes, Node]]:
        rows, given = self._rows, len(self._names)
        after = self._names[-1] if given > len(_DOTS) else b""
        if given < len(_DOTS):
            dots = rows.node(self._folder), rows.node(rows.parent_of(self._folder) or self._folder)
            yield from list(zip(_DOTS, dots, strict=True))[given:]
        while True:
            page = rows.listing(self._folder, after, self._page)
            yield from page
            if len(page) < self._page:
                return
            after = page[-1][0]


class ViewListing:
    """A view's entries as they were when it was opened.

    It may be made in another thread. Only two pages stay in memory, if they are plain data.
    """

    def __init__(self, folder: View, rows: Rows) -> None:
        self.folder = folder
        self._pages: list[Page | None] = []  # None: it is on the shelf.
        self._shelf: DiskCounts | None = None
        self._latest: tuple[int, Page] = 0, []
        rest = chain([(b".", folder), (b"..", folder)], folder.children(rows))
        while page := list(islice(rest, _PAGE_ENTRIES)):
            self._pages.append(None if self._pages and self._shelve(page) else page)

    def _shelve(self, page: Page) -> bool:
        if not all(view.is_plain_data for _, view in page):
            return False
        self._shelf = self._shelf or DiskCounts()
        return self._shelf.add([(len(self._pages), 0, pickle.dumps(page))])

    def entries(self, offset: int) -> Iterator[tuple[int, bytes, View]]:
        """Each entry after `offset`, with the offset that follows it."""
        first, skip = divmod(offset, _PAGE_ENTRIES)
        for number in range(first, len(self._pages)):
            for name, view in self._page(number)[skip:]:
                yield (offset := offset + 1), name, view
            skip = 0

    def _page(self, number: int) -> Page:
        if page := self._pages[number]:
            return page
        if self._latest[0] != number:
            shelved = self._shelf.get(number) if self._shelf else None
            assert shelved
            self._latest = number, pickle.loads(shelved[1])
        return self._latest[1]
