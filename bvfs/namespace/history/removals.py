"""Telling one removal of many files, such as an `rm -r`, from the deletions before it."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise, takewhile
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Unlink, decode
from bvfs.model.records import Entry
from bvfs.model.units import MINUTE, SECOND

# A pause between two deletions parts them, unless one process has many on its far side: then it
# is more likely a large `rm -r` on a busy machine, where a mistake would cost the most.
_PAUSE, _STALL, _MANY = SECOND // 2, MINUTE, 100


class _Deletion(NamedTuple):
    seq: int
    time: int
    process: int
    of_folder: bool


def began(rows: Rows, folder: NodeId, last: int) -> int:
    """The seq of the first deletion, under a folder, of the removal that reached `last`.

    A removal is the deletions of one process, and of those that worked beside it. If they took
    only folders, as after `rm *; rmdir`, it is all that came without a pause. A row of processes
    that took one name each, as from a shell's loop or `find -exec rm`, counts as one.
    """
    run = _up_to_a_pause(list(_deletions(rows, folder, last)))
    earliest = {deletion.process: index for index, deletion in enumerate(run)}
    taken = Counter(deletion.process for deletion in run)
    singles = sum(1 for _ in takewhile(lambda deletion: taken[deletion.process] == 1, run))
    end = max(singles - 1, 0)
    for index, deletion in enumerate(run):
        if index <= end:
            end = max(end, earliest[deletion.process])
    if all(deletion.of_folder for deletion in run[: end + 1]):
        end = len(run) - 1
    return run[end].seq if run else last


def unlinking(rows: Rows, entry: Entry) -> Unlink | None:
    """The deletion that closed an entry; None if it is live, or was renamed or replaced."""
    operation = decode(rows.change(entry.until).operation) if entry.until < LIVE else None
    return operation if isinstance(operation, Unlink) and operation.node == entry.node else None


def _up_to_a_pause(run: list[_Deletion]) -> list[_Deletion]:
    earlier = Counter(deletion.process for deletion in run)
    for count, (later, deletion) in enumerate(pairwise(run), 1):
        earlier[later.process] -= 1
        stalled = deletion.process == later.process and earlier[deletion.process] >= _MANY
        if abs(later.time - deletion.time) > (_STALL if stalled else _PAUSE):
            return run[:count]
    return run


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
            yield _Deletion(entry.until, later, unlink.process, entry.node in folders)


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
