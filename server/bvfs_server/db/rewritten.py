"""The record of which rows each `Forget` has changed. See `bvfs.catalog.rewrites`.

Postgres notes it as the rule writes, so the rule is not told twice.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import groupby
from operator import itemgetter

from bvfs.catalog import replication, rewrites
from bvfs.catalog.replication import FORGETTING_TABLES, TABLES, Batch
from bvfs.catalog.rewrites import AXES
from bvfs.catalog.rows import Row
from bvfs.model.ids import ROOT
from bvfs.model.operations import Erase, Forget, decode
from bvfs.protocol.answers import Forgetting
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import Write

_TARGET = re.compile(r"\s*(?:DELETE FROM|UPDATE|INSERT INTO) (\w+)")
_NOTE = "INSERT INTO rewritten (seq, kind, id, low, high) SELECT (SELECT seq + 1 FROM head),"
# Erasing has rewritten these versions, their changes, and the rows of their nodes.
_ERASED = f"""{_NOTE} each.* FROM unnest(?::bytea[], ?::bigint[]) wanted (id, n),
    LATERAL (SELECT seq FROM version WHERE node = wanted.id AND number = wanted.n LIMIT 1) v,
    LATERAL (VALUES ('version', wanted.id, wanted.n, wanted.n), ('change', '', v.seq, v.seq),
                    ('node', wanted.id, v.seq, v.seq + 1)) each"""
# A tree that was imported or recovered has gaps, but no record of how they came about.
_LATEST = ", ".join(f"(SELECT max(seq) FROM {name})" for name in ("rewritten", *FORGETTING_TABLES))
_ENDS = f"""SELECT greatest({_LATEST}, 0),
    coalesce((SELECT CASE WHEN kind = '' THEN seq END FROM rewritten ORDER BY seq LIMIT 1), 0)"""


@contextmanager
def noting(tx: Write, op: Forget) -> Iterator[None]:
    """Apply it inside, as the only operation of its transaction."""
    erased = list(op.stubs)
    # A replica learns of stubs from the `Erase` itself, so one that goes leaves them here.
    sql = "SELECT operation FROM change WHERE seq = ANY(?::bigint[]) AND node = ?"
    for (encoded,) in tx.query(sql, list(op.changes), ROOT) if op.changes else ():
        if isinstance(lost := decode(encoded), Erase):
            erased += lost.versions
    if erased:
        tx.session.defer(_ERASED, *map(list, zip(*erased, strict=True)))
    tx.reword = _noted
    try:
        yield
    finally:
        tx.reword = str


@cache
def _noted(sql: str) -> str:
    target = _TARGET.match(sql)
    if not target or target[1] not in AXES:
        return sql
    axis = AXES[target[1]]
    told = f"""{axis.owner or "''::bytea"} AS id,
        {axis.column or "since"} AS low, {axis.column or "until"} AS high"""
    return f"""WITH written AS ({sql} RETURNING {told})
        {_NOTE} '{target[1]}', id, min(low), max(high) FROM written GROUP BY id"""


def standing(session: DbSession) -> Forgetting:
    [(latest, floor)] = session.query(_ENDS) or [(0, 0)]
    return Forgetting(latest, floor, lambda after, upto: _between(session, after, upto))


def drop_upto(session: DbSession, seq: int) -> None:
    """A replica whose cursor is earlier must then load all rows again."""
    session.defer(
        """WITH gone AS (DELETE FROM rewritten WHERE seq <= ? RETURNING seq)
        INSERT INTO rewritten (seq, kind, id, low, high)
        SELECT max(seq), '', '', 0, 0 FROM gone HAVING count(*) > 0""",
        seq,
    )


def _between(session: DbSession, after: int, upto: int) -> Iterator[Batch]:
    """The stretches that changed between two seqs, each followed by its rows as of `upto`."""
    sql = """SELECT kind, id, low, high FROM rewritten
        WHERE seq > ? AND seq <= ? AND kind <> '' ORDER BY kind, id, low"""
    for name, found in groupby(_joined(session.query(sql, after, upto)), itemgetter(0)):
        stretches = list(found)
        for start in range(0, len(stretches), replication.BATCH_ROWS):
            some = stretches[start : start + replication.BATCH_ROWS]
            batch = _rows_in(session, name, some, upto)
            if name == "node":  # A replica may have several rows for one that was folded.
                since, until = map(batch.columns.index, ("since", "until"))
                some += [(name, row[0], row[since], row[until]) for row in batch.rows]
            yield rewrites.dropping(some)
            if batch.rows:
                yield replication.as_of(batch, upto)


def _joined(stretches: Iterable[Row]) -> list[Row]:
    """Of one node's table, one stretch covers them all."""
    joined: list[Row] = []
    for kind, owner, low, high in stretches:
        last = joined[-1] if joined else None
        if last and last[:2] == (kind, owner) and (owner or low <= last[3] + 1):
            joined[-1] = kind, owner, last[2], max(last[3], high)
        else:
            joined.append((kind, owner, low, high))
    return joined


def _rows_in(session: DbSession, name: str, stretches: list[Row], upto: int) -> Batch:
    axis, columns = AXES[name], TABLES[name].columns
    # OFFSET keeps Postgres from turning the seeks into a join that reads the whole table.
    sql = f"""SELECT r.* FROM unnest(?::bytea[], ?::bigint[], ?::bigint[]) s (owner, low, high),
        LATERAL (SELECT {columns} FROM {name} WHERE {axis.holds("s.owner", "s.low", "s.high")}
                 OFFSET 0) r WHERE r.{"seq" if axis.column else "since"} <= ?"""
    _, *bounds = map(list, zip(*stretches, strict=True))
    return Batch(name, columns.split(", "), session.query(sql, *bounds, upto))
