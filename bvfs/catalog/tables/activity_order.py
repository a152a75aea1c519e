"""Whole activities in the order of their last changes, and which of them undo which."""

from collections.abc import Iterator

from bvfs.catalog.rows import Rows
from bvfs.model.activities import IN_PART, NOBODY

_RECENT = 32
# Commands that ran at once may have taken turns many thousand times: those rows stay in SQL.
_OTHERS = f"""SELECT seq, id FROM activity WHERE seq <= ?
    AND id NOT IN ({", ".join("?" * _RECENT)}) ORDER BY seq DESC LIMIT {_RECENT}"""
_BATCH = 200
_BOUNDS = """SELECT (SELECT min(seq) FROM activity WHERE id = ?1), coalesce(
    (SELECT min(seq) - 1 FROM activity WHERE seq > (SELECT max(seq) FROM activity WHERE id = ?1)),
    (SELECT max(seq) FROM change))"""


def latest_first(rows: Rows, upto: int) -> Iterator[int]:
    """The id of each activity that had begun by a seq, by its last change up to there."""
    seen = {NOBODY}
    recent = [NOBODY] * _RECENT
    while page := rows.query(_OTHERS, upto, *recent):
        upto, ids = page[-1][0] - 1, list(dict.fromkeys(activity for _, activity in page))
        yield from (activity for activity in ids if activity not in seen)
        seen.update(ids)
        recent = [*ids, *recent][:_RECENT]


def with_changes(rows: Rows, seqs: set[int], upto: int) -> list[int]:
    """Those of `latest_first` that made these changes."""
    latest: dict[int, int] = {}
    todo = sorted(seqs)
    while todo:
        batch, todo = todo[-_BATCH:], todo[:-_BATCH]
        sql = f"""WITH asked (seq) AS (VALUES {", ".join(["(?)"] * len(batch))}),
            found (id) AS (SELECT DISTINCT (SELECT id FROM activity WHERE seq <= asked.seq
                ORDER BY seq DESC LIMIT 1) FROM asked)
            SELECT id, (SELECT max(seq) FROM activity WHERE id = found.id AND seq <= ?)
            FROM found"""
        latest.update(row for row in rows.query(sql, *batch, upto) if row[1])
    latest.pop(NOBODY, None)
    return sorted(latest, key=latest.__getitem__, reverse=True)


def bounds(rows: Rows, activity: int) -> tuple[int, int]:
    """The seqs of its first and its last change."""
    [(first, last)] = rows.query(_BOUNDS, activity)
    return first, last


def last_turn(rows: Rows, activity: int, upto: int) -> int:
    """Where its last stretch up to a seq begins."""
    sql = "SELECT max(seq) FROM activity WHERE id = ? AND seq <= ?"
    return int(rows.query(sql, activity, upto)[0][0])


def size(rows: Rows, activity: int) -> int:
    """How many changes it made in its first 5,000 stretches."""
    sql = """SELECT sum(b - a) FROM (SELECT seq AS a, coalesce(
            (SELECT min(seq) FROM activity WHERE seq > x.seq), (SELECT max(seq) + 1 FROM change)
        ) AS b FROM activity x WHERE id = ? ORDER BY seq LIMIT 5000) AS spans"""
    return int(rows.query(sql, activity)[0][0])


def tries_to_undo(rows: Rows, activity: int) -> list[int]:
    """The activities that undid it, in whole or in part."""
    sql = "SELECT DISTINCT id FROM activity WHERE undoes = ? AND undoes IS NOT NULL"
    return [found for (found,) in rows.query(sql, activity)]


def undos_of(rows: Rows, activity: int) -> list[tuple[int, int]]:
    """The first seq and the id of each activity that undid all of it."""
    sql = """SELECT min(seq), id FROM activity
        WHERE undoes = ? AND undoes IS NOT NULL AND coalesce(name, '') != ?
        GROUP BY id ORDER BY 1"""
    return rows.query(sql, activity, IN_PART)
