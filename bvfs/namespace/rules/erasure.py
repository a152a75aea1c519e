"""The rules of the two operations that erase.

A plan may be older than a snapshot, a fork or a restore, so they decide again what to spare.
"""

from bisect import bisect_left

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing, forks, snapshots
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Erase, Purge
from bvfs.model.records import Version
from bvfs.namespace import paths


class Spared:
    """What a file holds now; and, unless `everywhere`, in a snapshot or the base of a fork."""

    def __init__(self, rows: Rows, everywhere: bool) -> None:
        self._rows = rows
        self._snapshots = [] if everywhere else [each.seq for each in snapshots.every(rows)]
        self._bases = set() if everywhere else forks.bases(rows)

    def __contains__(self, version: Version) -> bool:
        node, start, end = version.node, version.seq, erasing.replaced_at(self._rows, version)
        if end == LIVE and self._rows.node(node).links:
            return True
        if self._has_snapshot(start, end) and any(
            self._has_snapshot(max(start, entry.since), min(end, entry.until))
            for entry in past.entries_ever(self._rows, node)
        ):
            return True
        return any(start <= at < end and self._lay_in(node, fork, at) for fork, at in self._bases)

    def _has_snapshot(self, start: int, end: int) -> bool:
        return bisect_left(self._snapshots, start) < bisect_left(self._snapshots, end)

    def _lay_in(self, node: NodeId, folder: NodeId, seq: int) -> bool:
        entries = self._rows.entries_of(node, seq)
        return any(folder in paths.ancestry(self._rows, entry.parent, seq) for entry in entries)


def erase(tx: Transaction, op: Erase, _author: str) -> None:
    spared = Spared(tx, op.everywhere)
    named = [
        tx.version(node, number)
        for node, number in dict.fromkeys(op.versions)
        if tx.find_node(node)
    ]
    if lost := [version for version in named if version.content and version not in spared]:
        erasing.make_stubs(tx, lost)


def purge(tx: Transaction, op: Purge, _author: str) -> None:
    found = filter(None, map(tx.find_node, op.nodes))  # Another prune may have forgotten some.
    erasing.mark_purged(tx, [node.id for node in found if not node.links])
