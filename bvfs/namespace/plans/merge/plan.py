"""The plan that brings a fork's changes to its origin, or the origin's to the fork.

The side that it turns into the merged tree is *ours*, and the other is *theirs*.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import Make, Merged, Operation, Save
from bvfs.model.records import Node
from bvfs.namespace import groups, paths
from bvfs.namespace.history.diff import DiffKind
from bvfs.namespace.labels import labels
from bvfs.namespace.plans.fork import pair
from bvfs.namespace.plans.merge.kin import require_kin
from bvfs.namespace.plans.merge.outcome import MergeOutcome
from bvfs.namespace.plans.merge.repositories import (
    Exchange,
    LeftBehind,
    Repository,
    RepositoryMerge,
)
from bvfs.namespace.plans.merge.steps import Steps
from bvfs.namespace.plans.merge.trees import Earlier, MergeItem, MergeTree, Trio, align, regroup
from bvfs.namespace.plans.merge.values import ContentAccess, Sides, StoreText, ValueMerger
from bvfs.namespace.plans.states import User
from bvfs.namespace.rules.modes import SET_ID
from bvfs.namespace.scratch import Skip

# Git takes `origin/main` for a remote's branch.
_ORIGIN_IN_GIT = b"bvfs-origin"


class MergedPath(NamedTuple):
    path: bytes  # From the top of ours.
    kind: DiffKind


class Merge:
    """Of the fork at `path`, as the vault stood at `seq`. Making one changes nothing.

    With an `updater` it changes the fork, whose files get the owners that this user's fork would.
    """

    def __init__(
        self,
        rows: Rows,
        seq: int,
        path: bytes,
        content: ContentAccess,
        skip_below: Callable[[bytes], Skip],
        *,
        everything: bool = False,
        updater: User | None = None,
    ) -> None:
        self._rows, self._seq, self._stream = rows, seq, content.stream
        self._everything, self._updater = everything, updater
        kin, self.origin_path = require_kin(rows, seq, path)
        self._kin, self._fork, self._skip = kin, kin.fork, skip_below(self.origin_path)
        if updater:
            tops, twins = (kin.fork.node, kin.origin), (kin.in_fork, kin.in_origin)
            sides = Sides("fork", "origin", b"origin")
        else:
            tops, twins = (kin.origin, kin.fork.node), (kin.in_origin, kin.in_fork)
            sides = Sides("origin", "fork", kin.fork.branch.encode())
        base, self._ours, self._theirs = trees = self._load(*tops)
        self._trios = align(rows, *trees, *twins)
        self._align_owners(base)
        databases = list(regroup(self._trios, trees, content.stream))
        blender = ValueMerger(content, sides)
        self._outcome = MergeOutcome(self._trios, databases, self._ours, blender)
        self._steps = Steps(self._outcome, self._ours, blender, twins[1])
        self.conflicts = sorted(self._outcome.conflicts)
        self.left_behind: list[LeftBehind] = []
        self._repositories = list(self._plan_repositories())
        self.branches = sorted(b for _, each in self._repositories for b in each.branches)
        self.left_behind += [left for _, each in self._repositories for left in each.left_behind]
        self.left_behind.sort()

    def _load(self, our_top: NodeId, their_top: NodeId) -> tuple[MergeTree, MergeTree, MergeTree]:
        rows, kin, base, of_all = self._rows, self._kin, self._fork.base, self._fork.base_of_all

        def skip(path: bytes, node: Node, seq: int) -> bool:
            is_scratch = not self._everything and self._skip(path, node, seq)
            return is_scratch or kin.stays_out(path, node, seq)

        ours, theirs = (MergeTree(rows, top, self._seq, skip) for top in (our_top, their_top))
        if self._everything:
            twin = kin.in_origin if of_all.is_origin else kin.in_fork
            same_side = of_all.is_origin == base.is_origin
            scratch = Earlier(self._skip, of_all.seq, (lambda node: node) if same_side else twin)
            return MergeTree(rows, kin.top_of(base), base.seq, skip, scratch), ours, theirs
        # A folder that has since become scratch in theirs was not deleted there.
        hidden = {paths.join(folder.path, name) for folder, name in theirs.hidden}
        then = MergeTree(rows, kin.top_of(base), base.seq, lambda *i: i[0] in hidden or skip(*i))
        return then, ours, theirs

    def _align_owners(self, base: MergeTree) -> None:
        """A fork's files belong to whoever made it, which is no change to bring to either side."""
        if self._updater:
            for item in *base.items, *self._theirs.items:
                item.state = self._updater.allowed(item.state)
        elif self._fork.base.is_origin or self._fork.base_of_all.is_origin:
            for item in base.items:
                own, was = self._trios[item].theirs, item.state
                differs = own and (own.state.uid, own.state.gid) != (was.uid, was.gid)
                if own and differs and not past.changed_owner(self._rows, own.node.id):
                    mode = was.mode if was.is_folder else was.mode & ~SET_ID
                    item.state = was._replace(mode=mode, uid=own.state.uid, gid=own.state.gid)

    def _plan_repositories(self) -> Iterator[tuple[Trio, RepositoryMerge]]:
        """Each `.git` of theirs, and each submodule in it, with the folder that holds it."""
        label = _ORIGIN_IN_GIT if self._updater else self._fork.branch.encode()
        for folder, name in self._theirs.hidden:
            if name != groups.GIT:
                continue
            trio, path = self._trios[folder], paths.join(folder.path, name)
            giver, taker = self._repository(trio.theirs), self._repository(trio.ours)
            if not all(each.top.is_folder for each in (giver, taker) if each.top):
                if self._is_new(giver, taker):
                    self.left_behind.append(LeftBehind(path, "on one side it is no folder"))
                continue
            for inner in b"", *giver.submodules():
                sides = self._exchange(giver.inner(inner), taker.inner(inner))
                planned = RepositoryMerge(sides, paths.join(path, inner), label)
                if trio in self._outcome.fates and (sides.taker.top or not inner):
                    yield trio, planned
                elif planned.branches:
                    reason = "it has new commits, but no place on the other side"
                    self.left_behind.append(LeftBehind(paths.join(path, inner), reason))

    def _repository(self, folder: MergeItem | None) -> Repository:
        node = self._rows.child(folder.node.id, groups.GIT, self._seq) if folder else None
        return Repository(self._rows, self._stream, node.id if node else None, self._seq)

    def _is_new(self, giver: Repository, taker: Repository) -> bool:
        """Whether a `.git` has changed since it was last compared, and is not like the other."""
        then = giver.at(self._fork.base.seq).top
        changed = not then or not giver.top or then.version != giver.top.version
        return changed and (not taker.top or giver.read(b"") != taker.read(b""))

    def _exchange(self, giver: Repository, taker: Repository) -> Exchange:
        fork = self._fork
        in_fork, in_origin = (taker, giver) if self._updater else (giver, taker)
        start = in_fork.at(fork.point)
        merged = in_fork.at(fork.merged_all if self._everything else fork.merged)
        updated = in_origin.at(fork.updated) if fork.updated else None
        if self._updater:
            given = updated or (start if start.top else giver.at(fork.point))
            return Exchange(giver, taker, start, given, in_fork.at(fork.merged))
        return Exchange(giver, taker, start, merged, updated or start)

    def changes(self) -> list[MergedPath]:
        """What the merge does to our files, and to folders that it renames."""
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
        """How many more of their files have changed, which only `everything` would bring."""
        if self._everything:
            return 0
        changed = self._kin.since(self._fork.base_of_all, self._theirs.top.node.id)
        return changed.left_out(self._skip, uncounted=self._kin.stays_out)

    def operations(self, time: int, store: StoreText) -> list[Operation]:
        """The base moves last, so a merge that was cut short is finished by the next."""
        nodes, kin = self._steps.nodes, self._kin
        operations = [
            op._replace(source=self._steps.source(op.node))
            if isinstance(op, Make | Save) and op.content
            else op
            for op in self._steps.operations(time, store)
        ]
        for trio, repository in self._repositories:
            like = self._outcome.fates[trio].state
            operations += repository.operations(time, store, nodes[trio], like)
        pairs = [(node, trio.theirs.node.id) for trio, node in nodes.items() if trio.theirs]
        twins = {
            own: other
            for own, other in (pairs if self._updater else (each[::-1] for each in pairs))
            if (kin.in_origin(own), kin.in_fork(other)) != (other, own)
        }
        updated_from = kin.origin if self._updater else None
        return [
            *operations,
            *self._labels(time),
            *pair(time, self._fork.node, twins),
            Merged(time, self._fork.node, self._seq, self._everything, updated_from),
        ]

    def _labels(self, time: int) -> Iterator[Operation]:
        """What they changed. Labels never conflict: for one key, theirs wins."""
        nodes = self._steps.nodes.items()
        then = {trio.base.node.id: node for trio, node in nodes if trio.base and trio.theirs}
        now = {trio.theirs.node.id: node for trio, node in nodes if trio.theirs}
        old = labels.carried(self._rows, self._fork.base.seq, then)
        return labels.carried_changes(time, old, labels.carried(self._rows, self._seq, now))
