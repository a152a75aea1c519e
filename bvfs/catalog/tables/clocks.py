"""The journal's times, and the evidence by which they are judged.

A reading is what the clocks showed as changes were committed, and tells how old those are.
A setback is a change at which the clock had gone back. From one to the next, times only rise.
The lag is how far a replica's clock is behind its server's, by which the journal is dated.
A latecomer reached the server after younger changes. The journal has the time of its arrival.
"""

import time
from bisect import bisect_right
from collections import defaultdict
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from bvfs.catalog.rows import PAGE_ROWS, Database, Rows
from bvfs.catalog.transaction import Transaction
from bvfs.model import clock
from bvfs.model.clock import SLACK, ClockReading
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Forgotten, decode
from bvfs.model.units import LARGEST, MINUTE, SECOND

_READING_COLUMNS = "number, seq, time, boot, uptime, synced"
_ADD_READING = f"""INSERT INTO reading ({_READING_COLUMNS})
    SELECT coalesce(max(number), 0) + 1, ?, ?, ?, ?, ? FROM reading RETURNING number"""
_THIN_EVERY = 256
_PRECISION = 50  # Thinning lets an age fall short by one part in so many.
_ADD_SETBACK = "INSERT INTO setback (seq) VALUES (?)"
_SAVE_DELAY = 5 * MINUTE  # A save has the time of its last write, which may be well before its seq.
_HELD_UP = f"""SELECT seq, time, operation FROM change c WHERE seq > ?
    AND time = (SELECT time FROM change WHERE seq = c.seq - 1) ORDER BY seq LIMIT {PAGE_ROWS}"""


class Noted(NamedTuple):
    number: int
    seq: int  # No change up to this one is younger than the reading.
    reading: ClockReading


def readings_newest_first(rows: Rows) -> list[Noted]:
    found = rows.query(f"SELECT {_READING_COLUMNS} FROM reading ORDER BY number DESC")
    return [
        Noted(row[0], row[1], ClockReading(row[2], row[3], row[4], bool(row[5]))) for row in found
    ]


def note_reading(tx: Transaction, reading: ClockReading) -> None:
    """Take the reading after the transaction's last change."""
    tx.writes += 1
    [(number,)] = tx.query(_ADD_READING, tx.head(), *reading[:3], int(reading.synced))
    if number % _THIN_EVERY == 0:
        _thin(tx, reading.time)


def _thin(tx: Transaction, now: int) -> None:
    """Without a reading, its changes are as young as the next. Those beside a break stay."""
    by_boot, dropped = defaultdict[str, list[Noted]](list), []
    for noted in readings_newest_first(tx):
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


def thin_boots(tx: Transaction, horizon: int) -> None:
    """Before the horizon, whole boots go too, where a time server bears out those around them."""
    noted, dropped = readings_newest_first(tx), []
    kept = now = noted[0].reading if noted else clock.read()
    for (number, seq, this), (_, _, older) in pairwise(noted[1:]):
        is_borne_out = kept.synced and this.synced and older.synced
        is_inner = is_borne_out and _is_even(older, this) and _is_even(this, kept)
        is_near = (kept.time - older.time) * _PRECISION <= now.time - kept.time
        if seq < horizon and is_inner and is_near and older.time <= this.time <= kept.time:
            dropped.append((number,))
        else:
            kept = this
    tx.write_many("DELETE FROM reading WHERE number = ?", dropped)


def _is_even(earlier: ClockReading, later: ClockReading) -> bool:
    return abs(later.jump_since(earlier) or 0) <= SLACK and earlier.synced == later.synced


def take_back_readings(tx: Transaction, seq: int) -> None:
    """The seqs after this one are to name other changes."""
    tx.write("UPDATE reading SET seq = ? WHERE seq > ?", seq, seq)
    tx.write("DELETE FROM reading WHERE seq = 0")


def current_lag(rows: Rows) -> int:
    """It is 0 in any other vault, and once the clock has been set since it was measured."""
    for lag, wall, boot, uptime in rows.query("SELECT lag, time, boot, uptime FROM clock_lag"):
        now = clock.read()
        jump = now.jump_since(ClockReading(wall, boot, uptime, False))
        if not (now.synced if jump is None else abs(jump) > SLACK):
            return int(lag)
    return 0


def note_lag(tx: Transaction, lag: int, reading: ClockReading) -> None:
    tx.write("DELETE FROM clock_lag")
    if abs(lag) > SLACK:
        add = "INSERT INTO clock_lag (lag, time, boot, uptime) VALUES (?, ?, ?, ?)"
        tx.write(add, lag, *reading[:3])


def note_latecomer(tx: Transaction, seq: int, made: int) -> None:
    """Call it once the change is in the journal."""
    if made < tx.time - SECOND:
        tx.write("INSERT INTO latecomer (seq, made) VALUES (?, ?)", seq, made)


def has_latecomers(rows: Rows) -> bool:
    return bool(rows.query("SELECT 1 FROM latecomer LIMIT 1"))


def time_of_latecomer(rows: Rows, seq: int) -> int | None:
    found = rows.query("SELECT made FROM latecomer WHERE seq = ?", seq)
    return int(found[0][0]) if found else None


def latecomers_made_by(rows: Rows, time: int, after: int) -> list[int]:
    """Their seqs beyond this one, in order."""
    sql = "SELECT seq FROM latecomer WHERE seq > ? AND made <= ? ORDER BY seq"
    return [seq for (seq,) in rows.query(sql, after, time)]


def date_change(tx: Transaction, own: int) -> None:
    """Give the next change the time of its operation, as far as the order and the clock allow."""
    now, own = time.time_ns() + tx.clock_lag, own + tx.clock_lag
    if tx.time > now + SLACK:
        tx.write(_ADD_SETBACK, tx.seq)
        tx.time = now
    elif own > tx.time:
        tx.time = own if own <= now + SLACK else max(now, tx.time)


def setbacks(rows: Rows) -> list[int]:
    return [seq for (seq,) in rows.query("SELECT seq FROM setback ORDER BY seq")]


def time_of(rows: Rows, seq: int) -> int:
    """The time that the journal has for a change. A forgotten range keeps its first and last."""
    sql = "SELECT seq, time FROM change WHERE seq >= ? ORDER BY seq LIMIT 1"
    [(found, time)] = rows.query(sql, seq)
    known = decode(rows.change(seq).operation) if found != seq else None
    return known.first_time if isinstance(known, Forgotten) and known.first == seq else int(time)


def own_time(rows: Rows, seq: int) -> int:
    """The time in a change's operation, by the clock of the device that made it."""
    return decode(rows.change(seq).operation).time


def time_in_format_1(rows: Rows, seq: int) -> int:
    return int(rows.query("SELECT max(time) FROM change WHERE seq <= ?", seq)[0][0])


def find_setbacks_in_format_1(database: Database) -> None:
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
            if own < latest - _SAVE_DELAY:
                pause = pause if own in pause else _pause_around(rows, own, seq)
                if pause.stop - pause.start >= (latest - own) // 2:  # The jump ahead made it.
                    database.execute(_ADD_SETBACK, (seq,))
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
