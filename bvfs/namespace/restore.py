"""Plans that make a file or a tree as it was.

A plan gives old nodes their names back, so inode numbers and hard links return with them. It is
made from the difference between then and now, so one that was cut short is finished by the next.
"""

import errno
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError, Refused
from bvfs.model.ids import ROOT, NodeId, new_id
from bvfs.model.operations import Link, Make, Operation, Rename, Save, SetAttrs, Unlink
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.chains import Chains
from bvfs.namespace.diff import Comparison, Kind, Pair, Side, same_content
from bvfs.namespace.scratch import GIT
from bvfs.namespace.states import State, conform, make, state_of

# A `.git` gets its name once it is whole. The next plan would spare half of one.
_UNFINISHED_GIT = b".git.bvfs-restoring"

Spare = Callable[[Pair], bool]
"""Whether to leave a path, and all below it, as it is now."""


class Plan(NamedTuple):
    operations: list[Operation]
    changes: dict[bytes, Kind]  # What they do to each file, by its relative path.


def spare_git(pair: Pair) -> bool:
    return pair.new is not None and paths.split(pair.path)[1] == GIT


def spare_nothing(_pair: Pair) -> bool:
    return False


class Restore:
    """Makes `path` hold what `then` held. With `copy`, it does so with new nodes."""

    def __init__(
        self, rows: Rows, path: bytes, then: Side, spare: Spare = spare_git, *, copy: bool = False
    ) -> None:
        self._rows, self._path, self._seq = rows, path, then.seq
        self._spare, self._copy = spare, copy
        self._head = head = rows.head()
        self._comparison = Comparison(rows, then, Side(paths.find(rows, path, head), head))

    def moves(self, time: int) -> list[Operation]:
        """Renames that take whole folders back. A plan made after them has less to do."""
        rows, moves = self._rows, list[Operation]()
        stack = [self._comparison.top]
        while stack:
            folder = stack.pop()
            if not (folder.old and folder.new and folder.old.id == folder.new.id):
                continue
            for pair in self._children(folder):
                stack.append(pair)
                if pair.old and pair.old.is_folder and not pair.new and self._strayed(pair.old):
                    (now,) = rows.entries_of(pair.old.id, self._head)
                    back = folder.new.id, paths.split(pair.path)[1]
                    moves.append(Rename(time, now.node, now.parent, now.name, *back))
        return moves

    def plan(self, time: int, process: int = 0) -> Plan:
        """Removals, then all that comes back, then the folders' own attributes."""
        self._time = time
        self._pairs, self._spared = self._gather()
        self._leaving = {pair.path for pair in self._pairs.values() if self._must_leave(pair)}
        self._heirs: dict[NodeId, NodeId] = {}  # For each old node, the node that stands for it.
        self._changed_folders: set[bytes] = set()
        removals = list(self._removals(process))
        returns = list(self._returns())
        changes = dict(self._changes({operation.node for operation in returns}))
        return Plan([*removals, *returns, *self._folder_attributes()], changes)

    def _changes(self, reset: set[NodeId]) -> Iterator[tuple[bytes, Kind]]:
        for path, *nodes in self._pairs.values():
            old, new = (node if node and not node.is_folder else None for node in nodes)
            if old and new:
                if path in self._leaving or new.id in reset:
                    yield path, Kind.MODIFIED
            elif old or new:
                yield path, Kind.ADDED if old else Kind.DELETED

    def _children(self, pair: Pair) -> list[Pair]:
        children = self._comparison.children(pair)
        return [c for c in children if not self._spare(c) and paths.split(c.path)[1] != GIT]

    def _strayed(self, folder: Node) -> bool:
        """Whether a folder now lies elsewhere in this tree, at a path that was free then."""
        now = paths.path_of(self._rows, folder.id, self._head)
        relative = paths.below(self._path, now)
        if not relative or GIT in paths.parts(relative):
            return False
        free = paths.find(self._rows, paths.join(self._path, relative), self._seq) is None
        return free and not self._spare(Pair(relative, None, folder))

    def _gather(self) -> tuple[dict[bytes, Pair], set[bytes]]:
        """The pairs, with folders before their contents, and the folders above a spared path."""
        pairs: dict[bytes, Pair] = {}
        spared: set[bytes] = set()
        stack = [self._comparison.top]
        while stack:
            pair = stack.pop()
            if not pair.path or not self._spare(pair):
                pairs[pair.path] = pair
                stack += reversed(self._comparison.children(pair))
            elif pair.new:
                names = paths.parts(pair.path)
                spared.update(b"/".join(names[:depth]) for depth in range(len(names)))
        return pairs, spared

    def _must_leave(self, pair: Pair) -> bool:
        path, old, new = pair
        if new is None or (old and (old.id == new.id or (old.is_folder and new.is_folder))):
            return False
        if path in self._spared:
            if old:
                where = shown(paths.join(self._path, path))
                cause = f"{where} was a file, and is now a folder that holds what must stay"
                raise BvfsError(errno.ENOTEMPTY, cause, "Move it away first")
            return False
        return not (old and self._is_copy(new, old))

    def _is_copy(self, new: Node, old: Node) -> bool:
        """Whether a later node is as good as the old one, like a copy that an earlier plan made."""
        return (
            (new.mode, new.mtime) == (old.mode, old.mtime)
            and new.links == old.links == 1
            and self._rows.find_node(new.id, self._seq) is None
            and same_content(self._rows, old, new)
        )

    def _removals(self, process: int) -> Iterator[Operation]:
        for path, _, new in reversed(self._pairs.values()):
            if new and path in self._leaving:
                folder, name = _split(path)
                parent = self._pairs[folder].new if path else None
                place = (parent.id, name) if parent else paths.place(self._rows, self._path)
                self._changed_folders.add(folder)
                yield Unlink(self._time, new.id, *place, process)

    def _returns(self) -> Iterator[Operation]:
        rows = self._rows
        staying = [pair for pair in self._pairs.values() if pair.path not in self._leaving]
        for _, old, new in staying:
            if old and new and old.id not in self._heirs:
                self._heirs[old.id] = new.id
                if not old.is_folder:
                    yield from self._reset(new, old)
        renames = []
        for path, old, new in self._pairs.values():
            if old is None or (new and path not in self._leaving):
                continue
            folder, name = _split(path)
            if path and (parent := self._pairs[folder].old):
                self._changed_folders.add(folder)
                holder = self._heirs[parent.id]
            else:
                making, holder = parents(rows, self._path, self._time)
                yield from making
                name = paths.split(self._path)[1]
            if path and name == GIT:
                yield from self._bring(old, holder, _UNFINISHED_GIT)
                heir = self._heirs[old.id]
                renames.append(Rename(self._time, heir, holder, _UNFINISHED_GIT, holder, GIT))
            else:
                yield from self._bring(old, holder, name)
        yield from renames

    def _bring(self, old: Node, parent: NodeId, name: bytes) -> Iterator[Operation]:
        if old.id not in self._heirs:
            if self._copy or not self._is_free(old):
                heir = self._heirs[old.id] = new_id()
                yield make(self._time, heir, parent, name, state_of(self._rows, old, self._seq))
                return
            self._heirs[old.id] = old.id
            if not old.is_folder:
                self._rows.content(old)  # Raises if it was pruned.
                # Before the name, which would otherwise show the wrong bytes for a moment.
                yield from self._reset(self._rows.node(old.id, self._head), old)
        yield Link(self._time, self._heirs[old.id], parent, name)

    def _is_free(self, old: Node) -> bool:
        """Whether each name that the node has now is about to go, or was its hard link then."""
        rows = self._rows
        for entry in rows.entries_of(old.id, self._head):
            path = paths.join(paths.path_of(rows, entry.parent, self._head) or b"", entry.name)
            if (relative := paths.below(self._path, path)) in self._leaving:
                continue
            then = paths.find(rows, path, self._seq)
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


def parents(rows: Rows, path: bytes, time: int) -> tuple[list[Operation], NodeId]:
    """What brings back the missing folders above a path, and the folder that then holds it."""
    operations: list[Operation] = []
    folder, model, walked = ROOT, rows.node(ROOT), b"/"
    for name in paths.parts(path)[:-1]:
        walked = paths.join(walked, name)
        if entry := rows.entry(folder, name):
            folder, model = entry.node, rows.node(entry.node)
            if not model.is_folder:
                raise Refused(errno.ENOTDIR, walked, "Restore to another place, with --to")
            continue
        earlier = (rows.node(entry.node) for entry in reversed(Chains(rows).of(walked)))
        model = next((node for node in earlier if node.is_folder), model)
        if model.links or any(operation.node == model.id for operation in operations):
            operations.append(Make(time, new_id(), folder, name, model.mode, model.uid, model.gid))
        else:
            operations.append(Link(time, model.id, folder, name))
        folder = operations[-1].node
    return operations, folder


def _attributes(rows: Rows, node: Node, seq: int) -> State:
    """A state with no content, so that reading it does not fail if that was pruned."""
    return state_of(rows, replace(node, version=0), seq)


def _split(path: bytes) -> tuple[bytes, bytes]:
    folder, _, name = path.rpartition(b"/")
    return folder, name
