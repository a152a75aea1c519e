"""The plan that brings a fork's changes to its origin, which it turns into the merged tree."""

import errno
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import forks
from bvfs.catalog.tables.forks import ForkRow
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, NodeId, new_id
from bvfs.model.operations import Link, Merged, Operation, Rename, Unlink
from bvfs.model.records import Content, Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.diff import Comparison, DiffKind, Side
from bvfs.namespace.labels import labels
from bvfs.namespace.plans.fork import enclosing_fork, pair
from bvfs.namespace.plans.merge.outcome import ASIDE, Fate, MergeOutcome
from bvfs.namespace.plans.merge.trees import MergeItem, MergeTree, Slot, Trio, align, heirs, regroup
from bvfs.namespace.plans.merge.values import ContentAccess, ValueMerger
from bvfs.namespace.plans.states import NodeState, conform, make, same_kind
from bvfs.namespace.scratch import Skip

StoreText = Callable[[bytes], Content]


class Effect(NamedTuple):
    path: bytes  # From the origin.
    kind: DiffKind


class Merge:
    """Of the fork at `path`, as the vault stood at `seq`. Making one changes nothing."""

    def __init__(
        self,
        rows: Rows,
        seq: int,
        path: bytes,
        content: ContentAccess,
        skip_below: Callable[[bytes], Skip],
        *,
        everything: bool = False,
    ) -> None:
        self._rows, self._seq, self._everything = rows, seq, everything
        self._fork = fork = _require_fork(rows, seq, path)
        origin, self.origin_path = _require_origin(rows, seq, fork, path)
        self._skip = skip_below(self.origin_path)
        base, self._ours, theirs = self._load(rows, origin, self._skip)
        self._twins = forks.twins(rows, fork.node)
        self._trios = align(rows, base, self._ours, theirs, self._twins)
        databases = list(regroup(self._trios, (base, self._ours, theirs), content.stream))
        label = fork.branch.encode()
        blender = ValueMerger(content, label)
        self._outcome = MergeOutcome(self._trios, databases, self._ours, blender, label)
        self._steps = Steps(self._outcome, self._ours, blender)
        self.conflicts = sorted(self._outcome.conflicts)

    def _load(
        self, rows: Rows, origin: NodeId, skip: Skip
    ) -> tuple[MergeTree, MergeTree, MergeTree]:
        fork, seq = self._fork, self._seq

        def skip_now(path: bytes, node: Node, at: int) -> bool:
            # A fork may lie inside its origin.
            return node.id == fork.node or (not self._everything and skip(path, node, at))

        ours, theirs = (MergeTree(rows, top, seq, skip_now) for top in (origin, fork.node))
        if self._everything:
            return MergeTree(rows, fork.node, fork.base, skip, fork.base_of_all), ours, theirs
        # A folder that has since become scratch in the fork was not deleted there.
        hidden = {paths.join(folder.path, name) for folder, name in theirs.hidden}
        base = MergeTree(rows, fork.node, fork.base, lambda *item: item[0] in hidden or skip(*item))
        return base, ours, theirs

    def changes(self) -> list[Effect]:
        """What the merge does to the origin's files, and to folders that it renames."""
        outcome, found = self._outcome, []
        merged_paths = {outcome.top: b""}
        for trio, fate in outcome.top_down():
            path = merged_paths[trio] = paths.join(merged_paths[fate.place[0]], fate.place[1])
            if trio.ours and fate.place != outcome.place_of(trio.ours):
                found.append(Effect(path, DiffKind.RENAMED))
            elif not fate.state.is_folder and self._steps.differs(trio):
                found.append(Effect(path, DiffKind.MODIFIED if trio.ours else DiffKind.ADDED))
        for item in self._ours.items:
            if self._trios[item] not in outcome.fates and not item.node.is_folder:
                found.append(Effect(item.path, DiffKind.DELETED))
        return sorted(found)

    def left_out(self) -> int:
        """How many more of the fork's files have changed, which only `everything` would bring."""
        if self._everything:
            return 0
        rows, fork = self._rows, self._fork
        sides = (Side(rows.node(fork.node, seq), seq) for seq in (fork.base_of_all, self._seq))
        return Comparison(rows, *sides).left_out(self._skip)

    def operations(self, time: int, store: StoreText) -> list[Operation]:
        """The base moves last, so a merge that was cut short is finished by the next."""
        twins = {
            trio.theirs.node.id: node
            for trio, node in self._steps.nodes.items()
            if trio.theirs and self._twins.get(trio.theirs.node.id) != node
        }
        return [
            *self._steps.operations(time, store),
            *self._labels(time),
            *pair(time, self._fork.node, twins),
            Merged(time, self._fork.node, self._seq, self._everything),
        ]

    def _labels(self, time: int) -> Iterator[Operation]:
        """What the fork changed. They never conflict: for one key, the fork wins."""
        nodes = self._steps.nodes.items()
        then = {trio.base.node.id: node for trio, node in nodes if trio.base and trio.theirs}
        now = {trio.theirs.node.id: node for trio, node in nodes if trio.theirs}
        old = labels.carried(self._rows, self._fork.base, then)
        return labels.carried_changes(time, old, labels.carried(self._rows, self._seq, now))


def _require_fork(rows: Rows, seq: int, path: bytes) -> ForkRow:
    fork = forks.find(rows, paths.require(rows, path, seq).id)
    if fork is not None and fork.point != LIVE:
        return fork
    next_step = "Name a folder that `bvfs fork` made"
    if above := enclosing_fork(rows, path):
        next_step = f"Name the fork that holds it, {shown(paths.path_of(rows, above.node) or b'')}"
    raise BvfsError(errno.EINVAL, f"{shown(path)} is not a fork", next_step)


def _require_origin(rows: Rows, seq: int, fork: ForkRow, path: bytes) -> tuple[NodeId, bytes]:
    *_, origin = heirs(rows, fork.origin, seq)
    origin_path = paths.path_of(rows, origin, seq)
    if origin_path is None or not rows.node(origin, seq).is_folder:
        cause = f"The origin of {shown(path)} was deleted"
        raise BvfsError(errno.ENOENT, cause, "Bring it back with `bvfs restore`")
    if fork.node in paths.ancestry(rows, origin, seq):
        cause = f"{shown(path)} now holds its own origin, or has taken its place"
        raise BvfsError(errno.EINVAL, cause, "There is nothing to merge it into")
    return origin, origin_path


class Steps:
    """`nodes` has the origin's node for each trio that stays; other nodes are made or linked."""

    def __init__(self, outcome: MergeOutcome, ours: MergeTree, blender: ValueMerger) -> None:
        self._outcome, self._ours, self._blender = outcome, ours, blender
        self.nodes: dict[Trio, NodeId] = {}
        self._changes: dict[NodeId, Trio] = {}  # For each node that is made or changed, by whom.
        self._holder: dict[NodeId, Trio] = {}  # For each node of the fork, a trio that has it.
        self._used: set[NodeId] = set()
        # Names that kept their node in the fork choose first: the others may be new links to it.
        for trio in sorted(outcome.fates, key=_has_new_node):
            self._choose_node(trio, outcome.fates[trio])

    def differs(self, trio: Trio) -> bool:
        """Whether the merge changes what a name of the origin holds."""
        fate, ours = self._outcome.fates[trio], trio.ours
        if ours is None or fate.text is not None:
            return True
        return fate.state is not ours.state and not self._blender.same(fate.state, ours.state)

    def _choose_node(self, trio: Trio, fate: Fate) -> None:
        ours, theirs = trio.ours, trio.theirs
        sibling = self._holder.get(theirs.node.id) if theirs else None
        linked = sibling if sibling and (ours is None or self._agree(trio, sibling)) else None
        if ours and not (linked and _has_new_node(trio)) and self._can_stay(trio, ours, fate):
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
        """Whether a name keeps its node, which its hard links in the origin share."""
        if not same_kind(fate.state, ours.state):
            return False
        if _has_new_node(trio) and ours.node.id in self._used:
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


def _has_new_node(trio: Trio) -> bool:
    """Whether the fork put another node under this name, or the name is new there."""
    return bool(trio.theirs and (not trio.base or trio.base.node.id != trio.theirs.node.id))
