"""Merging the reverse of one phase into the draft, and choosing the node that each name gets."""

from collections.abc import Callable

from bvfs.model.ids import NodeId, new_id
from bvfs.model.operations import Place
from bvfs.namespace.plans.merge.outcome import Fate, MergeOutcome
from bvfs.namespace.plans.merge.trees import MergeItem, Trio, regroup
from bvfs.namespace.plans.merge.values import Sides, ValueMerger, pick
from bvfs.namespace.plans.states import NodeState, same_kind
from bvfs.namespace.plans.undo import checkpoints, repositories
from bvfs.namespace.plans.undo.alignment import Alignment, leave, paths_of
from bvfs.namespace.plans.undo.draft import UndoDraft
from bvfs.namespace.plans.undo.phases import TOP, Phase

SIDES = Sides("present", "undo", b"undo")


class Reversal:
    """Making one changes the draft. `wanted` is given the paths of a file on all three sides."""

    def __init__(
        self, phase: Phase, draft: UndoDraft, wanted: Callable[[list[bytes]], bool]
    ) -> None:
        self._draft, self._contents = draft, draft.contents
        self._seqs = {held.node.id: held.seq for held in phase.before.values() if held}
        self._undone = phase.undone
        self._blender = ValueMerger(draft.contents.access, SIDES)
        self._aligned = aligned = Alignment(phase, draft)
        for trio in aligned.touched:
            if not wanted(paths_of(trio)):
                leave(trio)
        repositories.prepare(aligned.touched, draft.contents)
        self._let_links_go()
        self._outcome = self._merge()
        trios = list(dict.fromkeys(aligned.trios.values()))
        self.conflicts = [
            *self._outcome.conflicts,
            *repositories.mixtures(trios, self._outcome),
            *repositories.packed_since(draft.rows, trios, draft.contents),
        ]
        self.pruned = [paths_of(trio)[0] for trio in trios if self._lacks_content(trio)]
        self._enter()

    def _lacks_content(self, trio: Trio) -> bool:
        sides = trio.base, trio.theirs
        return any(item and item.state.content in self._contents.missed for item in sides)

    def _let_links_go(self) -> None:
        """To take away one more name of a file loses nothing, however the file has changed."""
        touched = self._aligned.touched
        staying = {trio.ours.node.id for trio in touched if trio.ours and trio.theirs}
        for trio in touched:
            if trio.base and trio.ours and not trio.theirs and trio.ours.node.id in staying:
                trio.base.state = trio.ours.state

    def _merge(self) -> MergeOutcome:
        aligned, ours = self._aligned, self._aligned.ours
        trees = aligned.base, ours, aligned.theirs
        databases = list(regroup(aligned.trios, trees, self._contents.header))
        for database in databases:
            checkpoints.pass_over(database, self._contents)
        for trio in aligned.touched:
            if trio.ours and trio.ours.node.is_folder and not trio.theirs:
                folder = trio.ours.node.id
                later = (n for n in self._draft.names_in(folder) if (folder, n) not in ours.at)
                if name := next(later, None):
                    ours.hidden.append((trio.ours, name))
        while True:  # Until every name that the outcome gives was known to be free, or taken.
            known = len(ours.at)
            outcome = MergeOutcome(aligned.trios, databases, ours, self._blender)
            for fate in outcome.fates.values():
                if folder_item := fate.place[0].ours:
                    ours.item((folder_item.node.id, fate.place[1]))
            if len(ours.at) == known:
                return outcome
            aligned.include_present()

    def _enter(self) -> None:
        draft, fates, trios = self._draft, self._outcome.fates, self._aligned.trios
        nodes = {
            trio: trio.ours.node.id
            for trio, fate in fates.items()
            if trio.ours and self._keeps_node(trio, trio.ours, fate)
        }
        places = {trios[item]: place for place, item in self._aligned.ours.at.items()}
        for trio, place in places.items():
            if trio not in nodes:
                draft.put(place, None)
        self._used = set(nodes.values())
        self._stand_ins = {t.theirs.node.id: node for t, node in nodes.items() if t.theirs}
        for trio, node in nodes.items():
            state = self._state(trio, fates[trio])
            if trio.ours and state != trio.ours.state:
                self._give(trio, node, state)
        for trio, fate in fates.items():
            if trio not in nodes:
                nodes[trio] = self._returning(trio, self._state(trio, fate))
        arrivals: dict[Place, NodeId] = {}
        for trio, fate in self._outcome.top_down():
            place = nodes[fate.place[0]], fate.place[1]
            if draft.holder(place) != nodes[trio] or places.get(trio) != place:
                arrivals[place] = nodes[trio]
                if places.get(trio, TOP) != TOP:
                    draft.put(places[trio], None)
        for place, node in arrivals.items():
            draft.put(place, node)

    def _keeps_node(self, trio: Trio, ours: MergeItem, fate: Fate) -> bool:
        """Where the activity replaced a file, the old node returns with its links and shares.

        The new one stays if it is as good, which one save does at once, or has later work in it.
        """
        base, theirs = trio.base, trio.theirs
        if not same_kind(fate.state, ours.state):
            return False
        if not base or not theirs or theirs.node.id in (base.node.id, ours.node.id):
            return True
        if ours.node.is_folder:
            return True
        if len(self._draft.places(ours.node.id)) > 1:
            return False
        was_saved = base.node.id in self._aligned.saves_of(theirs.node.id)
        is_as_good = was_saved and theirs.node.links == 1
        return is_as_good or not self._blender.same(ours.state, base.state)

    def _returning(self, trio: Trio, state: NodeState) -> NodeId:
        old = trio.theirs
        if old and (node := self._stand_ins.get(old.node.id)):
            is_link = node == old.node.id and self._blender.same(state, old.state)
            if is_link or self._blender.same(state, self._draft.get(node)[1]):
                return node
        node = new_id()
        if old:
            is_free = old.node.id not in self._used and not self._draft.places(old.node.id)
            if is_free and same_kind(state, old.state):
                node = old.node.id
                self._draft.revived[node] = self._seqs.get(node, old.node.since)
            self._stand_ins.setdefault(old.node.id, node)
        self._used.add(node)
        self._give(trio, node, state)
        return node

    def _state(self, trio: Trio, fate: Fate) -> NodeState:
        state, ours = fate.state, trio.ours
        if fate.text is not None:
            return state._replace(content=self._contents.of_text(fate.text))
        if not ours or not self._blender.same_body(state, ours.state):
            return state
        now = ours.state
        mtime = now.mtime
        if trio.base and trio.theirs and not now.is_folder and ours.node.id not in self._undone:
            mtime, _ = pick(trio.base.state.mtime, mtime, trio.theirs.state.mtime)
        return state._replace(content=now.content, atime=now.atime, mtime=mtime)

    def _give(self, trio: Trio, node: NodeId, state: NodeState) -> None:
        self._draft.states[node] = state
        if trio.ours and state.content != trio.ours.state.content:
            self._draft.rewritten.add(node)
