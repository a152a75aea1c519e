"""What forks remember: their origin, the twins of their nodes, and how far they are merged."""

from collections.abc import Iterable
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import LIVE, NOW, NodeId

NEVER = 1
"""As the seq of a merge or an update, it says that there was none. No fork is that old."""

_FORKS = f"""SELECT node, origin, branch, coalesce(point, {LIVE}), merged, merged_all,
    updated, updated_all FROM fork f"""


class Base(NamedTuple):
    """A tree whose changes both a fork and its origin have: one of the two, at a seq."""

    seq: int
    is_origin: bool


class ForkRow(NamedTuple):
    node: NodeId
    origin: NodeId
    branch: str
    point: int  # When it was complete, and equal to its origin; LIVE until then.
    merged: int  # The origin has all that the fork held then: the point, or the last merge.
    merged_all: int  # The same, for what a merge skips unless it is asked for everything.
    updated: int  # The fork has all that the origin held then. It is 0 before the first update.
    updated_all: int

    @property
    def base(self) -> Base:
        return max(Base(self.merged, False), Base(self.updated, True))

    @property
    def base_of_all(self) -> Base:
        return max(Base(self.merged_all, False), Base(self.updated_all, True))


def _select(rows: Rows, where: str, *bindings: object) -> list[ForkRow]:
    found = []
    for node, origin, branch, point, *marks in rows.query(f"{_FORKS} WHERE {where}", *bindings):
        merged, merged_all, updated, updated_all = (0 if s in (None, NEVER) else s for s in marks)
        merges = merged or point, merged_all or point
        found.append(ForkRow(node, origin, branch, point, *merges, updated, updated_all))
    return found


def find(rows: Rows, node: NodeId) -> ForkRow | None:
    return next(iter(_select(rows, "f.node = ?", node)), None)


def nodes(rows: Rows) -> set[NodeId]:
    """Every folder that is a fork, was one until it was deleted, or is becoming one."""
    return {node for (node,) in rows.query("SELECT node FROM fork")}


def existing(rows: Rows, since: int = NOW) -> list[ForkRow]:
    """Those that are complete, and were not yet deleted at a seq."""
    named = "EXISTS (SELECT 1 FROM entry WHERE node = f.node AND until > ?)"
    return _select(rows, f"point IS NOT NULL AND {named}", since)


def bases(rows: Rows, since: int = NOW) -> set[tuple[NodeId, int]]:
    """Each folder and seq that an existing fork is compared with. Pruning spares them."""
    live = existing(rows, since)
    own = {(f.node, seq) for f in live for seq in (f.point, f.merged, f.merged_all)}
    return own | {(f.origin, seq) for f in live for seq in (f.updated, f.updated_all) if seq}


def twins(rows: Rows, fork: NodeId) -> list[tuple[NodeId, NodeId]]:
    """Nodes of the fork, each with one of the origin. A node's latest pair comes last."""
    return rows.query("SELECT node, origin FROM twin WHERE fork = ? ORDER BY seq, node", fork)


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


def mark_updated(tx: Transaction, fork: NodeId, origin: NodeId, seq: int, everything: bool) -> None:
    sql = """UPDATE fork SET origin = ?, updated = ?, updated_all = coalesce(?, updated_all)
        WHERE node = ?"""
    tx.write(sql, origin, seq, seq if everything else None, fork)
