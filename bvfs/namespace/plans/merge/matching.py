"""Telling which names in the three trees are the same file, however it was moved or saved."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.namespace.plans.merge.trees import MergeItem, MergeTree


@dataclass(eq=False, slots=True)
class Trio:
    """One file or folder, in each tree that has it."""

    base: MergeItem | None = None
    ours: MergeItem | None = None
    theirs: MergeItem | None = None


def align(
    rows: Rows, base: MergeTree, ours: MergeTree, theirs: MergeTree, twins: dict[NodeId, NodeId]
) -> dict[MergeItem, Trio]:
    """The trio of every item. What both sides added under one name is one trio."""
    in_ours = _Matcher(rows, base, ours, twins.get).matches
    in_theirs = _Matcher(rows, base, theirs, lambda node: node).matches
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

    def __init__(
        self, rows: Rows, base: MergeTree, side: MergeTree, twin: Callable[[NodeId], NodeId | None]
    ) -> None:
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
        for node in heirs(self._rows, twin, self._side.seq) if twin else ():
            if node != twin and node in self._known:
                return
            yield from self._side.named.get(node, ())
