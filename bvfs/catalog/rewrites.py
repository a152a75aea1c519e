"""Telling a copy of a catalog which of its rows forgetting has deleted or rewritten.

A *stretch* of a table is given by ids and numbers alone, so it holds no name. The copy drops what
it has there, and takes the rows that are there now. That is right wherever its cursor lies.
"""

from typing import NamedTuple

from bvfs.catalog.replication import Batch
from bvfs.catalog.rows import Database, Row


class Axis(NamedTuple):
    owner: str | None  # The column that holds a stretch's id.
    column: str | None  # The one that lies from `low` to `high`. With none, the rows' spans do.

    def holds(self, owner: str, low: str, high: str) -> str:
        """The condition on a row, given those three expressions."""
        within = f"{self.column} >= {low} AND {self.column} <= {high}"
        within = within if self.column else f"until > {low} AND since < {high}"
        return f"{self.owner} = {owner} AND {within}" if self.owner else within


AXES = {
    **dict.fromkeys(("change", "activity", "latecomer"), Axis(None, "seq")),
    "node": Axis("id", None),
    **dict.fromkeys(("entry", "xattr", "label"), Axis("node", None)),
    "version": Axis("node", "number"),
    "twin": Axis("fork", "seq"),
    **dict.fromkeys(("purged", "numbering"), Axis("node", "seq")),
    "gap": Axis("folder", "until"),
    "heir": Axis("node", "until"),
    "torn": Axis(None, "activity"),
}
DROPPED, COLUMNS = "dropped", "kind, id, low, high"


def dropping(stretches: list[Row]) -> Batch:
    """It goes before the batches that fill these stretches again."""
    return Batch(DROPPED, COLUMNS.split(", "), stretches)


def drop(database: Database, batch: Batch) -> None:
    for name, axis in AXES.items():
        stretches = [(low, high, owner) for kind, owner, low, high in batch.rows if kind == name]
        bindings = [each if axis.owner else each[:2] for each in stretches]
        database.executemany(f"DELETE FROM {name} WHERE {axis.holds('?3', '?1', '?2')}", bindings)
