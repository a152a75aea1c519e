"""The three trees of the merge that undoes a phase, and which of their names are the same file.

The base is the tree after the phase, theirs is the tree before it, and ours is the present. Each
has only the names that the phase touched, and the folders above them.
"""

from collections.abc import Callable, Iterable, Iterator

from bvfs.model.ids import ROOT, NodeId
from bvfs.model.operations import Place
from bvfs.namespace import paths
from bvfs.namespace.history.chains import is_backup_name
from bvfs.namespace.history.replacements import saved_as
from bvfs.namespace.plans.merge.trees import MergeItem, Trio
from bvfs.namespace.plans.undo.draft import UndoDraft
from bvfs.namespace.plans.undo.phases import TOP, Names, Phase, fellows_of

_Candidates = Callable[[Trio], Iterable[MergeItem | None]]


class PresentTree:
    """The names of the draft that have been asked for."""

    def __init__(self, draft: UndoDraft) -> None:
        self.draft = draft
        self.top = MergeItem(b"/", None, b"", *draft.get(ROOT))
        self.at = {TOP: self.top}
        self.hidden: list[tuple[MergeItem, bytes]] = []  # Later work, which keeps its folder.

    def item(self, place: Place) -> MergeItem | None:
        if place not in self.at and (node := self.draft.holder(place)):
            parent = next(self.named(place[0]))
            path = paths.join(parent.path, place[1])
            self.at[place] = MergeItem(path, parent, place[1], *self.draft.get(node))
        return self.at.get(place)

    def named(self, node: NodeId) -> Iterator[MergeItem]:
        return filter(None, map(self.item, self.draft.places(node)))


class PhaseTree:
    """One side of a phase. A folder that the phase did not touch is the present's, if it can be."""

    def __init__(self, names: Names, present: PresentTree, lost: dict[NodeId, MergeItem]) -> None:
        self._present, self._rows, self._lost = present, present.draft.rows, lost
        self._held = {place: held for place, held in names.items() if held}
        self._folders = {held.node.id: place for place, held in self._held.items()}
        self._climbing: set[NodeId] = set()
        self.at: dict[Place, MergeItem] = {}  # A folder comes before its contents.
        self.named: dict[NodeId, list[MergeItem]] = {}
        for place in self._held:
            self._item(place)
        self.inside = {(item.parent, item.name): item for item in self.at.values()}

    def _item(self, place: Place) -> MergeItem:
        if place not in self.at:
            node, state, seq = self._held[place]
            parent = None if place == TOP else self._above(node.id, place[0], seq)
            path = paths.join(parent.path, place[1]) if parent else b"/"
            self.at[place] = MergeItem(path, parent, place[1], node, state)
            self.named.setdefault(node.id, []).append(self.at[place])
        return self.at[place]

    def _above(self, child: NodeId, folder: NodeId, seq: int) -> MergeItem:
        self._climbing.add(child)
        if folder in self._climbing:  # Places from different moments may form a ring.
            found = next(self._present.named(folder), self._present.top)
        elif folder in self._folders:
            found = self._item(self._folders[folder])
        else:
            found = self._untouched(folder, seq)
        self._climbing.remove(child)
        return found

    def _untouched(self, node: NodeId, seq: int) -> MergeItem:
        if found := next(self._present.named(node), None) or self._lost.get(node):
            return found
        (entry,) = self._rows.entries_of(node, seq)
        parent = self._above(node, entry.parent, seq)
        if (found := self._present.item((parent.node.id, entry.name))) and found.node.is_folder:
            return found
        row, path = self._rows.node(node, seq), paths.join(parent.path, entry.name)
        state = self._present.draft.contents.state(row, seq)
        return self._lost.setdefault(node, MergeItem(path, parent, entry.name, row, state))


class Alignment:
    """`trios` has the trio of every item. What only the present has is a trio of its own."""

    def __init__(self, phase: Phase, draft: UndoDraft) -> None:
        self._phase, self._rows = phase, draft.rows
        self._heirs: dict[NodeId, list[NodeId]] = {}
        lost: dict[NodeId, MergeItem] = {}  # Folders that others have deleted since.
        self.ours = PresentTree(draft)
        self.base = PhaseTree(phase.after, self.ours, lost)
        self.theirs = PhaseTree(phase.before, self.ours, lost)
        self.trios = {item: Trio(item, None, item) for item in lost.values()}
        self.touched = self._pair_sides()
        self._find_in_present()
        for place, item in list(self.ours.at.items()):
            for fellow in fellows_of(place, item.node):
                self.ours.item(fellow)
        self.include_present()

    def include_present(self) -> None:
        for item in self.ours.at.values():
            if item not in self.trios:
                self.trios[item] = Trio(ours=item)

    def _pair_sides(self) -> list[Trio]:
        trios = [Trio(theirs=item) for item in self.theirs.at.values()]
        self.trios.update(zip(self.theirs.at.values(), trios, strict=True))
        for candidates in self._stayed, self._moved, self._replaced, self._saved_elsewhere:
            self._match(trios, "base", candidates)
        for item in self.base.at.values():
            if item not in self.trios:
                trios.append(self.trios.setdefault(item, Trio(base=item)))
        return trios

    def _match(self, trios: list[Trio], side: str, candidates: _Candidates) -> None:
        for trio in trios:
            if getattr(trio, side) or not (like := trio.base or trio.theirs):
                continue
            for found in filter(None, candidates(trio)):
                if found not in self.trios and found.node.is_folder == like.node.is_folder:
                    setattr(trio, side, found)
                    self.trios[found] = trio
                    break

    def _place(self, item: MergeItem, side: str) -> Place:
        """Where an item lies, in terms of the folders of another side."""
        if item.parent is None:
            return TOP
        trio = self.trios.get(item.parent)
        return ((trio and getattr(trio, side)) or item.parent).node.id, item.name

    def _stayed(self, trio: Trio) -> Iterator[MergeItem | None]:
        same = self._nodes_after(trio)
        return (found for found in self._replaced(trio) if found in same)

    def _nodes_after(self, trio: Trio) -> list[MergeItem]:
        return self.base.named.get(trio.theirs.node.id, []) if trio.theirs else []

    def _moved(self, trio: Trio) -> Iterator[MergeItem | None]:
        is_saved_over = any(self._replaced(trio))
        for found in self._nodes_after(trio):
            if not (is_saved_over and trio.theirs and is_backup_name(found.name, trio.theirs.name)):
                yield found

    def _replaced(self, trio: Trio) -> Iterator[MergeItem | None]:
        if old := trio.theirs:
            yield self.base.at.get(self._place(old, "base"))
            yield self.base.inside.get((old.parent, old.name))  # Its folder was made anew since.

    def _saved_elsewhere(self, trio: Trio) -> Iterator[MergeItem | None]:
        for node in self.saves_of(trio.theirs.node.id) if trio.theirs else ():
            yield from self.base.named.get(node, ())

    def saves_of(self, node: NodeId) -> Iterator[NodeId]:
        """A node, and those that the activity's own saves put in its place."""
        seen = set()
        while node not in seen:
            seen.add(node)
            yield node
            node = self._phase.successors.get(node, node)

    def _find_in_present(self) -> None:
        """The surer ways go first, for all names, so that no guess takes what is another's."""
        by_node = self._untouched, self._back, self._renamed, self._saved_in_place, self._saved
        for candidates in *by_node, self._by_name, self._aside:
            self._match(self.touched, "ours", candidates)
        self._match([trio for trio in self.touched if not trio.base], "ours", self._rival)

    def _in_place(self, item: MergeItem | None) -> Iterator[MergeItem]:
        if item and (found := self.ours.item(self._place(item, "ours"))):
            yield found

    def _untouched(self, trio: Trio) -> Iterator[MergeItem]:
        return (
            found
            for found in self._in_place(trio.base)
            if trio.base and found.node.id == trio.base.node.id
        )

    def _back(self, trio: Trio) -> Iterator[MergeItem]:
        """A restore or an earlier undo has brought the old node back."""
        if old := trio.theirs:
            yield from (found for found in self._in_place(old) if found.node.id == old.node.id)
            if not trio.base and (old.node.is_folder or old.node.links == 1):
                yield from self.ours.named(old.node.id)

    def _renamed(self, trio: Trio) -> Iterator[MergeItem]:
        name = trio.base.name if trio.base else b""
        return (found for found in self._aside(trio) if not is_backup_name(found.name, name))

    def _saved(self, trio: Trio) -> Iterator[MergeItem]:
        if trio.base and not self.ours.draft.places(trio.base.node.id):
            if (node := trio.base.node.id) not in self._heirs:
                self._heirs[node] = list(saved_as(self._rows, node, self._phase.end))
            for heir in self._heirs[node]:
                yield from self.ours.named(heir)

    def _saved_in_place(self, trio: Trio) -> Iterator[MergeItem]:
        return (found for found in self._in_place(trio.base) if found in self._saved(trio))

    def _by_name(self, trio: Trio) -> Iterator[MergeItem]:
        return self._in_place(trio.base)

    def _aside(self, trio: Trio) -> Iterator[MergeItem]:
        if trio.base:
            yield from self.ours.named(trio.base.node.id)

    def _rival(self, trio: Trio) -> Iterator[MergeItem]:
        return self._in_place(trio.theirs)


def leave(trio: Trio) -> None:
    """Make it so that the undo has nothing to do to a file."""
    trio.base = trio.theirs = trio.ours or trio.theirs or trio.base


def paths_of(trio: Trio) -> list[bytes]:
    """The present's comes first."""
    return [item.path for item in (trio.ours, trio.theirs, trio.base) if item]
