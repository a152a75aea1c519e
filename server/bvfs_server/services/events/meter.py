"""The usage meter: each author's changes, day by day. It is made from the journal."""

from datetime import date, timedelta
from typing import NamedTuple
from uuid import UUID

from bvfs.model.units import DAY
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import head_of
from bvfs_server.services.server import Server

_LOCK = """INSERT INTO metered (epoch, seq) VALUES (0, 0) ON CONFLICT ON CONSTRAINT metered_pkey
    DO UPDATE SET seq = metered.seq RETURNING epoch, seq"""
_ADD = f"""INSERT INTO usage (day, author, changes, versions, bytes)
    SELECT c.time / {DAY}, c.author, count(DISTINCT c.seq), count(v.seq), coalesce(sum(v.size), 0)
    FROM change c LEFT JOIN version v ON v.seq = c.seq AND v.seq > ?1
    WHERE c.seq > ?1 AND c.seq <= ?2 GROUP BY 1, 2
    ON CONFLICT (day, author) DO UPDATE SET changes = usage.changes + excluded.changes,
        versions = usage.versions + excluded.versions, bytes = usage.bytes + excluded.bytes"""
_SETTLED = "(SELECT coalesce(max(seq), 0) FROM settled_usage)"
_TOTALS = "day, author, changes, versions, bytes"
_SETTLE = f"""INSERT INTO settled_usage ({_TOTALS}, seq) SELECT {_TOTALS}, ? FROM usage
    WHERE day >= (SELECT min(time) / {DAY} FROM change WHERE seq > {_SETTLED})
    ON CONFLICT (tenant_id, day, author) DO UPDATE SET changes = excluded.changes,
        versions = excluded.versions, bytes = excluded.bytes, seq = excluded.seq"""


class Usage(NamedTuple):
    day: str
    author: str
    changes: int
    versions: int
    bytes: int  # The sizes of those versions, before dedup.


def handle(server: Server, tenant: UUID, _seq: int) -> int:
    """It counts all that is new, so an event may come late, twice or never."""
    with server.pool.session(tenant) as session:
        return _catch_up(session)


def rebuild(server: Server, tenant: UUID) -> int:
    with server.pool.session(tenant) as session:
        session.query("UPDATE metered SET epoch = 0")
        return _catch_up(session)


def settle(session: DbSession) -> None:
    """Keep the totals so far for a rebuild, since the journal is about to lose changes."""
    session.defer(_SETTLE, _catch_up(session))


def days(pool: Pool, tenant: UUID) -> list[Usage]:
    sql = "SELECT day, author, changes, versions, bytes FROM usage ORDER BY day, author"
    found = pool.query(tenant, sql)
    return [Usage(str(date(1970, 1, 1) + timedelta(day)), *rest) for day, *rest in found]


def authors(pool: Pool, tenant: UUID) -> list[str]:
    """All who have changed something, even if that is not counted yet."""
    sql = """SELECT author FROM usage UNION SELECT author FROM change
        WHERE seq > (SELECT coalesce(max(seq), 0) FROM metered) ORDER BY 1"""
    return [author for (author,) in pool.query(tenant, sql) if author]


def _catch_up(session: DbSession) -> int:
    [(epoch, counted)] = session.query(_LOCK)
    head = head_of(session)
    if epoch != head.epoch:  # What was counted is of another history.
        session.query("DELETE FROM usage")
        session.query(f"INSERT INTO usage ({_TOTALS}) SELECT {_TOTALS} FROM settled_usage")
        [(counted,)] = session.query(f"SELECT {_SETTLED}")
    session.defer(_ADD, counted, head.seq)
    session.defer("UPDATE metered SET epoch = ?, seq = ?", head.epoch, head.seq)
    return head.seq
