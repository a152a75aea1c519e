"""Giving a SQLite catalog's free pages back to the disk, a few at a time."""

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import spools
from bvfs.catalog.transaction import Transaction

_PAGES_AT_ONCE = 256


def rewrite_spool_rows(tx: Transaction) -> None:
    """SQLite wipes what is deleted, but not the copies that moving a row in its page leaves."""
    rows = list(spools.all_spools(tx))
    tx.write("DELETE FROM spool")
    for node, state in rows:
        spools.put_spool(tx, node, state)


def vacuum_steps(rows: Rows) -> int:
    [(free,)] = rows.query("PRAGMA freelist_count")
    return int(-(-free // _PAGES_AT_ONCE))


def vacuum_step(tx: Transaction) -> None:
    tx.writes += 1
    tx.query(f"PRAGMA incremental_vacuum({_PAGES_AT_ONCE})")
