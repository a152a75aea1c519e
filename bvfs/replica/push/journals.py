"""SQLite makes and deletes a journal for each transaction. The server need not hear of each."""

from bvfs.model.ids import NodeId
from bvfs.model.operations import Make, Place, SetAttrs, Unlink, nodes_in
from bvfs.replica.push.queue import Pending
from bvfs.vault.write import sqlite_journals


def without_spent_journals(batch: list[Pending]) -> list[Pending]:
    """Leave out the journals that were never saved, and that another followed under their name.

    The last one stays: it gives the folder its time, and shows that its database has logs.
    """
    made: dict[NodeId, Place] = {}
    deleted: dict[Place, NodeId] = {}
    spent: set[NodeId] = set()
    for each in batch:
        op = each.intent.operation
        if isinstance(op, Make) and op.content is None and sqlite_journals.is_name(op.name):
            if earlier := deleted.pop((op.parent, op.name), None):
                spent.add(earlier)
            made[op.node] = op.parent, op.name
        elif isinstance(op, Unlink) and made.get(op.node) == (op.parent, op.name):
            deleted[made.pop(op.node)] = op.node
        elif made and not isinstance(op, SetAttrs):
            for node in nodes_in(op):
                made.pop(node, None)
    return [each for each in batch if each.intent.operation.node not in spent] if spent else batch
