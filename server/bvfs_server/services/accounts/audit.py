"""The audit log: who did what. An entry commits with the act that it tells of."""

import time
from typing import NamedTuple
from uuid import UUID

from bvfs.model.units import LARGEST
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import Misuse
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.pages import DEFAULT_ITEMS, ListPage, page_of, page_start

OPERATOR = "operator"  # Whoever runs `bvfs-server`.
_AFTER_ALL = LARGEST.to_bytes(8) + bytes(16)


class AuditRecord(NamedTuple):
    time: int
    actor: str
    action: str
    detail: str


def actor_of(by: Caller | None) -> str:
    return by.email if by else OPERATOR


def record(session: DbSession, actor: str, action: str, detail: str = "") -> None:
    add = "INSERT INTO audit (time, actor, action, detail) VALUES (?, ?, ?, ?)"
    session.query(add, time.time_ns(), actor, action, detail)


def recipients(pool: Pool, caller: Caller, found: list[AuditRecord]) -> dict[str, str | None]:
    """By its id, whom each share that these entries revoke was for. A link was for nobody.

    The entry that added a share tells, since the share's own row goes.
    """
    sql = """SELECT left(detail, 36), nullif(split_part(detail, ' ', 2), 'a') FROM audit
        WHERE action = 'share.add' AND left(detail, 36) = ANY(?)"""
    ids = [each.detail for each in found if each.action == "share.revoke"]
    return dict(pool.query(caller.tenant, sql, ids)) if ids else {}


def entries(
    pool: Pool,
    caller: Caller,
    cursor: str = "",
    limit: int = DEFAULT_ITEMS,
    since: int = 0,
    actor: str = "",
    action: str = "",
) -> ListPage[AuditRecord]:
    """Newest first. The action `share` also stands for `share.add` and the like."""
    caller.require(Role.ADMIN)
    last = page_start(cursor, limit) or _AFTER_ALL
    if len(last) != len(_AFTER_ALL):
        raise Misuse("The cursor is not one of the audit log's")
    sql = """SELECT id, time, actor, action, detail FROM audit
        WHERE (time, id) < (?1, ?2) AND time >= ?3 AND ?4 IN ('', actor)
        AND ?5 IN ('', action, split_part(action, '.', 1)) ORDER BY time DESC, id DESC LIMIT ?6"""
    before = int.from_bytes(last[:8], signed=True), UUID(bytes=last[8:])
    found = pool.query(caller.tenant, sql, *before, since, actor, action, limit + 1)
    return page_of(
        [(row[1].to_bytes(8) + row[0].bytes, AuditRecord(*row[1:])) for row in found], limit
    )
