"""The paths that `status --list` names, in batches that are short enough for a turn on the loop.

The catalog may change between two batches, but not within one.
"""

from collections.abc import Iterable, Iterator

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.namespace import paths

BATCH = 200
PathStates = dict[bytes, str]


def pending_paths(rows: Rows, unsealed: list[NodeId], stored: int) -> Iterator[PathStates]:
    """Those of unsaved writes, and of the changes after `stored` that there are at the start."""
    head = rows.head()
    for start in range(0, len(unsealed), BATCH):
        yield _labelled(rows, unsealed[start : start + BATCH], "pending")
    for after in range(stored, head, BATCH):
        changes = rows.changes(after, min(BATCH, head - after))
        yield _labelled(rows, (change.node for change in changes), "pending")


def refused_paths(rows: Rows, parked: list[int]) -> Iterator[PathStates]:
    for start in range(0, len(parked), BATCH):
        changes = (c for seq in parked[start : start + BATCH] for c in rows.changes(seq - 1, 1))
        yield _labelled(rows, (change.node for change in changes), "refused")


def _labelled(rows: Rows, nodes: Iterable[NodeId], state: str) -> PathStates:
    return dict.fromkeys(filter(None, (paths.path_of(rows, node) for node in set(nodes))), state)
