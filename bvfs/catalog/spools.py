"""Rows that make unsealed writes durable. They are local to one vault folder."""

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import NodeId


def all_spools(rows: Rows) -> dict[NodeId, bytes]:
    return dict(rows.query("SELECT node, state FROM spool"))


def put_spool(tx: Transaction, node: NodeId, state: bytes) -> None:
    drop_spool(tx, node)
    tx.write("INSERT INTO spool (node, state) VALUES (?, ?)", node, state)


def drop_spool(tx: Transaction, node: NodeId) -> None:
    tx.write("DELETE FROM spool WHERE node = ?", node)
