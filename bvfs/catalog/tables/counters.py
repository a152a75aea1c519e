"""Counts that each catalog keeps for itself."""

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction

SERIAL = "serial"  # No pack has a higher one.
ERASURES = "erasures"
TENDED = "tended"  # The time of the last daily upkeep.

_VALUE = "SELECT value FROM counter WHERE name = ?"


def value(rows: Rows, name: str) -> int:
    # Counters are never batched, so asking the database directly spares a flush.
    [(found,)] = rows.database.execute(_VALUE, (name,))
    return int(found)


def advance(tx: Transaction, name: str) -> int:
    tx.write("UPDATE counter SET value = value + 1 WHERE name = ?", name)
    return value(tx, name)


def put(tx: Transaction, name: str, new: int) -> None:
    tx.write("UPDATE counter SET value = ? WHERE name = ?", new, name)


def note_erasure(tx: Transaction) -> None:
    """Call this in each step that erases or rewrites replicated rows, or that moves chunks.

    No segment can carry that, so the next backup is a checkpoint, even after a crash.
    """
    advance(tx, ERASURES)
