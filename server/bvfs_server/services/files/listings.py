"""A folder as people read it: sorted by a column, folders first, a page at a time."""

import errno
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.model.errors import Refused
from bvfs.model.ids import NodeId
from bvfs.model.records import Node
from bvfs.namespace import paths
from bvfs_server.db import listed
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import writing
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.pages import DEFAULT_ITEMS
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate

Sort = Literal["name", "-name", "size", "-size", "changed", "-changed", "author", "-author"]


class ListedItem(NamedTuple):
    path: bytes
    node: Node
    author: str


# Each column's name in the table, and its value there.
_COLUMNS: dict[str, tuple[str, Callable[[ListedItem], int | str]]] = {
    "name": ("sort_name", lambda _: 0),
    "size": ("size", lambda item: item.node.size if item.node.is_file else 0),
    "changed": ("mtime", lambda item: item.node.mtime),
    "author": ("author", lambda item: item.author),
}


class Paging(NamedTuple):
    sort: Sort = "name"
    page: int = 1

    @property
    def column(self) -> str:
        return self.sort.removeprefix("-")

    @property
    def is_descending(self) -> bool:
        return self.sort.startswith("-")

    def places(self, total: int) -> range:
        """A page past the end is the last, as after its files were deleted."""
        start = (min(max(self.page, 1), _pages(total)) - 1) * DEFAULT_ITEMS
        return range(start, min(start + DEFAULT_ITEMS, total))


class FolderListing(NamedTuple):
    items: list[ListedItem]  # Of this page.
    folders: int
    files: int
    paging: Paging

    @property
    def total(self) -> int:
        return self.folders + self.files

    @property
    def places(self) -> range:
        return self.paging.places(self.total)

    @property
    def page(self) -> int:
        return self.places.start // DEFAULT_ITEMS + 1

    @property
    def pages(self) -> int:
        return _pages(self.total)


def _pages(total: int) -> int:
    return max(total - 1, 0) // DEFAULT_ITEMS + 1


def of_folder(server: Server, caller: Caller, ref: Ref, paging: Paging) -> FolderListing:
    with server.pool.session(caller.tenant, steady=True) as session:
        place = locate(Rows(session), caller, Right.VIEW, ref)
        return read(session, place.path, place.require(), paging)


def rebuild(server: Server, tenant: UUID) -> None:
    with writing(server.pool, tenant) as tx:
        listed.rebuild(tx.session)


def neighbours(session: DbSession, folder: NodeId, path: bytes) -> list[bytes | None]:
    """The paths of the files before and after a file in that folder, by name."""
    above, name = paths.split(path)
    return [each and paths.join(above, each) for each in listed.beside(session, folder, name)]


def read(
    session: DbSession, path: bytes, folder: Node, paging: Paging, *, only_folders: bool = False
) -> FolderListing:
    """Of a folder that the caller may see."""
    if not folder.is_folder:
        raise Refused(errno.ENOTDIR, path)
    folders, files = listed.counts(session, folder.id)
    files = 0 if only_folders else files
    wanted, column, found = paging.places(folders + files), _COLUMNS[paging.column][0], []
    for are_folders, first, count in (True, 0, folders), (False, folders, files):
        if places := range(max(wanted.start - first, 0), min(wanted.stop - first, count)):
            if is_late := places.start > count // 2:  # So it is nearer to the other end.
                places = range(count - places.stop, count - places.start)
            back = paging.is_descending != is_late
            found += listed.stretch(
                session, folder.id, column, places, folders=are_folders, back=back
            )
    items = (ListedItem(paths.join(path, name), node, author) for name, author, node in found)
    return FolderListing(in_order(items, paging), folders, files, paging)


def arranged(items: Iterable[ListedItem], paging: Paging) -> FolderListing:
    """The same order and pages, for items that are not one folder's present."""
    every = in_order(items, paging)
    folders, places = sum(item.node.is_folder for item in every), paging.places(len(every))
    return FolderListing(every[places.start : places.stop], folders, len(every) - folders, paging)


def in_order(items: Iterable[ListedItem], paging: Paging) -> list[ListedItem]:
    value, back = _COLUMNS[paging.column][1], paging.is_descending

    def key(item: ListedItem) -> tuple[bool, int | str, bytes, bytes]:
        name = listed.sort_name(paths.split(item.path)[1])
        return item.node.is_folder == back, value(item), name, item.path

    return sorted(items, key=key, reverse=back)
