"""Rows that make unsealed writes durable. They are local to one vault folder."""

from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import NodeId


def spooled_nodes(rows: Rows) -> list[NodeId]:
    return [node for (node,) in rows.query("SELECT node FROM spool")]


def all_spools(rows: Rows) -> Iterator[tuple[NodeId, bytes]]:
    """One at a time, since they hold files' bytes. The rows must stand still meanwhile."""
    for node in spooled_nodes(rows):
        [(state,)] = rows.query("SELECT state FROM spool WHERE node = ?", node)
        yield node, state


def put_spool(tx: Transaction, node: NodeId, state: bytes) -> None:
    drop_spool(tx, node)
    tx.write("INSERT INTO spool (node, state) VALUES (?, ?)", node, state)


def drop_spool(tx: Transaction, node: NodeId) -> None:
    tx.write("DELETE FROM spool WHERE node = ?", node)
