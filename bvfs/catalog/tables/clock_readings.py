"""What the clocks showed as changes were committed: the evidence of how old those are."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

from bvfs.catalog.rows import Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.clock import SLACK, ClockReading

_COLUMNS = "number, seq, time, boot, uptime, synced"
_NOTE = f"""INSERT INTO reading ({_COLUMNS})
    SELECT coalesce(max(number), 0) + 1, ?, ?, ?, ?, ? FROM reading RETURNING number"""
_THIN_EVERY = 256
_PRECISION = 50  # Thinning lets an age fall short by one part in so many.


class Noted(NamedTuple):
    number: int
    seq: int  # No change up to this one is younger than the reading.
    reading: ClockReading


def newest_first(rows: Rows) -> list[Noted]:
    found = rows.query(f"SELECT {_COLUMNS} FROM reading ORDER BY number DESC")
    return [
        Noted(row[0], row[1], ClockReading(row[2], row[3], row[4], bool(row[5]))) for row in found
    ]


def note(tx: Transaction, reading: ClockReading) -> None:
    """Take the reading after the transaction's last change."""
    tx.writes += 1
    [(number,)] = tx.query(_NOTE, tx.head(), *reading[:3], int(reading.synced))
    if number % _THIN_EVERY == 0:
        _thin(tx, reading.time)


def _thin(tx: Transaction, now: int) -> None:
    """Without a reading, its changes are as young as the next. Those beside a break stay."""
    by_boot, dropped = defaultdict[str, list[Noted]](list), []
    for noted in newest_first(tx):
        by_boot[noted.reading.boot].append(noted)
    for newest, *rest in by_boot.values():
        kept = newest.reading
        for (number, _, this), (_, _, older) in pairwise(rest):
            age = max(now - kept.time, newest.reading.uptime - kept.uptime)
            is_inner = _is_even(older, this) and _is_even(this, kept)
            if is_inner and (kept.uptime - older.uptime) * _PRECISION <= age:
                dropped.append((number,))
            else:
                kept = this
    tx.write_many("DELETE FROM reading WHERE number = ?", dropped)


def _is_even(earlier: ClockReading, later: ClockReading) -> bool:
    return abs(later.jump_since(earlier) or 0) <= SLACK and earlier.synced == later.synced


def take_back(tx: Transaction, seq: int) -> None:
    """The seqs after this one are to name other changes."""
    tx.write("UPDATE reading SET seq = ? WHERE seq > ?", seq, seq)
    tx.write("DELETE FROM reading WHERE seq = 0")
