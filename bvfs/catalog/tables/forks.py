"""What forks remember: their origin, the twins of their nodes, and how far they are merged."""

from collections.abc import Iterable
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, NodeId

_FORKS = f"SELECT node, origin, branch, coalesce(point, {LIVE}), merged, merged_all FROM fork f"


class ForkRow(NamedTuple):
    """Each seq is a moment of the fork's own tree."""

    node: NodeId
    origin: NodeId
    branch: str
    point: int  # When it was complete, and equal to its origin; LIVE until then.
    base: int  # What the origin already has of it: the point, or the last merge.
    base_of_all: int  # The same, for what a merge skips unless it is asked for everything.


def _select(rows: Rows, where: str, *bindings: object) -> list[ForkRow]:
    return [
        ForkRow(node, origin, branch, point, merged or point, merged_all or point)
        for node, origin, branch, point, merged, merged_all in rows.query(
            f"{_FORKS} WHERE {where}", *bindings
        )
    ]


def find(rows: Rows, node: NodeId) -> ForkRow | None:
    return next(iter(_select(rows, "f.node = ?", node)), None)


def bases(rows: Rows) -> set[tuple[NodeId, int]]:
    """Each fork that still exists, at each seq that it is compared with. Pruning spares them."""
    live = _select(rows, f"EXISTS (SELECT 1 FROM entry WHERE node = f.node AND until = {LIVE})")
    return {(f.node, seq) for f in live for seq in (f.point, f.base, f.base_of_all) if seq != LIVE}


def twins(rows: Rows, fork: NodeId) -> dict[NodeId, NodeId]:
    """A node that was paired again has its latest twin."""
    return dict(rows.query("SELECT node, origin FROM twin WHERE fork = ? ORDER BY node, seq", fork))


def add(tx: Transaction, node: NodeId, origin: NodeId, branch: str) -> None:
    tx.write("INSERT INTO fork (node, origin, branch) VALUES (?, ?, ?)", node, origin, branch)
    tx.branches[node] = branch


def mark_complete(tx: Transaction, fork: NodeId) -> None:
    tx.write("UPDATE fork SET point = ? WHERE node = ? AND point IS NULL", tx.seq, fork)


def put_twins(tx: Transaction, fork: NodeId, pairs: Iterable[tuple[NodeId, NodeId]]) -> None:
    sql = "INSERT INTO twin (fork, node, seq, origin) VALUES (?, ?, ?, ?)"
    tx.write_many(sql, [(fork, node, tx.seq, origin) for node, origin in dict(pairs).items()])


def mark_merged(tx: Transaction, fork: NodeId, seq: int, everything: bool) -> None:
    sql = "UPDATE fork SET merged = ?, merged_all = coalesce(?, merged_all) WHERE node = ?"
    tx.write(sql, seq, seq if everything else None, fork)
