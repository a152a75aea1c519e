"""What a restore will do, and what it is told to leave alone."""

import errno
from collections.abc import Callable, Container
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing, gaps, snapshots
from bvfs.model.errors import PlainError
from bvfs.model.ids import NodeId
from bvfs.model.operations import Operation
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.groups import GIT
from bvfs.namespace.history.chains import node_at
from bvfs.namespace.history.diff import DiffKind, Pair
from bvfs.namespace.scratch import Scratch


class RestorePlan(NamedTuple):
    operations: list[Operation]
    changes: dict[bytes, DiffKind]  # What they do to each file, by its relative path.


_UNKNOWN = b"(a forgotten name)"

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
        self._folder = node_at(rows, top, seq) if gaps.any_at(rows, seq) else None
        folders = (paths.path_of(rows, each, seq) for each in gaps.hiding_names(rows, seq))
        inside = (path for path in folders if path and paths.below(top, path) is not None)
        self.passed_over = {paths.join(path, _UNKNOWN) for path in inside}

    def spare(self, pair: Pair) -> bool:
        """Whether to leave a path as it is. Raises for any other pruned file."""
        path = paths.join(self._top, pair.path)
        if self._folder and self._is_forgotten(self._folder.id, pair):
            self.passed_over.discard(paths.join(paths.split(path)[0], _UNKNOWN))
            self.passed_over.add(path)
            return True
        if pair.old is None or not erasing.is_stub(self._rows, pair.old):
            return False
        if not (self._is_snapshot or self._scratch.covers(path, self._seq)):
            cause = f"The version that {shown(path)} had then was pruned"
            raise PlainError(errno.ENODATA, cause, "Pick a snapshot, or a later moment")
        self.passed_over.add(path)
        return True

    def _is_forgotten(self, folder: NodeId, pair: Pair) -> bool:
        """A name that was taken out of that moment, or scratch that cannot be listed."""
        rows, seq = self._rows, self._seq
        if pair.old:
            has_gap = pair.old.is_folder and gaps.cuts_listing(rows, pair.old.id, seq)
            return has_gap and self._scratch.covers(paths.join(self._top, pair.path), seq)
        *above, name = paths.parts(pair.path) or [b""]
        for each in above:
            if (entry := rows.entry(folder, each, seq)) is None:
                return False
            folder = entry.node
        return gaps.hides(rows, folder, name, seq)
