"""Copies of chunks that were found damaged, and how far the scrubber has come.

A reader still tries such a copy, since its pack may have been put back. A writer does not rely
on it.
"""

from collections.abc import Iterable

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import chunks, garbage
from bvfs.catalog.transaction import Transaction
from bvfs.model.ids import ChunkId, PackId
from bvfs.model.records import Location

_HOLDS = "SELECT 1 FROM quarantine WHERE chunk = ? AND pack = ?"


def holds(rows: Rows, copy: Location) -> bool:
    # These rows are never batched, so asking the database directly spares a flush.
    return bool(list(rows.database.execute(_HOLDS, (copy.chunk, copy.pack))))


def holds_all(rows: Rows, copies: list[Location]) -> bool:
    """Whether a chunk with these copies has no sound one."""
    return bool(copies) and all(holds(rows, copy) for copy in copies)


def count(rows: Rows) -> int:
    return int(rows.query("SELECT count(*) FROM quarantine")[0][0])


def add(tx: Transaction, copies: Iterable[Location]) -> None:
    sql = """INSERT INTO quarantine (chunk, pack) SELECT id, pack FROM chunk
        WHERE id = ? AND pack = ? ON CONFLICT DO NOTHING"""
    tx.write_many(sql, [(copy.chunk, copy.pack) for copy in copies])


def add_replacing(tx: Transaction, copies: list[Location], damaged: set[ChunkId]) -> None:
    """Record new copies. Those of damaged chunks take the place of all their others."""
    if damaged:
        garbage.drop_copies(tx, [old for chunk in damaged for old in chunks.locate(tx, chunk)])
    chunks.add_chunks(tx, copies)


def mark_scrubbed(tx: Transaction, pack: PackId, time: int, sound: bool) -> None:
    tx.write("UPDATE pack SET scrubbed = ? WHERE id = ?", time, pack)
    if sound:
        tx.write("DELETE FROM quarantine WHERE pack = ?", pack)
