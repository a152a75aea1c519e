"""Files that a restore of a tree cannot bring back, because they were pruned."""

import errno

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing, snapshots
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.namespace.history.diff import Pair
from bvfs.namespace.scratch import Scratch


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
