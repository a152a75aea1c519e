"""Turning versions into stubs, and dropping the rows that only they needed."""

from bvfs.catalog.rows import CHANGE_COLUMNS, VERSION_COLUMNS, Rows
from bvfs.catalog.tables import counters
from bvfs.catalog.transaction import Transaction, insert_into
from bvfs.model.ids import LIVE, NodeId
from bvfs.model.operations import Make, Save, decode, encode
from bvfs.model.records import EMPTY, Change, Node, Version

_PRUNED_ROWS = f"""SELECT n.since, n.until, n.links, n.mode, n.uid, n.gid, n.xattrs
    FROM node n CROSS JOIN version v
    WHERE n.id = ? AND n.until >= ? AND n.until <= ? AND n.until < {LIVE}
    AND v.node = n.id AND v.number = n.version AND v.manifest IS NULL ORDER BY n.until DESC"""


def replaced_at(rows: Rows, version: Version) -> int:
    """The seq of the node's next version, or LIVE."""
    sql = "SELECT seq FROM version WHERE node = ? AND number > ? ORDER BY number LIMIT 1"
    found = rows.query(sql, version.node, version.number)
    return int(found[0][0]) if found else LIVE


def is_stub(rows: Rows, node: Node) -> bool:
    """Whether the version that this row of a node refers to was erased."""
    return rows.kept_content(node) is None


def make_stubs(tx: Transaction, versions: list[Version]) -> None:
    """Rows are deleted and added again, because one that shrinks in place frees no page."""
    keys = [(version.node, version.number) for version in versions]
    stubs = [(*v[:6], int(v.supersedes), None, v.size, 0, v.digest) for v in versions]
    changes = [new for version in versions if (new := _without_content(tx, version))]
    tx.write_many("DELETE FROM version WHERE node = ? AND number = ?", keys)
    tx.write_many(insert_into("version", VERSION_COLUMNS), stubs)
    tx.write_many("DELETE FROM change WHERE seq = ?", [(change.seq,) for change in changes])
    tx.write_many(insert_into("change", CHANGE_COLUMNS), list(changes))
    for version in versions:
        _fold_node_rows(tx, version)
    counters.note_erasure(tx)


def _without_content(rows: Rows, version: Version) -> Change | None:
    """None for an unsynced version, which the journal does not hold."""
    change, size = rows.change(version.seq), version.size
    saved = decode(change.operation)
    if not isinstance(saved, Make | Save) or saved.node != version.node:
        return None
    stub = saved._replace(content=EMPTY._replace(size=size), app_data=None)
    return change._replace(operation=encode(stub))


def _fold_node_rows(tx: Transaction, version: Version) -> None:
    """One row stands for a stretch of pruned versions. It reads as an error, as each did.

    A change of mode or owner keeps its row, since it can be undone without the content.
    """
    found = tx.query(_PRUNED_ROWS, version.node, version.seq, replaced_at(tx, version))
    if not found:
        return
    first, last, *attributes = found[0]
    for since, until, *earlier in found[1:]:
        if (until, earlier) != (first, attributes):
            break
        first = since
    if first != found[0][0]:
        sql = "DELETE FROM node WHERE id = ? AND until > ? AND until < ?"
        tx.write(sql, version.node, first, last)
        tx.write("UPDATE node SET since = ? WHERE id = ? AND until = ?", first, version.node, last)


def mark_purged(tx: Transaction, nodes: list[NodeId]) -> None:
    sql = "INSERT INTO purged (node, seq) VALUES (?, ?) ON CONFLICT DO NOTHING"
    tx.write_many(sql, [(node, tx.seq) for node in nodes])


def purged_after(rows: Rows, node: NodeId, seq: int) -> bool:
    return bool(rows.query("SELECT 1 FROM purged WHERE node = ? AND seq > ?", node, seq))
