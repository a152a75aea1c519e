"""What a restore will do, and what it is told to leave alone."""

from collections.abc import Callable, Container
from typing import NamedTuple

from bvfs.model.ids import NodeId
from bvfs.model.operations import Operation
from bvfs.namespace import paths
from bvfs.namespace.groups import GIT
from bvfs.namespace.history.diff import DiffKind, Pair


class RestorePlan(NamedTuple):
    operations: list[Operation]
    changes: dict[bytes, DiffKind]  # What they do to each file, by its relative path.


Spare = Callable[[Pair], bool]
"""Whether to leave a path, and all below it, as it is now."""


def sparing(nodes: Container[NodeId] = (), *, git: bool = True) -> Spare:
    """Spares a `.git` that exists, and these nodes. A folder that is on both sides is entered."""

    def spare(pair: Pair) -> bool:
        path, old, new = pair
        if git and new and paths.split(path)[1] == GIT:
            return True
        entered = old and new and old.is_folder and new.is_folder
        return not entered and any(node and node.id in nodes for node in (old, new))

    return spare
