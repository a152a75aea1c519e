"""What a page shows of each item beside its name, and what the reader may do to it."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NOW, NodeId
from bvfs.model.records import Node
from bvfs.namespace import git, paths
from bvfs.namespace.conflicts import copies
from bvfs.namespace.find import Query, find
from bvfs.namespace.labels.labels import LabelFilter
from bvfs_server.db import listed
from bvfs_server.db.connections import DbSession
from bvfs_server.services.accounts.callers import Caller, Permission, Role
from bvfs_server.services.files import browsing, conflicts, labels, listings, selections
from bvfs_server.services.files.browsing import Download, TreeItem
from bvfs_server.services.files.listings import FolderListing, ListedItem, Paging
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import edit_locks, shares
from bvfs_server.services.sharing.access import Ref, Right, locate, may
from bvfs_server.services.sharing.edit_locks import HeldLock
from bvfs_server.services.sharing.shares import Share


class ItemOverview(NamedTuple):
    path: bytes
    node: Node
    author: str
    folder: NodeId
    pick: str
    tags: dict[str, str | None]  # Each with its colour.
    lock: HeldLock | None
    is_conflict_copy: bool
    may: set[str]  # Of `arrange`, `copy`, `tag`, `lock`, `unlock` and `break`.


class ListOverview(NamedTuple):
    listing: FolderListing
    items: list[ItemOverview]
    pick_of_all: str | None = None  # If the other pages can be selected too.


class FileOverview(NamedTuple):
    about: ItemOverview
    download: Download | None  # Only a regular file has bytes.
    neighbours: list[bytes | None]
    copies: list[bytes]  # The paths of its conflict copies.


def at(
    server: Server, caller: Caller, ref: Ref, paging: Paging
) -> tuple[TreeItem, ListOverview | FileOverview]:
    """What is there: a page of a folder, or a file."""
    with server.pool.session(caller.tenant, steady=True) as session:
        place = locate(rows := Rows(session), caller, Right.VIEW, ref)
        item = TreeItem(place.path, place.require())
        if not item.node.is_folder:
            return item, _of_file(session, caller, item)
        listing, every = listings.read(session, *item, paging), None
        if listing.pages > 1 and listing.total <= selections.MOST_SELECTED:
            every = selections.pick_of_all(server, caller.tenant, item.node.id, rows.head())
        return item, ListOverview(listing, _described(session, caller, listing.items), every)


def _of_file(session: DbSession, caller: Caller, item: TreeItem) -> FileOverview:
    rows, (about,) = Rows(session), _described(session, caller, _with_authors(session, [item]))
    download = browsing.download_of(rows, caller, item) if item.node.is_file else None
    if not may(rows, caller, Right.VIEW, about.folder):  # A share of one file shows no other.
        return FileOverview(about, download, [None, None], [])
    neighbours = listings.neighbours(session, about.folder, item.path)
    return FileOverview(
        about, download, neighbours, conflicts.copies_of(rows, about.folder, item.path)
    )


def of_tag(server: Server, caller: Caller, ref: Ref, tag: str, paging: Paging) -> ListOverview:
    """All that has it, at or below a path."""
    with server.pool.session(caller.tenant, steady=True) as session:
        top = locate(rows := Rows(session), caller, Right.VIEW, ref).path
        found = find(rows, top, Query(LabelFilter.parse([tag], [])), NOW)
        items = [TreeItem(paths.join(top, path), node) for path, node in found]
        items = [item for item in items if item.path != b"/"]
        listing = listings.arranged(_with_authors(session, items), paging)
        return ListOverview(listing, _described(session, caller, listing.items))


def shared_with(server: Server, caller: Caller) -> list[tuple[Share, ItemOverview]]:
    """A guest's shares, in the order of a folder."""
    held = {grant.share for grant in caller.grants}
    own = {each.path: each for each in shares.every(server.pool, caller) if each.id in held}
    with server.pool.session(caller.tenant, steady=True) as session:
        found = ((path, paths.find(Rows(session), path)) for path in own if path)
        items = _with_authors(session, [TreeItem(path, node) for path, node in found if node])
        described = _described(session, caller, listings.in_order(items, Paging()))
    return [(own[each.path], each) for each in described]


def _with_authors(session: DbSession, items: list[TreeItem]) -> list[ListedItem]:
    authors = listed.authors(session, {item.node.id for item in items})
    return [ListedItem(*item, authors[item.node.id]) for item in items]


def _described(session: DbSession, caller: Caller, items: list[ListedItem]) -> list[ItemOverview]:
    rows, granted = Rows(session), {grant.node for grant in caller.granted(Permission.EDIT)}
    tags = labels.tags_of_all(rows, {item.node.id for item in items})
    locks = {lock.place: lock for lock in edit_locks.in_force(session)}
    has_room = not caller.is_guest or any(rows.node(node).is_folder for node in granted)

    @cache
    def folder_at(path: bytes) -> tuple[NodeId, bool]:
        folder = paths.require(rows, path).id
        return folder, may(rows, caller, Right.EDIT, folder)

    def describe(path: bytes, node: Node, author: str) -> ItemOverview:
        above, name = paths.split(path)
        folder, may_arrange = folder_at(above)
        places: Iterable[tuple[NodeId, bytes]] = [(folder, name)]
        if locks and node.is_file and node.links > 1:  # A lock covers all of a file's names.
            places = ((each.parent, each.name) for each in rows.entries_of(node.id))
        lock = next(filter(None, map(locks.get, places)), None)
        is_others = lock is not None and lock.account != caller.account
        may_edit = may_arrange or node.id in granted
        offered = {
            "arrange": may_arrange and not is_others,
            "copy": has_room,
            "tag": may_edit,
            "lock": may_edit and node.is_file and not lock,
            "unlock": may_edit and lock and not is_others,
            "break": is_others and caller.has(Role.ADMIN),
        }
        return ItemOverview(
            *(path, node, author, folder, selections.pick_of(node.id, folder, name)),
            *(tags[node.id], lock),
            is_conflict_copy=bool(copies.original_name(name) and not git.split(path)),
            may={action for action, is_offered in offered.items() if is_offered},
        )

    return [describe(*item) for item in items]
