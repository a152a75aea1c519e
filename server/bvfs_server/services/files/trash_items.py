"""The trash as it was filled: listing, restoring and erasing its items.

An item is named by its node, since a path may have been deleted many times.
"""

import errno
import time
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from bvfs.catalog import deletions, past, scans
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities
from bvfs.model.containment import is_within
from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Link
from bvfs.model.records import Node
from bvfs.namespace import groups, paths
from bvfs.namespace.history import removals, trash
from bvfs.namespace.history.change_times import Timeline
from bvfs.namespace.history.removals import Removed
from bvfs.namespace.plans.restore import undelete
from bvfs.namespace.plans.restore.plan import RestorePlan
from bvfs.namespace.scratch import Skip, skip_nothing
from bvfs_server.db.writing import writing
from bvfs_server.errors import require_at_most
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.files import history, names
from bvfs_server.services.files.browsing import TreeItem
from bvfs_server.services.files.edits import TREE_ITEMS, apply, require_few
from bvfs_server.services.leases.patience import patient
from bvfs_server.services.pages import DEFAULT_ITEMS, PAGE_ITEMS, ListPage, page_of, page_start
from bvfs_server.services.server import Server
from bvfs_server.services.sharing.access import Ref, Right, locate
from bvfs_server.services.tenant_config import scratch_of


class DatedRemoval(NamedTuple):
    item: Removed
    time: int
    author: str


class Returned(NamedTuple):
    """What became of an item that was to be restored."""

    was: bytes
    path: bytes = b""  # Another, if its own was taken. Empty if it has not come back.
    is_folder: bool = False
    files: int = 0
    error: BvfsError | None = None


class Erasing(NamedTuple):
    """What is to be erased for good, for the user to confirm."""

    chosen: list[Removed]
    also: list[Removed]  # Deleted earlier, at or under the same paths. At most a page of them.
    has_more: bool
    head: int


class ErasedItems(NamedTuple):
    items: list[Removed]
    spared: int  # Versions that a snapshot or a fork keeps.
    succeeded: int  # Files of those folders that stay, in the past of later files of their paths.


def newest_first(
    server: Server,
    caller: Caller,
    ref: Ref,
    cursor: str = "",
    limit: int = DEFAULT_ITEMS,
    everything: bool = False,
) -> ListPage[DatedRemoval]:
    """At or under a path. Scratch, `.git` and living databases' logs only if `everything`."""
    before = min(int.from_bytes(page_start(cursor, limit)) or LIVE, LIVE)
    with server.pool.reading(caller.tenant) as rows:
        found = islice(_listed(rows, caller, ref, everything, before), limit + 1)
        return page_of([(it.item.entry.until.to_bytes(8), it) for it in _dated(rows, found)], limit)


def listing(
    server: Server,
    caller: Caller,
    ref: Ref,
    cursor: str,
    limit: int,
    everything: bool,
    grouped: bool,
) -> history.TrashPage:
    """For programs: the deleted files by path, or the items as they were deleted."""
    if not grouped:
        return history.list_trash(server, caller, ref, cursor, limit, everything)
    found, following = newest_first(server, caller, ref, cursor, limit, everything)
    items = [history.Trashed(TreeItem(it.path, it.node), time, by) for it, time, by in found]
    return history.TrashPage(items, following, 0)


def _listed(
    rows: Rows, caller: Caller, ref: Ref, everything: bool, before: int = LIVE
) -> Iterator[Removed]:
    """The earlier folders of a name that is in use belong to the trash of the folder above."""
    top = history.locate_ever(rows, caller, Right.PAST, ref)
    skip = skip_nothing if everything else _skip_temporary(rows, top.path)
    found = removals.newest_first(rows, top.path, skip, before)
    return (each for each in found if not (top.node and each.path == top.path))


def _skip_temporary(rows: Rows, top: bytes) -> Skip:
    """SQLite deletes a database's logs in ordinary use."""
    is_scratch = scratch_of(rows).skip_below(top)

    def skip(path: bytes, node: Node, seq: int) -> bool:
        may_be_log = node.is_file and groups.database_name(path)
        is_log = bool(may_be_log) and groups.has_living_database(rows, node.id)
        return is_log or is_scratch(path, node, seq)

    return skip


def _dated(rows: Rows, items: Iterator[Removed]) -> Iterator[DatedRemoval]:
    dated = Timeline(rows).dated
    for item in items:
        change = dated(rows.change(item.entry.until))
        yield DatedRemoval(item, change.time, change.author)


def look_inside(
    server: Server, caller: Caller, ref: Ref, folder: NodeId | None, cursor: str, limit: int
) -> tuple[DatedRemoval, ListPage[DatedRemoval]] | None:
    """A deleted folder and what it held. By default it is the last of a path that is not in use."""
    after = page_start(cursor, limit)
    with server.pool.reading(caller.tenant) as rows:
        place = locate(rows, caller, Right.PAST, ref)
        if folder is None and place.node is None:
            folder = next(reversed(trash.folders_at(rows, place.path)), None)
        found = removals.find(rows, folder) if folder else None
        if found is None or not found.node.is_folder:
            return None
        held = _dated(rows, islice(removals.inside(rows, found, after), limit + 1))
        page = page_of([(each.item.entry.name, each) for each in held], limit)
        return next(_dated(rows, iter([found]))), page


@patient
def restore(
    server: Server, caller: Caller, ref: Ref, nodes: Sequence[NodeId] | None, everything: bool
) -> list[Returned]:
    """These items, or else the newest `PAGE_ITEMS` under `ref`. Nothing is replaced."""
    with server.pool.reading(caller.tenant) as rows:
        locate(rows, caller, Right.PAST, ref)
        if nodes is None:
            listed = islice(_listed(rows, caller, ref, everything), PAGE_ITEMS)
            nodes = [each.node.id for each in listed]
        chosen = _chosen(rows, nodes)
        headers = history.DatabaseHeaders(server, caller, rows)
        for item in chosen:
            _attempt(rows, item, headers.fetch)
        missed = [_missed(rows, node) for node in {*nodes} - {each.node.id for each in chosen}]
    done, items = [], 0

    def put_back(item: Removed) -> tuple[Returned, int]:
        """Also counts the names that came back inside it."""
        nonlocal items
        returned, plan = _attempt(tx, item, headers.known)
        linked = [op.node for op in plan.operations if isinstance(op, Link)]
        require_few(items := items + len(linked))
        apply(tx, caller, plan.operations)
        return returned, linked[::-1].index(item.node.id) if linked else 0

    with writing(server.pool, caller.tenant) as tx:
        for earlier in chosen:  # Folders come first, and may bring some of the rest along.
            if still := removals.find(tx, earlier.node.id):
                returned, links = put_back(still)
                held = still.held
                if returned.path and (held.is_more or links < held.files + held.folders):
                    more = (put_back(each)[0].files for each in _left_behind(tx, still, returned))
                    returned = returned._replace(files=returned.files + sum(more))
                done.append(returned)
            elif not done:
                missed.append(_missed(tx, earlier.node.id))
    return done + missed


def _left_behind(rows: Rows, folder: Removed, returned: Returned) -> Iterator[Removed]:
    """What a folder's row held, but another process of that activity had deleted."""
    activity = activities.at(rows, folder.entry.until).id
    for each in list(removals.newest_first(rows, returned.path, before=folder.entry.until)):
        parent, name = each.entry.parent, each.entry.name
        is_free = (
            each.path != returned.path and rows.node(parent).links and not rows.entry(parent, name)
        )
        if is_free and activities.at(rows, each.entry.until).id == activity:
            yield each


def _chosen(rows: Rows, nodes: Sequence[NodeId]) -> list[Removed]:
    """Those that are still in the trash, newest first."""
    require_at_most(PAGE_ITEMS, len(nodes), "items", "Choose fewer at once")
    found = filter(None, (removals.find(rows, node) for node in set(nodes)))
    return sorted(found, key=lambda each: -each.entry.until)


def _missed(rows: Rows, node: NodeId) -> Returned:
    entry = past.last_entry(rows, node)
    why = "It is back already" if entry and entry.until == LIVE else "It was erased for good"
    return Returned(entry.name if entry else b"", error=PlainError(errno.ENOENT, why))


def _attempt(rows: Rows, item: Removed, stream: groups.Stream) -> tuple[Returned, RestorePlan]:
    try:
        path = _free_place(rows, item)
        plan, _ = undelete.of_entry(rows, item.entry, path, time.time_ns(), stream)
    except BvfsError as error:
        if error.errno in (errno.EIO, errno.EAGAIN):
            raise
        return Returned(item.path, error=error), RestorePlan([], {})
    return Returned(item.path, path, item.node.is_folder, len(plan.changes)), plan


def _free_place(rows: Rows, item: Removed) -> bytes:
    """Its old path, but for a name that is taken. Any folder will do as a folder above it."""
    path, parts = b"/", paths.parts(item.path)

    def is_taken(name: bytes) -> bool:
        there = paths.find(rows, paths.join(path, name))
        return there is not None and not (parts and there.is_folder)

    while parts:
        name = parts.pop(0)
        is_folder = bool(parts) or item.node.is_folder
        path = paths.join(path, names.first_free(name, is_taken, is_folder=is_folder))
    return path


def nearest_folder(server: Server, caller: Caller, ref: Ref) -> bytes:
    """The path itself if it is a folder now, or else the last one on the way to it."""
    with server.pool.reading(caller.tenant) as rows:
        node = locate(rows, caller, Right.PAST, ref).nearest
        path = paths.path_of(rows, node.id) or b"/"
        return path if node.is_folder else paths.split(path)[0]


def to_erase(server: Server, caller: Caller, ref: Ref, nodes: Sequence[NodeId]) -> Erasing:
    """With no nodes, it is about emptying the trash at `ref`."""
    with server.pool.reading(caller.tenant) as rows:
        top = history.locate_ever(rows, caller, Right.ERASE, ref).path
        chosen, others = _chosen(rows, nodes), {}
        if nodes and not chosen:
            raise PlainError(errno.ENOENT, "That is no longer in the trash")
        earlier = (
            chain(_holders(rows, path, seq), removals.newest_first(rows, path, before=seq))
            for path, seq in ((each.path, each.entry.until) for each in chosen)
        )
        for other in chain.from_iterable(earlier) if nodes else _holders(rows, top, LIVE):
            if other.node.id not in nodes:
                others[other.node.id] = other
            if len(others) > DEFAULT_ITEMS:
                break
        also = list(others.values())
        return Erasing(chosen, also[:DEFAULT_ITEMS], len(also) > DEFAULT_ITEMS, rows.head())


def _holders(rows: Rows, path: bytes, before: int) -> Iterator[Removed]:
    """The deleted files and folders of this very path, also those that went with a folder."""
    above, name = paths.split(path)
    for parent in trash.folders_at(rows, above) if name else ():
        folders, file = trash.find(rows, (parent,), name)
        found = (
            removals.find(rows, node) for node in (*folders, *([file.node.id] if file else ()))
        )
        yield from (
            each for each in found if each and each.entry.until < before and not each.held.is_erased
        )


def _require_unmoved(rows: Rows, tops: list[bytes], upto: int) -> None:
    """Erasing goes by paths, and a folder that moves takes its trash along."""
    for folder in past.moved_folders(rows):
        entry = past.last_entry(rows, folder)
        path = scans.last_path(rows, folder) if entry and entry.since > upto else None
        if path and any(is_within(path, top) or is_within(top, path) for top in tops):
            cause = "A folder there has been moved or restored since you were asked"
            raise PlainError(errno.ESTALE, cause, "Nothing was deleted. Look at the trash again")


def empty(server: Server, caller: Caller, ref: Ref, upto: int) -> int:
    """Erase all that was deleted there by `upto`. Returns the versions that were spared."""
    with server.pool.reading(caller.tenant) as rows:
        if paths.parts(top := locate(rows, caller, Right.ERASE, ref).path):
            _require_unmoved(rows, [top], upto)
    return history.purge_trash(server, caller, ref, upto=upto).spared


def erase(
    server: Server, caller: Caller, ref: Ref, nodes: Sequence[NodeId], upto: int
) -> ErasedItems:
    """Those that were deleted by `upto`."""
    with server.pool.reading(caller.tenant) as rows:
        locate(rows, caller, Right.ERASE, ref)
        chosen = [each for each in _chosen(rows, nodes) if each.entry.until <= upto]
        _require_unmoved(rows, [each.path for each in chosen], upto)
    spared = 0
    for item in reversed(chosen):  # Erasing a folder would leave no trace of what it held.
        at = Ref(path=item.path)
        spared += history.purge_trash(server, caller, at, upto=item.entry.until).spared
    with server.pool.reading(caller.tenant) as rows:  # A later file of its name keeps a file.
        gone = [each for each in chosen if not removals.find(rows, each.node.id)]
        left = (
            deletions.holdings(rows, each.node.id, TREE_ITEMS)
            for each in gone
            if each.node.is_folder
        )
        return ErasedItems(gone, spared, sum(each.files for each in left))
