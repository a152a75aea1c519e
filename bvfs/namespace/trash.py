"""The trash: deleted files that are not the past of a file that lives on.

It is shaped like the tree. A path has the folders that ever ended up there, and a name in them is
in the trash if the last file that had it was deleted.
"""

from collections.abc import Iterator
from typing import NamedTuple

from bvfs.catalog import erasing, past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import LIVE, NOW, ROOT, NodeId
from bvfs.model.records import Entry, Node
from bvfs.namespace import paths
from bvfs.namespace.chains import is_named_after
from bvfs.namespace.scratch import CACHE_TAG, Skip, skip_nothing

_VIM_PROBE = b"4913"  # Made and deleted, empty, to learn if a folder can be written to.

Folders = tuple[NodeId, ...]
"""The folders of one path, live or deleted, with the latest last."""


class Item(NamedTuple):
    path: bytes
    node: Node
    seq: int  # That of its deletion.


def below(rows: Rows, path: bytes, skip: Skip = skip_nothing) -> Iterator[Item]:
    """The trash under a canonical path, with relative paths; or that path itself, as b""."""
    folders, item = _descend(rows, path)
    if item:
        yield item._replace(path=b"")
    yield from in_folders(rows, folders, skip)


def folders_at(rows: Rows, path: bytes) -> Folders:
    return _descend(rows, path)[0]


def in_folders(rows: Rows, top: Folders, skip: Skip = skip_nothing) -> Iterator[Item]:
    stack = [(b"", top)]
    while stack:
        above, folders = stack.pop()
        items, subfolders = listing(rows, folders)
        for item in items:
            path = paths.join(above, item.path)
            if not skip(path, item.node, item.seq - 1):
                yield item._replace(path=path)
        for name, inner in reversed(subfolders.items()):
            path, node = paths.join(above, name), rows.node(inner[-1])
            if not skip(path, node, last_whole(rows, node)):
                stack.append((path, inner))


def listing(rows: Rows, folders: Folders) -> tuple[list[Item], dict[bytes, Folders]]:
    """The deleted files directly in a path, and the folders in it, which may hold none."""
    entries = [entry for folder in folders for entry in past.entries_in(rows, folder)]
    are_folders = {node for folder in folders for node in past.folders_in(rows, folder)}
    return _sort_out(rows, entries, are_folders)


def find(rows: Rows, folders: Folders, name: bytes) -> tuple[Folders, Item | None]:
    """What `listing` gives for one name."""
    entries = [entry for folder in folders for entry in past.holders(rows, folder, name)]
    are_folders = {entry.node for entry in entries if rows.node(entry.node).is_folder}
    items, subfolders = _sort_out(rows, entries, are_folders)
    return subfolders.get(name, ()), items[0] if items else None


def _descend(rows: Rows, path: bytes) -> tuple[Folders, Item | None]:
    folders: Folders = (ROOT,)
    item = None
    for name in paths.parts(path):
        folders, item = find(rows, folders, name)
    return folders, item


def _sort_out(
    rows: Rows, entries: list[Entry], are_folders: set[NodeId]
) -> tuple[list[Item], dict[bytes, Folders]]:
    last_files: dict[bytes, Entry] = {}
    subfolders: dict[bytes, Folders] = {}
    for entry in sorted(entries, key=lambda entry: (entry.name, entry.until)):
        if entry.node not in are_folders:
            last_files[entry.name] = entry
        elif entry.until == LIVE or past.entries_ever(rows, entry.node)[-1] == entry:
            subfolders[entry.name] = (*subfolders.get(entry.name, ()), entry.node)
    closed = [(entry, rows.node(entry.node)) for entry in last_files.values() if entry.until < LIVE]
    items = [Item(e.name, node, e.until) for e, node in closed if _is_trash(rows, e, node)]
    return items, subfolders


def _is_trash(rows: Rows, entry: Entry, node: Node) -> bool:
    if node.links or (entry.name == _VIM_PROBE and not node.size):
        return False
    others = [other for other in past.entries_ever(rows, node.id) if other != entry]
    if any(other.since >= entry.until for other in others):
        return False  # It was renamed, and is in the trash under its later name.
    last = rows.version(node.id, node.version) if node.version else None
    if (last and last.content is None) or erasing.purged_after(rows, node.id, entry.until):
        return False
    saved = last.seq if last else 0
    return not any(saved < other.until and _goes_on(rows, other, entry) for other in others)


def _goes_on(rows: Rows, original: Entry, deleted: Entry) -> bool:
    """Whether another node took over the name that this one had: it was an editor's backup."""
    if (original.parent, original.name) == (deleted.parent, deleted.name):
        return False
    if rows.entry(original.parent, original.name):
        return True
    taken = rows.entry(original.parent, original.name, deleted.until)
    return taken is not None and taken.node != deleted.node and is_named_after(deleted, original)


def last_whole(rows: Rows, folder: Node) -> int:
    """A seq at which a folder still held its `CACHEDIR.TAG`, if it ever had one."""
    tags = past.holders(rows, folder.id, CACHE_TAG)
    return tags[-1].until - 1 if tags else NOW
