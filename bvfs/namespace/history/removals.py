"""The trash as it was filled: a folder that was deleted is one item, with all that it held."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

from bvfs.catalog import deletions, past, scans
from bvfs.catalog.deletions import Deleted, Holdings
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.records import Entry, Node
from bvfs.namespace import paths
from bvfs.namespace.history import trash
from bvfs.namespace.scratch import Skip, skip_nothing

_MOST_COUNTED = 1000


class Removed(NamedTuple):
    path: bytes  # Canonical. It follows the folders above, if they have moved since.
    entry: Entry  # It closed with the deletion.
    node: Node
    held: Holdings


def newest_first(
    rows: Rows,
    top: bytes,
    skip: Skip = skip_nothing,
    before: int = LIVE,
    *,
    only_folders: bool = False,
) -> Iterator[Removed]:
    """What was deleted on its own, at or under a canonical path. `skip` gets paths from there."""
    path_of = cache(partial(scans.last_path, rows))
    folders_at = cache(partial(trash.folders_at, rows))

    def is_skipped(path: bytes, entry: Entry, node: Node) -> bool:
        if not (below := paths.below(top, path)):
            return below is None
        seq = trash.last_whole(rows, node) if node.is_folder else entry.until - 1
        return hides(entry.parent) or skip(below, node, seq)

    @cache
    def hides(folder: NodeId) -> bool:
        path, entry = path_of(folder), past.last_entry(rows, folder)
        return bool(path and entry and is_skipped(path, entry, rows.node(folder)))

    tops = folders_at(top) if paths.parts(top) else ()
    for entry, node in deletions.alone(rows, before, tops) if tops or top == b"/" else ():
        above = path_of(entry.parent) if node.is_folder or not only_folders else None
        if above is None or is_skipped(path := paths.join(above, entry.name), entry, node):
            continue
        if not node.is_folder:
            item = trash.find(rows, folders_at(above), entry.name)[1]
            if item is None or item.node.id != node.id:
                continue
        if not (found := _removed(rows, path, Deleted(entry, node))).held.is_erased:
            yield found


def empty_folders(rows: Rows, top: bytes, skip: Skip) -> Iterator[trash.TrashItem]:
    """Those that were deleted with no file in them, and not made again. Paths are relative."""
    for path, entry, node, held in newest_first(rows, top, skip, only_folders=True):
        if not (held.files or held.is_more) and node.id in trash.folders_at(rows, path)[-1:]:
            yield trash.TrashItem(paths.below(top, path) or b"", node, entry.until)


def inside(rows: Rows, folder: Removed, after: bytes = b"") -> Iterator[Removed]:
    """What went with a folder and lay right in it, by name."""
    for each in deletions.along_with(rows, folder.node.id, after):
        yield _removed(rows, paths.join(folder.path, each.entry.name), each)


def find(rows: Rows, node_id: NodeId) -> Removed | None:
    """None unless the node is deleted, and can come back."""
    node, entry = rows.find_node(node_id), past.last_entry(rows, node_id)
    if node is None or entry is None or node.links or erasing.is_stub(rows, node):
        return None
    path = scans.last_path(rows, node_id)
    if path is None or erasing.purged_after(rows, node_id, entry.until):
        return None
    return _removed(rows, path, Deleted(entry, node))


def _removed(rows: Rows, path: bytes, deleted: Deleted) -> Removed:
    node = deleted.node
    held = deletions.holdings(rows, node.id, _MOST_COUNTED) if node.is_folder else Holdings()
    return Removed(path, *deleted, held)
