"""Open folders, of the live tree and of `.bvfs`."""

import pickle
import time
from collections.abc import Iterator
from itertools import chain, islice

from bvfs.catalog.rows import PAGE_ROWS, Rows
from bvfs.catalog.spill import DiskCounts
from bvfs.model.ids import NodeId
from bvfs.model.limits import NAME_BYTES
from bvfs.model.records import Node
from bvfs.mount.replies import CACHE_SECONDS
from bvfs.views.view import View

DOTS = b".", b".."
_HASH_BITS = 54
_HASH_MASK = (1 << _HASH_BITS) - 1
_CACHED_FOLDERS = 100_000
_FIRST_PAGE, _SPARE_ROWS = 256, 8
_PAGE_ENTRIES = 1000

Page = list[tuple[bytes, View]]


def _offset_after(name: bytes) -> int:
    return name[0] << _HASH_BITS | hash(name) & _HASH_MASK


class Listing:
    """It resumes from a name, so changes meanwhile make it skip or repeat nothing.

    An offset is the name's first byte and its hash. It must mean the same to every handle, since
    the kernel moves a reader between its cache, which others have filled, and the mount.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._latest: dict[int, bytes] = {}  # The names of the last reply.
        self._end = -1
        self._page = _FIRST_PAGE

    def entries(self, folder: NodeId, offset: int) -> Iterator[tuple[int, bytes, Node]]:
        """Each entry after `offset`, with the offset that follows it.

        A rebase may give an open folder another node, so the caller names it each time.
        """
        if offset == self._end:
            return
        rows, self._end = self._rows, -1
        after = self._name_before(folder, offset) if offset > len(DOTS) else b""
        if len(self._latest) > 1:  # How much a reply holds depends on the kernel and the caller.
            self._page = min(len(self._latest) + _SPARE_ROWS, PAGE_ROWS)
        latest = self._latest = {offset: after}
        for name in DOTS[offset:]:
            shown = folder if name == b"." else rows.parent_of(folder) or folder
            yield (offset := offset + 1), name, rows.node(shown)
        while True:
            page = rows.listing(folder, after, self._page)
            for after, node in page:
                latest[offset := _offset_after(after)] = after
                yield offset, after, node
            if len(page) < self._page:
                self._end = offset
                return

    def _name_before(self, folder: NodeId, offset: int) -> bytes:
        """The name may be deleted. If it is erased too, some names come twice, and none is lost."""
        if offset in self._latest:
            return self._latest[offset]
        first = after = min(offset >> _HASH_BITS, 0xFF).to_bytes()
        if _offset_after(first) == offset:
            return first
        while (names := self._rows.names_ever(folder, after)) and names[0][:1] == first:
            for after in names:
                if _offset_after(after) == offset:
                    return after
        return bytes([max(first[0] - 1, 0)]) + b"\xff" * NAME_BYTES


class CachedListings:
    """Which folders' listings the kernel may keep.

    It drops a listing when it changes the folder, or is told of a change. But it would complete a
    listing that was begun before a change, and it would keep one whose files it has forgotten,
    which costs `ls -l` a request for each.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._states: dict[int, int] = {}

    def may_keep(self, folder: Node) -> bool:
        """Call it at each opening."""
        era = time.monotonic() // (CACHE_SECONDS // 2)  # Its files' attributes expire too.
        state = hash((folder.since, folder.ctime, era))
        if self._states.get(folder.inode) == state:
            return True
        if len(self._states) >= _CACHED_FOLDERS:
            self._states.clear()
        self._states[folder.inode] = state
        return False

    def forgotten(self, node: NodeId) -> None:
        """The kernel forgets a file that has a name when it is short of memory."""
        if self._states and (found := self._rows.find_node(node)) and found.links:
            self._states.clear()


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
