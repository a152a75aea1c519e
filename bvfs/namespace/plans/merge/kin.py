"""A fork and its origin: where each is now, which nodes stand for each other, and their base."""

import errno
from functools import cached_property

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import forks
from bvfs.catalog.tables.forks import Base, ForkRow
from bvfs.model.errors import BvfsError
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.namespace import git, groups, paths
from bvfs.namespace.history.diff import Comparison, Side
from bvfs.namespace.plans.fork import enclosing_fork
from bvfs.namespace.plans.merge.trees import heirs
from bvfs.namespace.scratch import Skip


class Kin:
    """As the vault stood at `seq`. `origin_path` is None if the origin was deleted."""

    def __init__(self, rows: Rows, seq: int, fork: ForkRow) -> None:
        self._rows, self._seq, self.fork = rows, seq, fork
        *_, self.origin = heirs(rows, fork.origin, seq)
        is_folder = rows.node(self.origin, seq).is_folder
        self.origin_path = paths.path_of(rows, self.origin, seq) if is_folder else None
        self._forks = forks.nodes(rows)

    def stays_out(self, path: bytes, node: Node, _seq: int) -> bool:
        """What no merge takes file by file: a repository, and any fork, this one included."""
        return node.id in self._forks or paths.split(path)[1] == groups.GIT

    def top_of(self, base: Base) -> NodeId:
        return self.fork.origin if base.is_origin else self.fork.node

    def since(self, base: Base, top: NodeId) -> Comparison:
        """What the fork, or the origin, has changed."""
        old, new = self._rows.node(self.top_of(base), base.seq), self._rows.node(top, self._seq)
        return Comparison(self._rows, Side(old, base.seq), Side(new, self._seq))

    def unmerged(self, scratch: Skip) -> int:
        """How many files the fork has changed since the base. It reads no content."""
        changed = self.since(self.fork.base, self.fork.node)
        return len(changed.differences(lambda *item: self.stays_out(*item) or scratch(*item)))

    @cached_property
    def _twins(self) -> tuple[dict[NodeId, NodeId], dict[NodeId, NodeId]]:
        pairs = forks.twins(self._rows, self.fork.node)
        tops = [(self.fork.node, self.fork.origin)]
        return dict(pairs + tops), {origin: node for node, origin in pairs + tops}

    def in_origin(self, node: NodeId) -> NodeId:
        """The origin's node for one of either side."""
        return self._twins[0].get(node, node)

    def in_fork(self, node: NodeId) -> NodeId:
        return self._twins[1].get(node, node)


def require_kin(rows: Rows, seq: int, path: bytes) -> tuple[Kin, bytes]:
    """Of the fork at a path, with the path of its origin. Raises if the two cannot be merged."""
    kin = Kin(rows, seq, _require_fork(rows, seq, path))
    if kin.origin_path is None:
        cause = f"The origin of {shown(path)} was deleted"
        raise BvfsError(errno.ENOENT, cause, "Bring it back with `bvfs restore`")
    if kin.fork.node in paths.ancestry(rows, kin.origin, seq):
        cause = f"{shown(path)} now holds its own origin, or has taken its place"
        raise BvfsError(errno.EINVAL, cause, "There is nothing to merge it into")
    if git.split(kin.origin_path):
        cause = f"The origin of {shown(path)} is part of a .git, which is never merged by file"
        raise BvfsError(errno.EINVAL, cause, "Fork the folder that holds the .git")
    return kin, kin.origin_path


def _require_fork(rows: Rows, seq: int, path: bytes) -> ForkRow:
    fork = forks.find(rows, paths.require(rows, path, seq).id)
    if fork is not None and fork.point != LIVE:
        return fork
    next_step = "Name a folder that `bvfs fork` made"
    if above := enclosing_fork(rows, path):
        next_step = f"Name the fork that holds it, {shown(paths.path_of(rows, above.node) or b'')}"
    raise BvfsError(errno.EINVAL, f"{shown(path)} is not a fork", next_step)
