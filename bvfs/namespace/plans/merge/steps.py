"""The operations that turn the side that a merge changes into the merged tree."""

from collections.abc import Iterator

from bvfs.model.ids import NodeId, new_id
from bvfs.model.operations import Link, Operation, Rename, Unlink
from bvfs.namespace.plans.merge.outcome import ASIDE, Fate, MergeOutcome
from bvfs.namespace.plans.merge.trees import MergeItem, MergeTree, Slot, Trio, Twin
from bvfs.namespace.plans.merge.values import StoreText, ValueMerger
from bvfs.namespace.plans.states import NodeState, conform, make, same_kind


class Steps:
    """`nodes` has our node for each trio that stays; other nodes are made or linked."""

    def __init__(
        self, outcome: MergeOutcome, ours: MergeTree, blender: ValueMerger, their_twin: Twin
    ) -> None:
        self._outcome, self._ours, self._blender = outcome, ours, blender
        self._their_twin = their_twin
        self.nodes: dict[Trio, NodeId] = {}
        self._changes: dict[NodeId, Trio] = {}  # For each node that is made or changed, by whom.
        self._holder: dict[NodeId, Trio] = {}  # For each node of theirs, a trio that has it.
        self._used: set[NodeId] = set()
        # Names that kept their node in theirs choose first: the others may be new links to it.
        for trio in sorted(outcome.fates, key=self._has_new_node):
            self._choose_node(trio, outcome.fates[trio])

    def differs(self, trio: Trio) -> bool:
        """Whether the merge changes what a name of ours holds."""
        fate, ours = self._outcome.fates[trio], trio.ours
        if ours is None or fate.text is not None:
            return True
        return fate.state is not ours.state and not self._blender.same(fate.state, ours.state)

    def source(self, node: NodeId) -> NodeId | None:
        """Their file that a node's new content comes from."""
        trio = self._changes[node]
        item = trio.theirs or self._outcome.copied.get(trio)
        return item.node.id if item else None

    def _choose_node(self, trio: Trio, fate: Fate) -> None:
        ours, theirs = trio.ours, trio.theirs
        sibling = self._holder.get(theirs.node.id) if theirs else None
        linked = sibling if sibling and (ours is None or self._agree(trio, sibling)) else None
        if ours and not (linked and self._has_new_node(trio)) and self._can_stay(trio, ours, fate):
            node = ours.node.id
            if self.differs(trio):
                self._changes.setdefault(node, trio)
        elif linked:
            node = self.nodes[linked]
        else:
            node = new_id()
            self._changes[node] = trio
        self.nodes[trio] = node
        self._used.add(node)
        if theirs:
            self._holder.setdefault(theirs.node.id, trio)

    def _agree(self, one: Trio, other: Trio) -> bool:
        first, second = self._outcome.fates[one], self._outcome.fates[other]
        return first.text == second.text and self._blender.same(first.state, second.state)

    def _can_stay(self, trio: Trio, ours: MergeItem, fate: Fate) -> bool:
        """Whether a name keeps its node, which its hard links in ours share."""
        if not same_kind(fate.state, ours.state):
            return False
        if self._ours.is_also_in_git(ours.node) and self.differs(trio):
            return False
        if self._has_new_node(trio) and ours.node.id in self._used:
            return not self.differs(trio) and trio.base is None
        changer = self._changes.get(ours.node.id)
        return changer is None or not self.differs(trio) or self._agree(trio, changer)

    def operations(self, time: int, store: StoreText) -> Iterator[Operation]:
        """Each folder is in its final place before anything moves into it, so no cycle can form."""
        self._time = time
        self._places = {item: place for place, item in self._ours.at.items()}
        self._occupants = dict(self._ours.at)
        self._kept = {t.ours for t, node in self.nodes.items() if t.ours and t.ours.node.id == node}
        states = {node: self._stored(trio, store) for node, trio in self._changes.items()}
        for trio, fate in self._outcome.top_down():
            yield from self._arrive(trio, (self.nodes[fate.place[0]], fate.place[1]), states)
        for node, state in states.items():
            item = self._ours.named[node][0]
            yield from conform(time, item.node, item.state, state)
        for item in reversed(self._ours.items):
            if item not in self._kept and item in self._places:
                yield Unlink(time, item.node.id, *self._places[item])

    def _stored(self, trio: Trio, store: StoreText) -> NodeState:
        """A changed file is as new as the merge, so that `make` sees it."""
        fate, ours = self._outcome.fates[trio], trio.ours
        if fate.text is not None:
            return fate.state._replace(content=store(fate.text), mtime=self._time)
        if ours is None:
            return fate.state
        if self._blender.same_body(fate.state, ours.state) and not ours.node.is_folder:
            return fate.state._replace(content=ours.state.content, mtime=ours.state.mtime)
        return fate.state._replace(mtime=self._time)

    def _arrive(
        self, trio: Trio, place: Slot, states: dict[NodeId, NodeState]
    ) -> Iterator[Operation]:
        node, ours = self.nodes[trio], trio.ours
        if ours and ours in self._kept:
            if self._places[ours] != place:
                yield from self._vacate(place)
                yield self._rename(ours, place)
            return
        yield from self._vacate(place)
        if node in states and node not in self._ours.named:
            yield make(self._time, node, *place, states.pop(node))
        else:
            yield Link(self._time, node, *place)

    def _vacate(self, place: Slot) -> Iterator[Operation]:
        item = self._occupants.get(place)
        if item and (item in self._kept or item.node.is_folder):
            yield self._rename(item, (place[0], ASIDE + new_id().hex().encode()))
        elif item:
            del self._occupants[self._places.pop(item)]
            yield Unlink(self._time, item.node.id, *place)

    def _rename(self, item: MergeItem, place: Slot) -> Rename:
        left, self._places[item] = self._places[item], place
        self._occupants[place] = self._occupants.pop(left)
        return Rename(self._time, item.node.id, *left, *place)

    def _has_new_node(self, trio: Trio) -> bool:
        """Whether theirs put another node under this name, or the name is new there."""
        was = self._their_twin(trio.base.node.id) if trio.base else None
        return bool(trio.theirs and was != trio.theirs.node.id)
