"""The numbers that a path's versions had when others of them were forgotten."""

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import NodeId
from bvfs.model.operations import LogNumbers
from bvfs.model.packing import from_bytes, to_bytes


def exist(rows: Rows) -> bool:
    return bool(rows.query("SELECT 1 FROM numbering LIMIT 1"))


def of_node(rows: Rows, node: NodeId) -> list[LogNumbers]:
    sql = "SELECT parent, name, seq, numbers FROM numbering WHERE node = ?"
    return [
        LogNumbers(node, parent, name, seq, from_bytes(numbers))
        for parent, name, seq, numbers in rows.query(sql, node)
    ]


def put(tx: Transaction, log: LogNumbers) -> None:
    """Of two plans that raced, the later one counts."""
    key = log.node, log.parent, log.name
    tx.write(
        "DELETE FROM numbering WHERE node = ? AND parent = ? AND name = ? AND seq <= ?",
        *(*key, log.seq),
    )
    sql = """INSERT INTO numbering (node, parent, name, seq, numbers) VALUES (?, ?, ?, ?, ?)
        ON CONFLICT DO NOTHING"""
    tx.write(sql, *key, log.seq, to_bytes(log.numbers))
