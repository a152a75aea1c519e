"""Which file stands for one that was saved over, where the files in between are forgotten."""

from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, NodeId

Ending = tuple[NodeId, int]  # A node, and the seq at which it lost a name.


class Heir(NamedTuple):
    node: NodeId | None = None
    born: int = LIVE  # When the oldest of the forgotten files that led to it was made.


def find(rows: Rows, ending: Ending) -> Heir | None:
    found = rows.query("SELECT successor, born FROM heir WHERE node = ? AND until = ?", *ending)
    return Heir(*found[0]) if found else None


def leading_to(rows: Rows, node: NodeId) -> dict[Ending, Heir]:
    found = rows.query("SELECT node, until, born FROM heir WHERE successor = ?", node)
    return {(old, until): Heir(node, born) for old, until, born in found}


def put(tx: Transaction, ending: Ending, heir: Heir, seq: int) -> None:
    tx.write("DELETE FROM heir WHERE node = ? AND until = ?", *ending)
    sql = "INSERT INTO heir (node, until, successor, born, seq) VALUES (?, ?, ?, ?, ?)"
    tx.write(sql, *ending, *heir, seq)
