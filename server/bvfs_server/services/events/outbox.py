"""The outbox: changes that are committed, and yet to be published."""

import time
from collections.abc import Callable
from typing import NamedTuple
from uuid import UUID

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.operations import decode
from bvfs.model.records import Change
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import CHANGES_CHANNEL, head_of
from bvfs_server.services.events import receipts

_SPAN = 2000
_CLAIM = """SELECT replay, first_seq, last_seq FROM outbox ORDER BY replay, first_seq
    LIMIT 1 FOR UPDATE SKIP LOCKED"""


class NodeChanged(NamedTuple):
    tenant: str
    seq: int
    node: str
    operation: str
    author: str
    time: int
    replay: int  # 0 the first time.


def drain_one(
    pool: Pool, tenant: UUID, publish: Callable[[list[NodeChanged]], list[receipts.Receipt] | None]
) -> bool:
    """Publish the oldest row that nobody else has, if any. It goes only once `publish` returns."""
    with pool.session(tenant) as session:
        if not (claimed := session.one(_CLAIM)):
            return False
        replay, first, last = claimed
        changes = past.changes_between(Rows(session), first - 1, last)
        if given := publish([event_of(tenant, change, replay) for change in changes]):
            receipts.keep(session, (replay, first, last), given)
        session.query("DELETE FROM outbox WHERE replay = ? AND first_seq = ?", replay, first)
    return True


def event_of(tenant: UUID, change: Change, replay: int) -> NodeChanged:
    kind = type(decode(change.operation)).__name__
    node = str(UUID(bytes=change.node))
    return NodeChanged(str(tenant), change.seq, node, kind, change.author, change.time, replay)


def replay(pool: Pool, tenant: UUID, after: int) -> int:
    """Queue the changes after a seq again, and count them."""
    sql = f"""INSERT INTO outbox (replay, first_seq, last_seq)
        SELECT ?1, n, least(n + {_SPAN - 1}, ?3) FROM generate_series(?2 + 1, ?3, {_SPAN}) n"""
    with pool.session(tenant) as session:
        head = head_of(session).seq
        session.query(sql, time.time_ns(), min(after, head), head)
        session.notify(CHANGES_CHANNEL)
    return max(head - after, 0)


def discard(pool: Pool, tenant: UUID) -> None:
    """With nowhere to publish, the outbox would only grow. `replay` can fill it again."""
    pool.query(tenant, "DELETE FROM outbox; DELETE FROM published")
