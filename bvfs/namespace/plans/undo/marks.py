"""Taking back what an activity changed beside the files: labels, and how far a fork is merged.

Neither conflicts. What has been changed again since stays as it is.
"""

from collections.abc import Callable, Iterator

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import forks, labels
from bvfs.model.ids import NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.operations import Merged, SetLabel, decode
from bvfs.namespace.labels.inheritance import successor


def old_labels(
    rows: Rows, settings: list[tuple[int, SetLabel]], wanted: Callable[[NodeId], bool]
) -> list[SetLabel]:
    """Labels go to the files that saves have put in the place of those that were labelled."""
    now: dict[tuple[NodeId, str, bytes], bytes | None] = {}
    for seq, op in reversed(settings):
        name = successor(rows, op.name) if op.kind == LabelKind.LINK else op.name
        key = successor(rows, op.node), op.kind, name
        stands = now.get(key, labels.value(rows, *key)) == op.value
        if stands and name != key[0] and wanted(key[0]):
            then = labels.of_node(rows, op.node, seq - 1)
            old = (each.value for each in then if (each.kind, each.name) == (op.kind, op.name))
            now[key] = next(old, None)
    return [SetLabel(0, *key, old) for key, old in now.items() if old != labels.value(rows, *key)]


def old_bases(rows: Rows, merges: list[tuple[int, Merged]]) -> Iterator[Merged]:
    """Once its merge is undone, a fork has those changes to give again."""
    first = {op.node: seq for seq, op in reversed(merges)}
    for node, last in {op.node: op for _, op in merges}.items():
        fork = forks.find(rows, node)
        if fork is None or fork.base != last.seq:
            continue
        base = base_of_all = fork.point
        sql = "SELECT operation FROM change WHERE seq > ? AND seq < ? AND node = ? ORDER BY seq"
        for (data,) in rows.query(sql, fork.point, first[node], node):
            if isinstance(op := decode(data), Merged):
                base, base_of_all = op.seq, op.seq if op.everything else base_of_all
        if base_of_all != fork.base_of_all:
            yield Merged(0, node, base_of_all, True)
        yield Merged(0, node, base, False)
