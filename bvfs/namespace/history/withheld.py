"""What a `Withheld` stands for, on the device that has its rows."""

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import Link, Make, Operation, Rename, SetAttrs, Unlink
from bvfs.model.records import Entry


def operations_at(rows: Rows, seq: int, time: int) -> list[Operation]:
    """They name the nodes and places of its net change. They are not fit to be applied."""
    closed, opened = past.entries_changed(rows, seq)
    left: dict[NodeId, list[Entry]] = {}
    for entry in closed:
        left.setdefault(entry.node, []).append(entry)
    found: list[Operation] = []
    for entry in opened:
        node, place = entry.node, (entry.parent, entry.name)
        if left.get(node):
            old = left[node].pop()
            found.append(Rename(time, node, old.parent, old.name, *place))
        elif rows.find_node(node, seq - 1):
            found.append(Link(time, node, *place))
        else:
            made = rows.node(node, seq)
            found.append(Make(time, node, *place, made.mode, made.uid, made.gid))
    found += [Unlink(time, e.node, e.parent, e.name) for each in left.values() for e in each]
    named = {operation.node for operation in found}
    return found + [SetAttrs(time, n) for n in past.nodes_changed(rows, seq) if n not in named]
