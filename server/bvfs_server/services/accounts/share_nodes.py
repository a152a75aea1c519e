"""Which node a share is on. It passes to another only by an operation that says it is a save."""

from functools import cached_property

from bvfs.catalog.rows import Rows
from bvfs.model.ids import NodeId
from bvfs.model.operations import Succession
from bvfs.namespace.history import backup_names
from bvfs.namespace.labels import inheritance
from bvfs_server.db.writing import Write


def before_upgrade(rows: Rows, node: NodeId) -> NodeId:
    """The node that a share of release 0.1.0 shows, which noted a save only when it was used.

    It holds until the tree's first change after the upgrade, before which it is noted for good.
    """
    found = rows.find_node(node)
    return (
        inheritance.successor(rows, node, by_save=True) if found and not found.is_folder else node
    )


class ShareNodes:
    """Within one write. Make it before the first change."""

    def __init__(self, tx: Write) -> None:
        self._tx = tx
        for share, node in tx.session.query("SELECT id, node FROM share WHERE NOT settled"):
            settle = "UPDATE share SET node = ?, settled = TRUE WHERE id = ?"
            tx.session.query(settle, before_upgrade(tx, node), share)

    @cached_property
    def _shared(self) -> set[NodeId]:
        sql = "SELECT DISTINCT node FROM share WHERE revoked IS NULL"
        return {node for (node,) in self._tx.session.query(sql)}

    def pass_on(self, succession: Succession) -> None:
        """After the operation. Another device may have kept the old node in use meanwhile."""
        tx, (old, new) = self._tx, succession
        if old not in self._shared or not all(
            (node := tx.find_node(each)) and node.is_file for each in succession
        ):
            return
        tx.flush()
        taken = tx.entries_of(new)
        if taken and all(
            backup_names.of_entry(tx, left)
            or any(left.parent == each.parent and left.name.startswith(each.name) for each in taken)
            for left in tx.entries_of(old)
        ):
            tx.session.query("UPDATE share SET node = ? WHERE node = ?", new, old)
            self._shared.add(new)
