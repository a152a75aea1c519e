"""The trash: deleted files that are not the past of a file that lives on.

It is shaped like the tree. A path has the folders that ever ended up there, and a name in them is
in the trash if the last file that had it was deleted.

One removal of many files, such as an `rm -r`, is told apart from the deletions before it.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from heapq import merge
from itertools import groupby, takewhile
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import activities, erasing
from bvfs.model.ids import LIVE, NOW, ROOT, NodeId
from bvfs.model.limits import VIEW_NAME
from bvfs.model.operations import Unlink, decode, nodes_in
from bvfs.model.records import Entry, Node
from bvfs.model.units import MINUTE, SECOND
from bvfs.namespace import paths
from bvfs.namespace.history.chains import is_backup_of, is_named_after
from bvfs.namespace.scratch import CACHE_TAG, Skip, skip_nothing

_SAVE_LASTS = MINUTE
# A program that stalls on a busy machine starts a new activity. With many deletions on the far
# side of the stall, where a mistake would cost the most, they are still one removal.
_STALL, _MANY = MINUTE, 100
_PAUSE = 2 * SECOND  # Between emptying a folder and removing it.

Folders = tuple[NodeId, ...]
"""The folders of one path, live or deleted, with the latest last."""


class TrashItem(NamedTuple):
    path: bytes
    node: Node
    seq: int  # That of its deletion.


def below(rows: Rows, path: bytes, skip: Skip = skip_nothing) -> Iterator[TrashItem]:
    """The trash under a canonical path, with relative paths; or that path itself, as b""."""
    folders, item = _descend(rows, path)
    if item:
        yield item._replace(path=b"")
    yield from in_folders(rows, folders, skip)


def folders_at(rows: Rows, path: bytes) -> Folders:
    return _descend(rows, path)[0]


def in_folders(rows: Rows, top: Folders, skip: Skip = skip_nothing) -> Iterator[TrashItem]:
    stack = [(b"", top)]
    while stack:
        above, folders = stack.pop()
        subfolders = {}
        for name, inner, item in by_name(rows, folders):
            if inner:
                subfolders[name] = inner
            if item and not skip(path := paths.join(above, name), item.node, item.seq - 1):
                yield item._replace(path=path)
        for name, inner in reversed(subfolders.items()):
            path, node = paths.join(above, name), rows.node(inner[-1])
            if not skip(path, node, last_whole(rows, node)):
                stack.append((path, inner))


def by_name(
    rows: Rows, folders: Folders, *, unlisted: bool = False
) -> Iterator[tuple[bytes, Folders, TrashItem | None]]:
    """Each name that a path ever held, with what `find` gives for it."""
    listings = (past.entries_with_kinds(rows, folder) for folder in folders)
    entries = merge(*listings, key=lambda each: (each[0].name, each[0].until))
    for name, holders in groupby(entries, lambda each: each[0].name):
        if unlisted or name != VIEW_NAME:
            yield name, *_sort_out(rows, holders)


def find(rows: Rows, folders: Folders, name: bytes) -> tuple[Folders, TrashItem | None]:
    """The folders of a name, which may hold no trash, and the deleted file of that name."""
    entries = [entry for folder in folders for entry in past.holders(rows, folder, name)]
    entries.sort(key=lambda entry: entry.until)
    return _sort_out(rows, ((entry, rows.node(entry.node).is_folder) for entry in entries))


def _descend(rows: Rows, path: bytes) -> tuple[Folders, TrashItem | None]:
    folders: Folders = (ROOT,)
    item = None
    for name in paths.parts(path):
        folders, item = find(rows, folders, name)
    return folders, item


def _sort_out(
    rows: Rows, holders: Iterable[tuple[Entry, bool]]
) -> tuple[Folders, TrashItem | None]:
    folders, file = [], None
    for entry, is_folder in holders:
        if not is_folder:
            file = entry
        elif entry.until == LIVE or past.last_entry(rows, entry.node) == entry:
            folders.append(entry.node)
    if file and file.until < LIVE and _is_trash(rows, file, node := rows.node(file.node)):
        return tuple(folders), TrashItem(file.name, node, file.until)
    return tuple(folders), None


def _is_trash(rows: Rows, entry: Entry, node: Node) -> bool:
    if node.links:
        return False
    if past.is_named_again(rows, entry):
        return False  # It was renamed, and is in the trash under its later name.
    last = rows.version(node.id, node.version) if node.version else None
    if (last and last.content is None) or erasing.purged_after(rows, node.id, entry.until):
        return False
    others = [other for other in past.entries_ever(rows, node.id) if other != entry]
    saved = last.seq if last else 0
    return not any(saved < other.until and _goes_on(rows, other, entry) for other in others)


def _goes_on(rows: Rows, original: Entry, deleted: Entry) -> bool:
    """Whether it was an editor's backup, and another node took over the name that it had.

    What someone set aside under a name of their own, or for longer than a save takes, is no backup.
    """
    if (original.parent, original.name) == (deleted.parent, deleted.name):
        return False
    taken = rows.entry(original.parent, original.name, deleted.until)
    if taken is None or taken.node == deleted.node:
        return False
    if is_backup_of(deleted, original):
        return True
    is_temporary = is_named_after(deleted, original) or deleted.name.lower().endswith(b".tmp")
    lasted = rows.change(deleted.until).time - rows.change(deleted.since).time
    return is_temporary and lasted < _SAVE_LASTS


def last_whole(rows: Rows, folder: Node) -> int:
    """A seq at which a deleted folder still held its `CACHEDIR.TAG`, if they went together."""
    tags = [] if folder.links else past.holders(rows, folder.id, CACHE_TAG)
    own = past.last_entry(rows, folder.id) if tags else None
    if own is None:
        return NOW
    first, last = (unlinking(rows, entry) for entry in (tags[-1], own))
    if first is None or last is None or first.process != last.process:
        return NOW
    used_since = any(entry.since > tags[-1].until for entry in past.entries_in(rows, folder.id))
    return NOW if used_since else tags[-1].until - 1


class Remover(NamedTuple):
    activity: int
    process: int = 0  # Only where the activity has no program, and may be several commands.


class _Deletion(NamedTuple):
    seq: int
    time: int
    process: int
    remover: Remover
    of_folder: bool


def remover(rows: Rows, seq: int, unlink: Unlink) -> Remover:
    by = activities.at(rows, seq)
    return Remover(by.id, 0 if by.program else unlink.process)


def removal_began(rows: Rows, folder: NodeId, last: int) -> int:
    """The seq of the first deletion, under a folder, of the removal that reached `last`.

    A removal is the deletions of one activity, and of those that worked beside it. If they took
    only folders, as after `rm *; rmdir`, it includes the activity just before.
    """
    run = list(_deletions(rows, folder, last))
    if run and rows.change(run[0].seq).node == folder:
        run = _without_forerunners(run)
    taken = Counter(deletion.remover for deletion in run)
    earliest = {deletion.remover: index for index, deletion in enumerate(run)}
    end, only_folders = 0, True
    for index, deletion in enumerate(run):
        if index > end:
            later = run[index - 1]
            emptied = only_folders and abs(later.time - deletion.time) <= _PAUSE
            stalled = deletion.process == later.process and taken[deletion.remover] >= _MANY
            # In one activity, processes that took a name each are a loop, or `find -exec rm`.
            is_same = deletion.remover.activity == later.remover.activity
            looped = is_same and taken[deletion.remover] == taken[later.remover] == 1
            if not (emptied or stalled or looped):
                break
        end = max(end, earliest[deletion.remover])
        only_folders &= deletion.of_folder
    return run[end].seq if run else last


def _without_forerunners(run: list[_Deletion]) -> list[_Deletion]:
    """A script's `rm d/old; rm -r d` is one activity, yet `old` was deleted on its own.

    The process that took the folder is the whole removal if it took files too, and more names than
    the rest of its activity. The last process of `xargs rm` takes no more than the first.
    """
    own = list(takewhile(lambda each: each.process == run[0].process, run))
    rest = [each for each in run[len(own) :] if each.remover.activity == own[-1].remover.activity]
    is_alone = all(each.process != run[0].process for each in run[len(own) :])
    took_files = not all(each.of_folder for each in own)
    return own if is_alone and took_files and len(rest) < len(own) else run


def unlinking(rows: Rows, entry: Entry) -> Unlink | None:
    """The deletion that closed an entry; None if it is live, or was renamed or replaced."""
    operation = decode(rows.change(entry.until).operation) if entry.until < LIVE else None
    if operation and entry.node not in nodes_in(operation):  # It was unsynced.
        if any(each.since == entry.until for each in rows.entries_of(entry.node, entry.until)):
            return None
        return Unlink(operation.time, entry.node, entry.parent, entry.name)
    return operation if isinstance(operation, Unlink) and operation.node == entry.node else None


def _deletions(rows: Rows, folder: NodeId, last: int) -> Iterator[_Deletion]:
    """The deletions up to `last`, newest first, back to a long pause or to the making of a name."""
    below, folders = _entries_below(rows, folder, last)
    entries = [*past.entries_ever(rows, folder), *below]
    made = max((entry.since for entry in entries if entry.since <= last), default=0)
    closed = [entry for entry in entries if made < entry.until <= last]
    later = None
    for entry in sorted(closed, key=lambda entry: -entry.until):
        if unlink := unlinking(rows, entry):
            if later is not None and abs(later - unlink.time) > _STALL:
                return
            later = unlink.time
            who = unlink.process, remover(rows, entry.until, unlink)
            yield _Deletion(entry.until, later, *who, entry.node in folders)


def _entries_below(rows: Rows, top: NodeId, seq: int) -> tuple[list[Entry], set[NodeId]]:
    """The entries and ids of the folders that were at or below `top` at `seq`, or deleted there."""
    entries, stack, seen = [], [top], {top}
    while stack:
        parent = stack.pop()
        folders = past.folders_in(rows, parent)
        for entry in past.entries_in(rows, parent):
            entries.append(entry)
            unseen = entry.node in folders and entry.node not in seen and entry.since <= seq
            if unseen and (entry.until > seq or unlinking(rows, entry)):
                seen.add(entry.node)
                stack.append(entry.node)
    return entries, seen
