"""The plan that makes a file or a tree as it was.

A plan gives old nodes their names back, so inode numbers and hard links return with them. It is
made from the difference between then and now, so one that was cut short is finished by the next.
"""

import errno
from collections.abc import Iterator
from dataclasses import replace

from bvfs.catalog.rows import Rows
from bvfs.model.errors import PlainError, Refused
from bvfs.model.ids import ROOT, NodeId, new_id
from bvfs.model.operations import Link, Make, Operation, Rename, Save, SetAttrs, Unlink
from bvfs.model.records import Entry, Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.groups import GIT
from bvfs.namespace.history import lineage
from bvfs.namespace.history.chains import Chains
from bvfs.namespace.history.diff import Comparison, DiffKind, Pair, Side, same_content
from bvfs.namespace.plans.restore.plan import RestorePlan, Spare
from bvfs.namespace.plans.states import NodeState, conform, make, state_of

# A `.git` gets its name once it is whole. The next plan would spare half of one.
_UNFINISHED_GIT = b".git.bvfs-restoring"


def plan(
    rows: Rows,
    path: bytes,
    then: Side,
    spare: Spare,
    time: int,
    *,
    copy: bool = False,
    into: NodeId | None = None,
) -> RestorePlan:
    """Make `path` hold what `then` held. With `copy`, do so with new nodes.

    `into` is the folder that holds `path`, if an earlier plan is to bring that back.
    """
    return _Planner(rows, path, then, spare, time, copy).plan(into)


class _Planner:
    def __init__(
        self, rows: Rows, path: bytes, then: Side, spare: Spare, time: int, copy: bool
    ) -> None:
        self._rows, self._path, self._time, self._copy = rows, path, time, copy
        self._seq, self._head = then.seq, rows.head()
        now = Side(paths.find(rows, path, self._head), self._head)
        self._pairs, self._spared = _gather(Comparison(rows, then, now), spare)
        self._leaving = {pair.path for pair in self._pairs.values() if self._must_leave(pair)}
        self._heirs: dict[NodeId, NodeId] = {}  # For each old node, the node that stands for it.
        self._changed_folders: set[bytes] = set()

    def plan(self, into: NodeId | None) -> RestorePlan:
        removals, resets, returns = [*self._removals()], [*self._resets()], [*self._returns(into)]
        changes = dict(self._changes({operation.node for operation in resets}))
        return RestorePlan([*removals, *resets, *returns, *self._folder_attributes()], changes)

    def _changes(self, reset: set[NodeId]) -> Iterator[tuple[bytes, DiffKind]]:
        for path, *nodes in self._pairs.values():
            old, new = (node if node and not node.is_folder else None for node in nodes)
            if old and new:
                if path in self._leaving or new.id in reset:
                    yield path, DiffKind.MODIFIED
            elif old or new:
                yield path, DiffKind.ADDED if old else DiffKind.DELETED

    def _must_leave(self, pair: Pair) -> bool:
        path, old, new = pair
        if new is None or (old and (old.id == new.id or (old.is_folder and new.is_folder))):
            return False
        if path in self._spared:
            if old:
                where = shown(paths.join(self._path, path))
                cause = f"{where} was a file, and is now a folder that holds what must stay"
                raise PlainError(errno.ENOTEMPTY, cause, "Move it away first")
            return False
        return not (old and self._is_copy(new, old))

    def _is_copy(self, new: Node, old: Node) -> bool:
        """Whether a later node is as good as the old one, like a copy that an earlier plan made."""
        return (
            (new.mode, new.mtime) == (old.mode, old.mtime)
            and (self._copy or new.links == old.links == 1)
            and self._rows.find_node(new.id, self._seq) is None
            and same_content(self._rows, old, new)
        )

    def _removals(self) -> Iterator[Operation]:
        for path, _, new in reversed(self._pairs.values()):
            if new and path in self._leaving:
                folder, name = _split(path)
                parent = self._pairs[folder].new if path else None
                place = (parent.id, name) if parent else paths.place(self._rows, self._path)
                self._changed_folders.add(folder)
                yield Unlink(self._time, new.id, *place)

    def _resets(self) -> Iterator[Operation]:
        """Of the files that keep their names."""
        for path, old, new in self._pairs.values():
            if old and new and path not in self._leaving and old.id not in self._heirs:
                self._heirs[old.id] = new.id
                if not old.is_folder:
                    yield from self._reset(new, old)

    def _returns(self, into: NodeId | None) -> Iterator[Operation]:
        renames = []
        for path, old, new in self._pairs.values():
            if old is None or (new and path not in self._leaving):
                continue
            folder, name = _split(path)
            if path and (parent := self._pairs[folder].old):
                self._changed_folders.add(folder)
                holder = self._heirs[parent.id]
            else:
                making, holder = ([], into) if into else parents(self._rows, self._path, self._time)
                yield from making
                name = paths.split(self._path)[1]
            if path and name == GIT and not self._copy:
                yield from self._bring(old, holder, _UNFINISHED_GIT)
                heir = self._heirs[old.id]
                renames.append(Rename(self._time, heir, holder, _UNFINISHED_GIT, holder, GIT))
            else:
                yield from self._bring(old, holder, name, self._replaced(old, new))
        yield from renames

    def _replaced(self, old: Node, new: Node | None) -> NodeId | None:
        """The node whose shares go to the file that returns. A copy is saved over what is there."""
        if not old.is_file or old.id in self._heirs:
            return None
        if self._copy:
            return new.id if new and new.is_file else None
        return lineage.displaced(self._rows, old.id, self._seq, self._leaves)

    def _leaves(self, entry: Entry) -> bool:
        folder = paths.path_of(self._rows, entry.parent, self._head) or b""
        return paths.below(self._path, paths.join(folder, entry.name)) in self._leaving

    def _bring(
        self, old: Node, parent: NodeId, name: bytes, replaces: NodeId | None = None
    ) -> Iterator[Operation]:
        if old.id not in self._heirs:
            if self._copy or not self._is_free(old):
                heir = self._heirs[old.id] = new_id()
                state = state_of(self._rows, old, self._seq)
                yield make(self._time, heir, parent, name, state)._replace(replaces=replaces)
                return
            self._heirs[old.id] = old.id
            if not old.is_folder:
                self._rows.content(old)  # Raises if it was pruned.
                # Before the name, which would otherwise show the wrong bytes for a moment.
                yield from self._reset(self._rows.node(old.id, self._head), old)
        heir = self._heirs[old.id]
        yield Link(self._time, heir, parent, name, None if replaces == heir else replaces)

    def _is_free(self, old: Node) -> bool:
        """Whether each name that the node has now is about to go, or was its hard link then."""
        rows = self._rows
        for entry in rows.entries_of(old.id, self._head):
            path = paths.join(paths.path_of(rows, entry.parent, self._head) or b"", entry.name)
            if (relative := paths.below(self._path, path)) in self._leaving:
                continue
            then = paths.find_known(rows, path, self._seq)
            if old.is_folder or relative is not None or then is None or then.id != old.id:
                return False
        return True

    def _folder_attributes(self) -> Iterator[Operation]:
        for path, old, _ in reversed(self._pairs.values()):
            if old and old.is_folder:
                now = self._rows.find_node(self._heirs[old.id], self._head)
                if now:
                    yield from self._reset(now, old, touched=path in self._changed_folders)
                else:
                    heir = self._heirs[old.id]
                    yield SetAttrs(self._time, heir, atime=old.atime, mtime=old.mtime)

    def _reset(self, now: Node, old: Node, touched: bool = False) -> Iterator[Operation]:
        rows, time = self._rows, self._time
        if now.is_file and not same_content(rows, old, now):
            yield Save(time, now.id, now.version, rows.content(old), old.mtime)
        has, had = _attributes(rows, now, self._head), _attributes(rows, old, self._seq)
        yield from conform(time, now, has._replace(mtime=time) if touched else has, had)


def _gather(comparison: Comparison, spare: Spare) -> tuple[dict[bytes, Pair], set[bytes]]:
    """The pairs, with folders before their contents, and the folders above a spared path."""
    pairs: dict[bytes, Pair] = {}
    spared: set[bytes] = set()
    stack = [comparison.top]
    while stack:
        pair = stack.pop()
        if not pair.path or not spare(pair):
            pairs[pair.path] = pair
            stack += reversed(comparison.children(pair))
        elif pair.new:
            names = paths.parts(pair.path)
            spared.update(b"/".join(names[:depth]) for depth in range(len(names)))
    return pairs, spared


def _attributes(rows: Rows, node: Node, seq: int) -> NodeState:
    """A state with no content, so that reading it does not fail if that was pruned."""
    return state_of(rows, replace(node, version=0), seq)


def _split(path: bytes) -> tuple[bytes, bytes]:
    folder, _, name = path.rpartition(b"/")
    return folder, name


def moves_back(rows: Rows, path: bytes, then: Side, spare: Spare, time: int) -> Iterator[Rename]:
    """Renames that take whole folders back. A plan made after them has less to do.

    They lead only into folders that never moved, so no folder can end up inside itself.
    """
    comparison = Comparison(rows, then, Side(paths.find(rows, path), rows.head()))

    def has_strayed(folder: Node) -> bool:
        """Whether it now lies elsewhere in this tree, at a path that was free then."""
        now = paths.below(path, paths.path_of(rows, folder.id))
        if not now or GIT in paths.parts(now) or spare(Pair(now, None, folder)):
            return False
        return paths.find_known(rows, paths.join(path, now), then.seq) is None

    stack = [comparison.top]
    while stack:
        above = stack.pop()
        if not (above.old and above.new and above.old.id == above.new.id):
            continue
        for pair in comparison.children(above):
            name = paths.split(pair.path)[1]
            if name == GIT or spare(pair):
                continue
            stack.append(pair)
            if pair.old and pair.old.is_folder and not pair.new and has_strayed(pair.old):
                (entry,) = rows.entries_of(pair.old.id)
                yield Rename(time, entry.node, entry.parent, entry.name, above.new.id, name)


def parents(rows: Rows, path: bytes, time: int) -> tuple[list[Operation], NodeId]:
    """What brings back the missing folders above a path, and the folder that then holds it."""
    operations: list[Operation] = []
    folder, model, walked = ROOT, rows.node(ROOT), b"/"
    for name in paths.parts(path)[:-1]:
        walked = paths.join(walked, name)
        if entry := rows.entry(folder, name):
            folder, model = entry.node, rows.node(entry.node)
            if not model.is_folder:
                raise Refused(errno.ENOTDIR, walked, hint="Restore to another place, with --to")
            continue
        earlier = (rows.node(entry.node) for entry in reversed(Chains(rows).of(walked)))
        model = next((node for node in earlier if node.is_folder), model)
        if model.links or any(operation.node == model.id for operation in operations):
            operations.append(Make(time, new_id(), folder, name, model.mode, model.uid, model.gid))
        else:
            operations.append(Link(time, model.id, folder, name))
        folder = operations[-1].node
    return operations, folder
