"""Taking back what an activity changed beside the files: labels, and how far a fork is merged.

Neither conflicts. What has been changed again since stays as it is.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import erasing, forks, labels
from bvfs.model.errors import Gone
from bvfs.model.ids import NodeId
from bvfs.model.labels import LabelKind
from bvfs.model.operations import Merged, SetLabel, decode
from bvfs.namespace import paths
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
    """Once a merge or an update is undone, its changes are there to be brought again.

    Were the base to stay, the next merge the other way would take them from their own side too.
    """
    first = {(op.node, bool(op.updated_from)): seq for seq, op in reversed(merges)}
    for (node, is_update), last in {
        (op.node, bool(op.updated_from)): op for _, op in merges
    }.items():
        fork = forks.find(rows, node)
        if fork is None or (fork.updated if is_update else fork.merged) != last.seq:
            continue
        base = base_of_all = forks.NEVER
        sql = "SELECT operation FROM change WHERE seq > ? AND seq < ? AND node = ? ORDER BY seq"
        for (data,) in rows.query(sql, fork.point, first[node, is_update], node):
            if isinstance(op := decode(data), Merged) and bool(op.updated_from) == is_update:
                base, base_of_all = op.seq, op.seq if op.everything else base_of_all
        top = last.updated_from or node
        for seq, everything in (base_of_all, True), (base, False):
            kept = seq if seq == forks.NEVER or _is_whole(rows, top, seq) else forks.NEVER
            yield Merged(0, node, kept, everything, last.updated_from)


def _is_whole(rows: Rows, top: NodeId, seq: int) -> bool:
    """Pruning spares only the bases in force, and the fork point."""
    folder = rows.find_node(top, seq)
    found = paths.walk(rows, folder, seq) if folder else ()
    with suppress(Gone):
        return folder is not None and not any(erasing.is_stub(rows, node) for _, node in found)
    return False
