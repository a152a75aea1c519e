"""The rows of labels. They are never batched, so reading them need not write a batch first."""

from typing import Any, NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, NOW, NodeId
from bvfs.model.labels import LabelKind

_KEY = "node = ? AND kind = ? AND name = ?"


class Label(NamedTuple):
    node: NodeId
    kind: str
    name: bytes
    value: bytes


def of_node(rows: Rows, node: NodeId, seq: int = NOW) -> list[Label]:
    return _select(rows, "node = ?", [node], seq, "kind, name")


def of_kind(rows: Rows, kind: LabelKind, seq: int = NOW) -> list[Label]:
    return _select(rows, "kind = ?", [kind.value], seq, "name")


def named(rows: Rows, kind: LabelKind, name: bytes, seq: int = NOW) -> list[Label]:
    """Oldest first. Those of deleted nodes are among them."""
    return _select(rows, "kind = ? AND name = ?", [kind.value, name], seq, "since, node")


def value(rows: Rows, node: NodeId, kind: str, name: bytes) -> bytes | None:
    found = _select(rows, _KEY, [node, kind, name], NOW, "until")
    return found[0].value if found else None


def count(rows: Rows, node: NodeId) -> int:
    sql = f"SELECT count(*) FROM label WHERE node = ? AND until = {LIVE}"
    return int(rows.query(sql, node)[0][0])


def put(tx: Transaction, node: NodeId, kind: str, name: bytes, new: bytes | None) -> None:
    """None removes it."""
    key = node, str(kind), name
    tx.write(f"DELETE FROM label WHERE {_KEY} AND until = {LIVE} AND since = ?", *key, tx.seq)
    tx.write(f"UPDATE label SET until = ? WHERE {_KEY} AND until = {LIVE}", tx.seq, *key)
    if new is not None:
        add = "INSERT INTO label (node, kind, name, until, since, value) VALUES (?, ?, ?, ?, ?, ?)"
        tx.write(add, *key, LIVE, tx.seq, new)
        tx.has_labels = True


def clear(tx: Transaction, node: NodeId, kind: LabelKind | None = None) -> None:
    for label in of_node(tx, node):
        if kind in (None, label.kind):
            put(tx, node, label.kind, label.name, None)


def _select(rows: Rows, where: str, bindings: list[Any], seq: int, order: str) -> list[Label]:
    sql = f"""SELECT node, kind, name, value FROM label
        WHERE {where} AND until > ? AND since <= ? ORDER BY {order}"""
    return [Label(*row) for row in rows.database.execute(sql, (*bindings, seq, seq))]
