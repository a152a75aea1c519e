"""Forgotten ranges of the journal, and the activities that they have left incomplete.

A range is one row, at its last seq, whose operation is `Forgotten`. It lies within one stretch. A
stretch with nothing else in it is nobody's, and such stretches join. A seq at which a surviving
row begins or ends is always the last of its range, and so keeps its own time.
"""

from collections.abc import Collection, Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

from bvfs.catalog.rows import CHANGE_COLUMNS, PAGE_ROWS, Rows
from bvfs.catalog.tables import activity_order, gaps
from bvfs.catalog.transaction import Transaction, insert_into
from bvfs.model.activities import NOBODY, SHORT_DIGITS, spelled
from bvfs.model.errors import Gone
from bvfs.model.ids import LIVE, ROOT
from bvfs.model.operations import Forgotten, decode, encode
from bvfs.model.records import Change

_IS_NAMED = f"""SELECT 1 FROM entry WHERE since = ?1
    UNION ALL SELECT 1 FROM entry WHERE until = ?1 AND until < {LIVE}
    UNION ALL SELECT 1 FROM label WHERE since = ?1
    UNION ALL SELECT 1 FROM label WHERE until = ?1 AND until < {LIVE}
    UNION ALL SELECT 1 FROM version WHERE seq = ?1
    UNION ALL SELECT 1 FROM setback WHERE seq = ?1 OR seq = ?1 + 1 LIMIT 1"""
_AROUND = f"""SELECT * FROM (SELECT {CHANGE_COLUMNS} FROM change WHERE seq < ?1
        ORDER BY seq DESC LIMIT 2) AS earlier
    UNION ALL SELECT {CHANGE_COLUMNS} FROM change WHERE seq >= ?1 AND seq < ?2
    UNION ALL SELECT * FROM (SELECT {CHANGE_COLUMNS} FROM change WHERE seq >= ?2
        ORDER BY seq LIMIT 3) AS later ORDER BY 1"""


class Tear(IntEnum):
    """What forgetting has taken from an activity, from the least harm to the most."""

    SCRATCH = 0
    FILES = 1  # What it did to the other files is still known.
    GROUP = 2  # Likewise, but a database or a repository stays, and lacks those files.
    BLURRED = 3  # What is left would mislead, as if a file that it replaced had been added.


_TORN = f"SELECT seq FROM torn WHERE tear > {Tear.SCRATCH}"
_REFUSALS = {
    Tear.FILES: "is incomplete: some of its files were erased",
    Tear.GROUP: "is incomplete: a part of a database or a repository that it changed was erased",
    Tear.BLURRED: "is gone: some of its work was pruned",
}


class _Range(NamedTuple):
    first: int
    first_time: int
    end: Change


def forgotten(change: Change) -> Forgotten | None:
    operation = decode(change.operation) if change.node == ROOT else None
    return operation if isinstance(operation, Forgotten) else None


def is_forgotten(rows: Rows, seq: int) -> bool:
    return forgotten(rows.change(seq)) is not None


def has_forgotten(rows: Rows, after: int, upto: int) -> bool:
    """Whether any of these changes is forgotten."""
    sql = f"SELECT {CHANGE_COLUMNS} FROM change WHERE seq > ? AND seq <= ? AND node = ?"
    found = rows.query(sql, after, rows.change(upto).seq, ROOT)
    return any(forgotten(Change._make(row)) for row in found)


def nodes_changed(rows: Rows, after: int, upto: int) -> Iterator[tuple[int, bytes]]:
    """The seq and the node of each change."""
    sql = f"SELECT seq, node FROM change WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT {PAGE_ROWS}"
    while page := rows.query(sql, after, upto):
        yield from page
        after = page[-1][0]


def forget(tx: Transaction, seqs: Iterable[int], retained: Collection[int]) -> None:
    """Call it once the rows that these changes made are gone."""
    runs: list[list[int]] = []
    for seq in sorted(lost := set(seqs)):
        if runs and runs[-1][1] == seq - 1:
            runs[-1][1] = seq
        else:
            runs.append([seq, seq])
    for first, last in runs:
        found = []
        for change in map(Change._make, tx.query(_AROUND, first, last)):
            if known := forgotten(change):
                found.append(_Range(known.first, known.first_time, change))
            elif change.seq in lost:
                found.append(_Range(change.seq, change.time, change))
        for each in _joined(tx, found, retained):
            _put(tx, each)


def blank(tx: Transaction, seq: int) -> None:
    """Make one change a range of its own."""
    change = tx.change(seq)
    _put(tx, _Range(seq, change.time, change))


def _joined(tx: Transaction, ranges: list[_Range], retained: Collection[int]) -> list[_Range]:
    sql = "SELECT seq, id FROM activity WHERE seq >= ? AND seq <= ?"
    owners: dict[int, int] = dict(tx.query(sql, ranges[0].first, ranges[-1].end.seq + 1))
    ends = (each.end.seq for each in ranges)
    named = {seq for seq in ends if seq in retained or tx.query(_IS_NAMED, seq)}
    within: list[_Range] = []
    for each in ranges:
        if (
            within
            and within[-1].end.seq == each.first - 1 not in named
            and each.first not in owners
        ):
            each = within.pop()._replace(end=each.end)
        within.append(each)
    joined: list[_Range] = []
    for each in within:
        first, last = each.first, each.end.seq
        if first in owners and last + 1 in owners and last not in named:
            _disown(tx, first, owners[first])
            owners[first] = NOBODY
        follows = joined and joined[-1].end.seq == first - 1 not in named
        if follows and owners.get(first) == owners.get(joined[-1].first) == NOBODY:
            tx.write("DELETE FROM activity WHERE seq = ?", first)
            each = joined.pop()._replace(end=each.end)
        joined.append(each)
    return joined


def _disown(tx: Transaction, seq: int, activity: int) -> None:
    if activity != NOBODY:
        sql = "UPDATE activity SET id = ?, program = '', name = NULL, undoes = NULL WHERE seq = ?"
        tx.write(sql, NOBODY, seq)
        if not tx.query("SELECT 1 FROM activity WHERE id = ? LIMIT 1", activity):
            for (lost,) in tx.query(f"{_TORN} AND activity = ?", activity):
                tear(tx, NOBODY, lost, Tear.BLURRED)
            tx.write("DELETE FROM torn WHERE activity = ?", activity)
        elif seq <= (horizon := gaps.horizon(tx)):  # Its other stretches no longer show its age.
            tear(tx, activity, horizon, Tear.BLURRED)


def _put(tx: Transaction, joined: _Range) -> None:
    first, first_time, end = joined
    row = end._replace(node=ROOT, operation=encode(Forgotten(end.time, first, first_time)))
    if row != end:
        tx.write("DELETE FROM change WHERE seq >= ? AND seq <= ?", first, end.seq)
        tx.write(insert_into("change", CHANGE_COLUMNS), *row)
        tx.write("DELETE FROM latecomer WHERE seq >= ? AND seq < ?", first, end.seq)


def owner(rows: Rows, seq: int) -> int:
    """The id of a change's activity."""
    sql = "SELECT id FROM activity WHERE seq <= ? ORDER BY seq DESC LIMIT 1"
    return int(rows.query(sql, seq)[0][0])


def tear(tx: Transaction, activity: int, seq: int, kind: Tear) -> None:
    """Note that what is left of an activity lacks the effect of its change at `seq`."""
    sql = """INSERT INTO torn (activity, tear, seq) VALUES (?, ?, ?) ON CONFLICT DO NOTHING"""
    older = "DELETE FROM torn WHERE activity = ? AND tear = ? AND seq < ?"
    tx.write(older, activity, kind.value, seq)
    tx.write(sql, activity, kind.value, seq)


def is_torn_after(rows: Rows, seq: int) -> bool:
    """Whether the timeline may lack an activity that ended later, apart from scratch."""
    return bool(rows.query(f"{_TORN} AND seq > ? LIMIT 1", seq))


def lacks_scratch(rows: Rows, activity: int) -> bool:
    sql = f"SELECT 1 FROM torn WHERE activity = ? AND tear = {Tear.SCRATCH}"
    return bool(rows.query(sql, activity))


def worst_tear(rows: Rows, activity: int, since: int = 1) -> Tear:
    """Of its changes from a seq on. Any activity may have lost scratch."""
    horizon = gaps.horizon(rows)
    if since <= horizon and activity_order.bounds(rows, activity)[0] <= horizon:
        return Tear.BLURRED
    sql = "SELECT tear FROM torn WHERE activity = ? AND seq >= ?"
    return max((Tear(kind) for (kind,) in rows.query(sql, activity, since)), default=Tear.SCRATCH)


def require_within(rows: Rows, activity: int, most: Tear, since: int = 1) -> bool:
    """Raises if it is torn worse than `most`. Returns whether it has lost more than scratch."""
    if (worst := worst_tear(rows, activity, since)) > most:
        cause = f"Activity {spelled(activity)[:SHORT_DIGITS]} {_REFUSALS[worst]}"
        raise Gone(cause, hint="Bring single files back with `bvfs restore`")
    return worst > Tear.SCRATCH
