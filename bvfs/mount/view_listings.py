"""An open folder of `.bvfs`: its entries as they were when it was opened."""

import pickle
from collections.abc import Iterator
from itertools import chain, islice

from bvfs.catalog.rows import Rows
from bvfs.catalog.spill.disk_counts import DiskCounts
from bvfs.views.view import View

_PAGE_ENTRIES = 1000

Page = list[tuple[bytes, View]]


class ViewListing:
    """It may be made in another thread. Only two pages stay in memory, if they are plain data."""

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
