"""The names that users gave to seqs."""

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.records import Snapshot
from bvfs.model.text import is_printable

_SNAPSHOTS = "SELECT name, seq, time FROM snapshot"


def find(rows: Rows, name: str) -> Snapshot | None:
    found = rows.query(f"{_SNAPSHOTS} WHERE name = ?", name) if is_printable(name) else []
    return Snapshot(*found[0]) if found else None


def every(rows: Rows) -> list[Snapshot]:
    """Oldest first."""
    return [Snapshot(*row) for row in rows.query(f"{_SNAPSHOTS} ORDER BY seq")]


def add(tx: Transaction, snapshot: Snapshot) -> None:
    tx.write("INSERT INTO snapshot (name, seq, time) VALUES (?, ?, ?)", *snapshot)


def remove(tx: Transaction, name: str) -> None:
    tx.write("DELETE FROM snapshot WHERE name = ?", name)
