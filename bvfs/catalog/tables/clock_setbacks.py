"""The changes at which the clock had gone back. From one to the next, times only rise."""

import time
from bisect import bisect_right
from functools import partial

from bvfs.catalog.database import Database
from bvfs.catalog.rows import PAGE_ROWS, Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model.clock import SLACK
from bvfs.model.errors import BvfsError
from bvfs.model.operations import decode
from bvfs.model.units import LARGEST, MINUTE

_ADD = "INSERT INTO setback (seq) VALUES (?)"
_LAG = 5 * MINUTE  # A save has the time of its last write, which may be well before its seq.
_HELD_UP = f"""SELECT seq, time, operation FROM change c WHERE seq > ?
    AND time = (SELECT time FROM change WHERE seq = c.seq - 1) ORDER BY seq LIMIT {PAGE_ROWS}"""


def date(tx: Transaction, own: int) -> None:
    """Give the next change the time of its operation, as far as the order and the clock allow."""
    now, own = time.time_ns() + tx.clock_lag, own + tx.clock_lag
    if tx.time > now + SLACK:
        tx.write(_ADD, tx.seq)
        tx.time = now
    elif own > tx.time:
        tx.time = own if own <= now + SLACK else max(now, tx.time)


def every(rows: Rows) -> list[int]:
    return [seq for (seq,) in rows.query("SELECT seq FROM setback ORDER BY seq")]


def time_of(rows: Rows, seq: int) -> int:
    """The time that the journal has for a change."""
    return int(rows.query("SELECT time FROM change WHERE seq = ?", seq)[0][0])


def own_time(rows: Rows, seq: int) -> int:
    """The time in a change's operation, by the clock of the device that made it."""
    return decode(rows.change(seq).operation).time


def time_in_format_1(rows: Rows, seq: int) -> int:
    return int(rows.query("SELECT max(time) FROM change WHERE seq <= ?", seq)[0][0])


def find_in_format_1(database: Database) -> None:
    """Format 1 gave no change an earlier time than the one before, however far ahead that was.

    Such changes get the times of their operations again. A replica's rows are its server's.
    """
    rows = Rows(database)
    if rows.query("SELECT 1 FROM sqlite_schema WHERE name = 'replica'"):
        return
    # The search for pauses needs the times as they are, so the new ones wait aside.
    database.execute("CREATE TEMP TABLE redated (seq INTEGER PRIMARY KEY, time INTEGER)")
    last, latest, pause = 0, 0, range(0)
    while page := rows.query(_HELD_UP, last):
        for seq, held, operation in page:
            latest, last = latest if seq == last + 1 else held, seq
            try:
                own = decode(operation).time
            except BvfsError:  # `check` tells of it, and needs the catalog open for that.
                own = latest
            if own < latest - _LAG:
                pause = pause if own in pause else _pause_around(rows, own, seq)
                if pause.stop - pause.start >= (latest - own) // 2:  # The jump ahead made it.
                    database.execute(_ADD, (seq,))
                    latest = own
            if (latest := max(latest, own)) != held:
                database.execute("INSERT INTO redated VALUES (?, ?)", (seq, latest))
    for table in "change", "version", "snapshot":
        database.execute(
            f"""UPDATE {table} SET time = (SELECT time FROM redated r WHERE r.seq = {table}.seq)
            WHERE seq IN (SELECT seq FROM redated)"""
        )
    database.execute("DROP TABLE redated")


def _pause_around(rows: Rows, moment: int, before: int) -> range:
    """From the last change up to this moment, until the next."""
    seq = bisect_right(range(1, before), moment, key=partial(time_of, rows))
    return range(time_of(rows, seq) if seq else -LARGEST, time_of(rows, seq + 1))
