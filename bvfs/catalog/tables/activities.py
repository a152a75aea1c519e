"""Which activity made each change.

A row begins a *stretch*: the changes from its seq up to the next row's, all of one activity. So
a command that works alone costs one row, however much it changes.
"""

from collections.abc import Iterable, Iterator
from hashlib import blake2b
from itertools import islice, pairwise
from typing import NamedTuple

from bvfs.catalog.rows import ACTIVITY_COLUMNS, PAGE_ROWS, Database, Row, Rows
from bvfs.catalog.transaction import Transaction, insert_into
from bvfs.model.activities import ID_BITS, ID_DIGITS, Activity
from bvfs.model.ids import LIVE
from bvfs.model.units import SECOND

_PAUSE = 2 * SECOND  # It parts the activities of changes from catalog format 1.
_STRETCHES = """SELECT a.seq, coalesce((SELECT min(seq) - 1 FROM activity WHERE seq > a.seq),
        (SELECT max(seq) FROM change)),
    a.id, (SELECT author FROM change WHERE seq >= a.seq ORDER BY seq LIMIT 1),
    a.program, a.name, a.undoes FROM activity a"""


class Stretch(NamedTuple):
    first: int
    last: int
    by: Activity  # Where the stretches of one activity differ in it, the last one counts.


def _stretch(row: Row) -> Stretch:
    return Stretch(row[0], row[1], Activity(*row[2:]))


def at(rows: Rows, seq: int) -> Activity:
    """That of a change, with the change's own author."""
    sql = """SELECT id, (SELECT author FROM change WHERE seq >= ?1 ORDER BY seq LIMIT 1),
        program, name, undoes FROM activity WHERE seq <= ?1 ORDER BY seq DESC LIMIT 1"""
    return Activity(*rows.query(sql, seq)[0])


def exists(rows: Rows, activity: int) -> bool:
    return bool(rows.query("SELECT 1 FROM activity WHERE id = ? LIMIT 1", activity))


def starts(rows: Rows, after: int, upto: int) -> list[int]:
    """The seqs in this span at which a stretch begins."""
    sql = "SELECT seq FROM activity WHERE seq > ? AND seq <= ?"
    return [seq for (seq,) in rows.query(sql, after, upto)]


def stretches(rows: Rows, activity: int, since: int = 1) -> list[Stretch]:
    """Oldest first, cut to the seqs from `since` on. There are none of an unknown activity."""
    sql = f"""{_STRETCHES} WHERE a.id = ?
        AND a.seq >= (SELECT coalesce(max(seq), 0) FROM activity WHERE seq <= ?) ORDER BY a.seq"""
    return [_stretch((max(row[0], since), *row[1:])) for row in rows.query(sql, activity, since)]


def newest_first(rows: Rows, upto: int = LIVE - 1) -> Iterator[Stretch]:
    """The stretches that begin at or before a seq."""
    sql = f"{_STRETCHES} WHERE a.seq <= ? ORDER BY a.seq DESC LIMIT {PAGE_ROWS}"
    while page := rows.query(sql, upto):
        yield from map(_stretch, page)
        upto = page[-1][0] - 1


def with_prefix(rows: Rows, digits: str) -> list[int]:
    """A few of the ids that are spelled with these hexadecimal digits first."""
    low, high = (int(digits.ljust(ID_DIGITS, fill), 16) for fill in "0f")
    if high >> ID_BITS:
        return []
    sql = "SELECT DISTINCT id FROM activity WHERE id >= ? AND id <= ? ORDER BY id LIMIT 5"
    return [found for (found,) in rows.query(sql, low, high)]


def reassign(tx: Transaction, seq: int, by: Activity) -> None:
    """Give one change to another activity. It must be uncommitted, so that no copy has it yet."""
    seqs = range(seq, min(seq + 1, tx.head()) + 1)
    owners = [at(tx, seq - 1), by, *(at(tx, later) for later in seqs[1:])]
    tx.write("DELETE FROM activity WHERE seq >= ? AND seq <= ?", seq, seqs[-1])
    for first, (before, now) in zip(seqs, pairwise(owners), strict=True):
        if now != before:
            row = first, now.id, now.program, now.name, now.undoes
            tx.write(insert_into("activity", ACTIVITY_COLUMNS), *row)
    tx.note_reassigned(seq, at(tx, tx.head()))


def find_in_format_1(database: Database) -> None:
    """Give rows to a journal that names no activities."""
    if list(database.execute("SELECT 1 FROM activity LIMIT 1", ())):
        return

    def journal(after: int = 0) -> Iterator[Row]:
        sql = "SELECT seq, time, author, device FROM change WHERE seq > ? ORDER BY seq LIMIT 10000"
        while page := list(database.execute(sql, (after,))):
            yield from page
            after = page[-1][0]

    found = of_format_1(journal())
    while rows := list(islice(found, 10_000)):
        database.executemany(insert_into("activity", ACTIVITY_COLUMNS), rows)


def of_format_1(journal: Iterable[Row]) -> Iterator[Row]:
    """Group changes, given as seq, time, author and device, by the last two and by pauses.

    An id depends only on earlier changes, so a server and its replicas come to the same ids.
    """
    latest: dict[tuple[str, bytes], tuple[int, int]] = {}
    previous = None
    for seq, time, author, device in journal:
        activity, then = latest.get((author, device), (None, time))
        if activity is None or time - then > _PAUSE:
            digest = blake2b(b"%d %d " % (seq, time) + device, digest_size=8).digest()
            activity = int.from_bytes(digest) >> (64 - ID_BITS)
        if activity != previous:
            yield seq, activity, "", None, None
        latest[author, device], previous = (activity, time), activity
