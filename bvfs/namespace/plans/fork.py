"""The plan that makes a fork: a copy of a folder that remembers where it came from."""

from collections.abc import Iterator, Mapping
from errno import EEXIST, ENOTDIR

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import forks
from bvfs.catalog.tables.forks import ForkRow
from bvfs.model import limits
from bvfs.model.errors import Refused
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Fork, Operation, Rename, Twins
from bvfs.model.records import Node
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.labels import labels
from bvfs.namespace.plans.copy import Copy
from bvfs.namespace.plans.moves import plan_removal
from bvfs.namespace.plans.states import User, state_of
from bvfs.namespace.scratch import Skip

_TWINS_AT_ONCE = 1000


def plan_fork(
    rows: Rows,
    seq: int,
    source: bytes,
    target: bytes,
    user: User,
    time: int,
    skip: Skip | None = None,
) -> list[Operation]:
    """The copy is built under another name and renamed last, so `target` is whole or absent.

    It leaves out the other forks that lie in `source`.
    """
    origin = paths.require(rows, source, seq)
    if not origin.is_folder:
        raise Refused(ENOTDIR, source, "Fork the folder that holds it")
    if paths.find(rows, target, seq) is not None:
        raise Refused(EEXIST, target, "Give the fork a name that is free")
    parent, name = paths.place(rows, target)
    paths.check_name(name)
    draft_name = (b".forking-" + name)[: limits.NAME_BYTES]
    draft = paths.join(paths.split(target)[0], draft_name)
    operations = _clear_draft(rows, seq, draft, time)
    others = forks.nodes(rows) | {operation.node for operation in operations}
    copy = Copy(rows, 0, draft, time)  # At seq 0 there is nothing to go over.
    twins: dict[NodeId, NodeId] = {}

    def left_out(path: bytes, node: Node, at: int) -> bool:
        return node.id in others or bool(skip and skip(path, node, at))

    for path, node in paths.walk(rows, origin, seq, left_out):
        operations += copy.add(path, node.id, user.allowed(state_of(rows, node, seq)))
        twins[copy.copies[node.id]] = node.id
        if not path:
            operations.append(Fork(time, copy.copies[origin.id], origin.id, shown(name)))
    top = copy.copies[origin.id]
    operations += labels.carried_changes(time, {}, labels.carried(rows, seq, copy.copies))
    operations += pair(time, top, twins)
    return [*operations, *copy.finish(), Rename(time, top, parent, draft_name, parent, name)]


def _clear_draft(rows: Rows, seq: int, draft: bytes, time: int) -> list[Operation]:
    """Remove what a fork that was cut short left behind."""
    node = paths.find(rows, draft, seq)
    if node is None:
        return []
    fork = forks.find(rows, node.id)
    unfinished = fork.point == LIVE if fork else node.is_folder and not rows.has_entries(node.id)
    if not unfinished:
        raise Refused(EEXIST, draft, "Move it away: the fork is built under that name")
    return plan_removal(rows, seq, draft, time, 0)


def pair(time: int, fork: NodeId, twins: Mapping[NodeId, NodeId]) -> Iterator[Twins]:
    """Record twins in operations of bounded size."""
    pairs = tuple(twins.items())
    for start in range(0, len(pairs), _TWINS_AT_ONCE):
        yield Twins(time, fork, pairs[start : start + _TWINS_AT_ONCE])


def enclosing_fork(rows: Rows, path: bytes) -> ForkRow | None:
    """The nearest fork at or above a canonical path, which need not exist."""
    while path != b"/":
        node = paths.find(rows, path)
        fork = forks.find(rows, node.id) if node else None
        if fork is not None and fork.point != LIVE:
            return fork
        path = paths.split(path)[0]
    return None
