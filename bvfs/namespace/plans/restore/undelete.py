"""Plans that undelete: a file, or all that one removal took from a folder.

They only add names. A file returns as it last was, and not as it was when the removal began,
because its last save may have been sealed only as its turn came.
"""

import errno
from collections.abc import Iterator
from itertools import islice

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing, gaps
from bvfs.model.errors import PlainError
from bvfs.model.ids import LIVE, ROOT, NodeId
from bvfs.model.operations import Link, Operation, SetAttrs, Unlink, decode
from bvfs.model.records import Entry, Node
from bvfs.model.text import shown
from bvfs.namespace import groups, paths
from bvfs.namespace.history import lineage, removals, trash
from bvfs.namespace.history.chains import Chains, node_at
from bvfs.namespace.history.diff import DiffKind, Side
from bvfs.namespace.plans.restore.databases import joined
from bvfs.namespace.plans.restore.plan import RestorePlan
from bvfs.namespace.plans.restore.tree import parents
from bvfs.namespace.scratch import Skip

_GIVE_A_MOMENT = "To go back to an earlier state, give --version or --at"


def plan(
    rows: Rows, path: bytes, skip: Skip, time: int, stream: groups.Stream | None = None
) -> tuple[RestorePlan, int]:
    """The plan, and the seq just before the removal.

    In a folder that still exists, it undoes the latest removal of anything but what is skipped.
    """
    if now := paths.find(rows, path):
        for last in _removals_from(rows, path, skip) if now.is_folder else ():
            if (then := node_at(rows, path, last - 1)) and then.is_folder:
                revival = _Revival(rows, then.id, last, time, stream)
                operations = list(revival.fill(then.id, now.id))
                if any(isinstance(operation, Link) for operation in operations):
                    return RestorePlan(operations, revival.changes), revival.seq
        what = "is not deleted, nor is anything in it" if now.is_folder else "is not deleted"
        raise PlainError(errno.EEXIST, f"{shown(path)} {what}", hint=_GIVE_A_MOMENT)
    return of_entry(rows, _last_entry(rows, path), path, time, stream)


def of_entry(
    rows: Rows, entry: Entry, path: bytes, time: int, stream: groups.Stream | None = None
) -> tuple[RestorePlan, int]:
    """The same for what lost this name. It gets a path that is free, which may be another."""
    node, name = rows.node(entry.node), paths.split(path)[1]
    operations, parent = parents(rows, path, time)
    latest = lineage.displaced(rows, node.id, entry.until - 1) if node.is_file else None
    link = _link(rows, node, parent, name, time)
    operations.append(link if latest == node.id else link._replace(replaces=latest))
    if not node.is_folder:
        if groups.is_spent(rows, entry, stream):
            cause = f"The database beside {shown(path)} has changed since, and would be damaged"
            raise PlainError(errno.ESTALE, cause, hint="Restore both with --at, or give --to")
        returning = {
            log: RestorePlan([Link(time, each.node, parent, log)], {b"": DiffKind.ADDED})
            for each in _deleted_logs(rows, entry, node, stream)
            if not rows.entry(parent, log := name + each.name.removeprefix(entry.name))
        }
        return joined(RestorePlan(operations, {b"": DiffKind.ADDED}), returning), entry.until - 1
    revival = _Revival(rows, node.id, _deleted_at(rows, node), time, stream)
    operations += revival.fill(node.id, node.id)
    return RestorePlan(operations, revival.changes), revival.seq


def source(rows: Rows, path: bytes) -> Side:
    """A path just before its removal began, or as it is now if it is not deleted."""
    if now := paths.find(rows, path):
        return Side(now, rows.head())
    node = rows.node(_last_entry(rows, path).node)
    if not node.is_folder:
        return Side(node, rows.head())
    seq = trash.removal_began(rows, node.id, _deleted_at(rows, node)) - 1
    return Side(rows.node(node.id, seq), seq)


def _last_entry(rows: Rows, path: bytes) -> Entry:
    chain = Chains(rows).of(path)
    if not chain:
        cause = f"{shown(path)} never existed, or was pruned"
        raise PlainError(errno.ENOENT, cause, hint="See `bvfs trash list`")
    entry = chain[-1]
    node, moved = rows.node(entry.node), paths.path_of(rows, entry.node)
    if moved and (node.is_folder or not trash.unlinking(rows, entry)):
        cause = f"{shown(path)} is not deleted: it is now {shown(moved)}"
        raise PlainError(
            errno.EEXIST,
            cause,
            "Move it back",
            hint=f"Move it back, or give --at @{entry.until - 1}",
        )
    return entry


def _deleted_logs(
    rows: Rows, entry: Entry, database: Node, stream: groups.Stream | None
) -> Iterator[Entry]:
    """The logs that belong to a deleted database's last version, and were deleted too."""
    if not groups.counts_as_database(rows, database, stream):
        return
    saved = rows.version(database.id, database.version).seq
    removal = trash.unlinking(rows, entry)
    for ending in groups.LOGS:
        held = past.holders(rows, entry.parent, entry.name + ending)
        log = next((each for each in reversed(held) if each.since < entry.until), None)
        if log and (unlink := trash.unlinking(rows, log)):
            # Deleting a database that is open saves it, perhaps after its log was taken.
            together = removal and removal.process == unlink.process and saved == entry.until - 1
            node = rows.node(log.node)
            usable = node.is_file and node.size and not (node.links or erasing.is_stub(rows, node))
            if usable and (log.until > saved or together):
                yield log


def _deleted_at(rows: Rows, node: Node) -> int:
    return past.entries_ever(rows, node.id)[-1].until


def _removals_from(rows: Rows, path: bytes, skip: Skip) -> list[int]:
    """Where removals ended, latest first: the folder's own, and the last that filled its trash."""
    own = [entry.until for entry in Chains(rows).of(path) if entry.until < LIVE][-1:]
    latest = sorted(item.seq for item in trash.below(rows, path, skip))[-1:]
    hollow = [] if latest else list(islice(removals.empty_folders(rows, path, skip), 1))
    return sorted(own + latest + [each.seq for each in hollow], reverse=True)


def _link(rows: Rows, node: Node, parent: NodeId, name: bytes, time: int) -> Link:
    rows.content(node)  # Raises if it was pruned.
    return Link(time, node.id, parent, name)


class _Revival:
    def __init__(
        self, rows: Rows, top: NodeId, last: int, time: int, stream: groups.Stream | None
    ) -> None:
        self._rows, self._last, self._time, self._stream = rows, last, time, stream
        self._top = top
        self.seq = trash.removal_began(rows, top, last) - 1
        self.changes: dict[bytes, DiffKind] = {}
        final = decode(rows.change(last).operation)
        self._remover = trash.remover(rows, last, final) if isinstance(final, Unlink) else None

    def fill(self, top: NodeId, into: NodeId) -> Iterator[Operation]:
        """Give a folder what `top` lost. What an earlier plan brought back stays as it is."""
        rows = self._rows
        stack = [(b"", top, into)]
        while stack:
            above, old, folder = stack.pop()
            with gaps.passing_over(rows):  # What was purged does not come back.
                inside = list(paths.children(rows, old, self.seq))
            for name, then in inside:
                path = paths.join(above, name)
                if present := rows.entry(folder, name):
                    enter = then.is_folder and (name != groups.GIT or present.node == then.id)
                    if enter and rows.node(present.node).is_folder:
                        stack.append((path, then.id, present.node))
                elif self._was_removed(old, name, then, now := rows.node(then.id)):
                    yield _link(rows, now, folder, name, self._time)
                    if now.is_folder:
                        stack.append((path, now.id, now.id))
                    else:
                        self.changes[path] = DiffKind.ADDED
            if folder == old != ROOT and all(e.since > self._last for e in rows.entries_of(old)):
                was = rows.node(old, self.seq)
                yield SetAttrs(self._time, folder, atime=was.atime, mtime=was.mtime)

    def _was_removed(self, folder: NodeId, name: bytes, then: Node, now: Node) -> bool:
        entry = self._rows.entry(folder, name, self.seq)
        if entry is None or (now.links and (now.is_folder or now.links >= then.links)):
            return False
        unlink = trash.unlinking(self._rows, entry)
        if unlink is None or erasing.is_stub(self._rows, now):
            return False
        if groups.is_spent(self._rows, entry, self._stream):
            return False
        if entry.until <= self._last or now.is_folder:
            return True
        if not self._rows.node(self._top, entry.until).links:  # It was unsynced, and went after it.
            return True
        return trash.remover(self._rows, entry.until, unlink) == self._remover
