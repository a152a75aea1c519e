"""The plan that brings a fork's changes to its origin, which it turns into the merged tree."""

import errno
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import forks
from bvfs.catalog.tables.forks import ForkRow
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Merged, Operation
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.diff import Comparison, DiffKind, Side
from bvfs.namespace.labels import labels
from bvfs.namespace.plans.fork import enclosing_fork, pair
from bvfs.namespace.plans.merge.outcome import MergeOutcome
from bvfs.namespace.plans.merge.steps import Steps
from bvfs.namespace.plans.merge.trees import MergeTree, align, heirs, regroup
from bvfs.namespace.plans.merge.values import ContentAccess, Sides, StoreText, ValueMerger
from bvfs.namespace.scratch import Skip


class MergedPath(NamedTuple):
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
        blender = ValueMerger(content, Sides("origin", "fork", fork.branch.encode()))
        self._outcome = MergeOutcome(self._trios, databases, self._ours, blender)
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

    def changes(self) -> list[MergedPath]:
        """What the merge does to the origin's files, and to folders that it renames."""
        outcome, found = self._outcome, []
        merged_paths = {outcome.top: b""}
        for trio, fate in outcome.top_down():
            path = merged_paths[trio] = paths.join(merged_paths[fate.place[0]], fate.place[1])
            if trio.ours and fate.place != outcome.place_of(trio.ours):
                found.append(MergedPath(path, DiffKind.RENAMED))
            elif not fate.state.is_folder and self._steps.differs(trio):
                found.append(MergedPath(path, DiffKind.MODIFIED if trio.ours else DiffKind.ADDED))
        for item in self._ours.items:
            if self._trios[item] not in outcome.fates and not item.node.is_folder:
                found.append(MergedPath(item.path, DiffKind.DELETED))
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
