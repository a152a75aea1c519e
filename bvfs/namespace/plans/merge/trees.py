"""The three trees of a merge, in memory, and which of their names are the same file.

A file is matched however it was moved or saved, and a database's companions go with the database.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.records import Node
from bvfs.namespace import git, groups, paths
from bvfs.namespace.plans.states import NodeState, state_of
from bvfs.namespace.scratch import Skip

Slot = tuple[NodeId, bytes]  # A folder, and a name in it.
Twin = Callable[[NodeId], NodeId]  # The node that stands for one on a given side.
_SIDES = ("base", "ours", "theirs")


@dataclass(eq=False, slots=True)
class MergeItem:
    """One name of one node."""

    path: bytes
    parent: "MergeItem | None"
    name: bytes
    node: Node
    state: NodeState


class LoadedTree(Protocol):
    """What deciding needs of a tree. An undo loads only the names that its activity touched."""

    at: dict[Slot, MergeItem]


class ChangedTree(Protocol):
    """The same, of the tree that takes the changes."""

    top: MergeItem
    hidden: list[tuple[MergeItem, bytes]]


class Earlier(NamedTuple):
    """A part of a tree that is taken from another seq, and perhaps from the other side."""

    takes: Skip
    seq: int
    twin: Twin  # The folder to look in, for a folder of the rest.


class MergeTree:
    """A folder at a seq, without what `skip` leaves out."""

    def __init__(
        self, rows: Rows, top: NodeId, seq: int, skip: Skip, earlier: Earlier | None = None
    ) -> None:
        self._rows, self._skip, self._earlier = rows, skip, earlier
        self.seq = seq
        node = rows.node(top, seq)
        self.top = MergeItem(b"", None, b"", node, state_of(rows, node, seq))
        self.items = [self.top]  # A folder comes before its contents.
        self.at: dict[Slot, MergeItem] = {}
        self.named: dict[NodeId, list[MergeItem]] = {top: [self.top]}
        self.hidden: list[tuple[MergeItem, bytes]] = []  # Each skipped name, and its folder.
        todo = [(self.top, False)]
        while todo:
            folder, is_earlier = todo.pop()
            for name, node, at, from_earlier in self._children(folder, is_earlier):
                item = MergeItem(
                    paths.join(folder.path, name), folder, name, node, state_of(rows, node, at)
                )
                self.items.append(item)
                self.at[folder.node.id, name] = item
                self.named.setdefault(node.id, []).append(item)
                if node.is_folder:
                    todo.append((item, from_earlier))

    def is_also_in_git(self, node: Node) -> bool:
        """Whether a file has a hard link in a `.git`, which writing to it would change."""
        if node.is_folder or node.links <= len(self.named[node.id]):
            return False
        return any(map(git.split, paths.paths_of(self._rows, node.id, self.seq)))

    def _children(
        self, folder: MergeItem, is_earlier: bool
    ) -> Iterator[tuple[bytes, Node, int, bool]]:
        earlier, own = self._earlier, folder.node.id
        if not is_earlier:
            for name, node in paths.children(self._rows, own, self.seq):
                path = paths.join(folder.path, name)
                if self._skip(path, node, self.seq):
                    self.hidden.append((folder, name))
                elif not (earlier and earlier.takes(path, node, self.seq)):
                    yield name, node, self.seq, False
        if earlier:
            takes, seq, twin = earlier
            for name, node in paths.children(self._rows, own if is_earlier else twin(own), seq):
                item = paths.join(folder.path, name), node, seq
                is_taken = (is_earlier or takes(*item)) and not self._skip(*item)
                if is_taken and (own, name) not in self.at:
                    yield name, node, seq, True


@dataclass(eq=False, slots=True)
class Trio:
    """One file or folder, in each tree that has it."""

    base: MergeItem | None = None
    ours: MergeItem | None = None
    theirs: MergeItem | None = None


def align(
    rows: Rows,
    base: MergeTree,
    ours: MergeTree,
    theirs: MergeTree,
    our_twin: Twin,
    their_twin: Twin,
) -> dict[MergeItem, Trio]:
    """The trio of every item. What both sides added under one name is one trio."""
    in_ours = _Matcher(rows, base, ours, our_twin).matches
    in_theirs = _Matcher(rows, base, theirs, their_twin).matches
    trios: dict[MergeItem, Trio] = {}
    for item in base.items:
        trio = Trio(item, in_ours.get(item), in_theirs.get(item))
        trios.update((side, trio) for side in (item, trio.ours, trio.theirs) if side)
    for item in ours.items:
        trios.setdefault(item, Trio(ours=item))
    for item in theirs.items:
        if item.parent and item not in trios:
            folder = trios[item.parent].ours
            rival = ours.at.get((folder.node.id, item.name)) if folder else None
            alike = rival and rival.node.is_folder == item.node.is_folder
            trios[item] = trios[rival] if rival and alike and not trios[rival].base else Trio()
            trios[item].theirs = item
    return trios


def heirs(rows: Rows, node: NodeId, seq: int) -> Iterator[NodeId]:
    """A node; then, while the last was deleted by `seq`, the next one that took a name of it.

    Most programs save by putting a new node under the old name.
    """
    seen = set()
    while node not in seen:
        seen.add(node)
        yield node
        if rows.entries_of(node, seq):
            return
        ended = reversed(past.entries_ever(rows, node))
        successors = (past.next_holder(rows, entry) for entry in ended)
        node = next((entry.node for entry in successors if entry and entry.node not in seen), node)


class _Matcher:
    """Finds each item of the base on one side: by its name if that is still held, else by node."""

    def __init__(self, rows: Rows, base: MergeTree, side: MergeTree, twin: Twin) -> None:
        self._rows, self._side, self._twin = rows, side, twin
        self._known = {twin(node) for node in base.named}
        self.matches = {base.top: side.top}
        self._taken = {side.top}
        # All that kept its name goes first, so that a hard link is not mistaken for a rename.
        elsewhere = []
        for item in base.items[1:]:
            if not self._take(item, self._in_place(item)):
                if item.node.is_folder:
                    self._take(item, self._moved(item))
                else:
                    elsewhere.append(item)
        for item in elsewhere:
            self._take(item, self._moved(item))

    def _take(self, item: MergeItem, candidates: Iterator[MergeItem]) -> bool:
        for found in candidates:
            if found not in self._taken and found.node.is_folder == item.node.is_folder:
                self.matches[item] = found
                self._taken.add(found)
                return True
        return False

    def _in_place(self, item: MergeItem) -> Iterator[MergeItem]:
        folder = self.matches.get(item.parent) if item.parent else None
        found = self._side.at.get((folder.node.id, item.name)) if folder else None
        if found is None:
            return
        node = found.node.id
        renamed_here = node in self._known and len(self._side.named[node]) == 1
        if node == self._twin(item.node.id) or not renamed_here:
            yield found

    def _moved(self, item: MergeItem) -> Iterator[MergeItem]:
        twin = self._twin(item.node.id)
        for node in heirs(self._rows, twin, self._side.seq):
            if node != twin and node in self._known:
                return
            yield from self._side.named.get(node, ())


class DatabaseFiles(NamedTuple):
    trio: Trio
    companions: dict[bytes, Trio]  # By the ending of their names.

    @property
    def logs(self) -> list[Trio]:
        return [trio for ending, trio in self.companions.items() if ending in groups.LOGS]


def regroup(
    trios: dict[MergeItem, Trio],
    trees: tuple[LoadedTree, LoadedTree, LoadedTree],
    stream: groups.Stream,
) -> Iterator[DatabaseFiles]:
    """Give companions trios of their own. They are matched by their database, not by their nodes.

    A group that neither side has touched is passed over, so that its header is not read.
    """
    found: dict[Trio, dict[bytes, Trio]] = {}
    for side, tree in zip(_SIDES, trees, strict=True):
        for (folder, name), item in tree.at.items():
            stem = groups.database_name(name) if item.node.is_file else None
            if stem and (database := tree.at.get((folder, stem))):
                companions = found.setdefault(trios[database], {})
                setattr(companions.setdefault(name[len(stem) :], Trio()), side, item)
    for trio, companions in found.items():
        if all(map(_is_untouched, (trio, *companions.values()))):
            continue
        if any(groups.is_database(item.state.content, stream) for _, item in _items(trio)):
            for companion in companions.values():
                for side, item in _items(companion):
                    setattr(trios[item], side, None)
                    trios[item] = companion
            yield DatabaseFiles(trio, companions)


def _items(trio: Trio) -> list[tuple[str, MergeItem]]:
    return [(side, item) for side in _SIDES if (item := getattr(trio, side))]


def _is_untouched(trio: Trio) -> bool:
    sides = [(item.path, item.state.content) for _, item in _items(trio)]
    return len(sides) == len(_SIDES) and len(set(sides)) == 1
