"""What a restore will do, and what it is told to leave alone."""

import errno
from collections.abc import Callable, Container
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing, snapshots
from bvfs.model.errors import BvfsError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Operation
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.groups import GIT
from bvfs.namespace.history.diff import DiffKind, Pair
from bvfs.namespace.scratch import Scratch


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


class Erased:
    """Scratch, and what was erased from a snapshot on purpose, must not block all the rest."""

    def __init__(self, rows: Rows, top: bytes, seq: int, scratch: Scratch) -> None:
        self._rows, self._top, self._seq, self._scratch = rows, top, seq, scratch
        self._is_snapshot = any(each.seq == seq for each in snapshots.every(rows))
        self.passed_over: set[bytes] = set()

    def spare(self, pair: Pair) -> bool:
        """Whether to leave a path as it is. Raises for any other pruned file."""
        if pair.old is None or not erasing.is_stub(self._rows, pair.old):
            return False
        path = paths.join(self._top, pair.path)
        if not (self._is_snapshot or self._scratch.covers(path, self._seq)):
            cause = f"The version that {shown(path)} had then was pruned"
            raise BvfsError(errno.ENODATA, cause, "Pick a snapshot, or a later moment")
        self.passed_over.add(path)
        return True
