"""The outbox: changes that are committed, and yet to be published.

JetStream answers before it syncs, so a power cut may still take an event from it. A published row
therefore waits, with the place of each of its messages, until NATS shows that it has them after it
must have synced.
"""

import json
import time
from collections.abc import Callable
from typing import NamedTuple
from uuid import UUID

from bvfs.catalog import past
from bvfs.catalog.rows import Rows
from bvfs.model.operations import decode
from bvfs.model.records import Change
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import CHANGES_CHANNEL, head_of

_SPAN = 2000
_CLAIMED_ROWS = 100
_CLAIM = f"""SELECT replay, first_seq, last_seq FROM outbox ORDER BY replay, first_seq
    LIMIT {_CLAIMED_ROWS} FOR UPDATE SKIP LOCKED"""
SYNCED_SECONDS = 300  # NATS syncs every two minutes by default.
_PAGE_ROWS = 100
_NOW = "extract(epoch FROM clock_timestamp())::bigint"  # One clock for all relays.
_PAGE = f"""SELECT id, time + ?1 <= {_NOW}, receipts FROM published
    WHERE id > ?2 AND (time + ?1 <= {_NOW} OR ?3 = 1) ORDER BY id LIMIT {_PAGE_ROWS}"""
_REQUEUE = """WITH lost AS (DELETE FROM published WHERE id = ANY(?) RETURNING *)
    INSERT INTO outbox (replay, first_seq, last_seq) SELECT replay, first_seq, last_seq FROM lost
    ON CONFLICT DO NOTHING"""


class NodeChanged(NamedTuple):
    tenant: str
    seq: int
    node: str
    operation: str
    author: str
    time: int
    replay: int  # 0 the first time.


class Receipt(NamedTuple):
    place: int  # In the stream. After a loss, NATS gives it to another message.
    message_id: str


class Published(NamedTuple):
    id: UUID
    is_synced: bool
    receipts: list[Receipt]


def drain_one(
    pool: Pool, tenant: UUID, publish: Callable[[list[NodeChanged]], list[Receipt] | None]
) -> bool:
    """Publish the oldest rows that nobody else has, and tell whether more may be waiting.

    They go only once `publish` returns.
    """
    with pool.session(tenant) as session:
        if not (claimed := session.query(_CLAIM)):
            return False
        (replay, first, last), taken = claimed[0], 1
        for row in claimed[1:]:
            if row[:2] != (replay, last + 1) or row[2] - first >= _SPAN:
                break
            last, taken = row[2], taken + 1
        changes = past.changes_between(Rows(session), first - 1, last)
        if given := publish([event_of(tenant, change, replay) for change in changes]):
            _keep_receipts(session, (replay, first, last), given)
        drop = "DELETE FROM outbox WHERE replay = ? AND first_seq = ANY(?)"
        session.defer(drop, replay, [row[1] for row in claimed[:taken]])
    return taken < len(claimed) or taken == _CLAIMED_ROWS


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
    with pool.session(tenant) as session:
        session.defer("DELETE FROM outbox")
        session.defer("DELETE FROM published")


def _keep_receipts(session: DbSession, row: tuple[int, int, int], receipts: list[Receipt]) -> None:
    """`row` is the outbox's: replay, first seq and last seq."""
    sql = f"""INSERT INTO published (replay, first_seq, last_seq, time, receipts)
        VALUES (?, ?, ?, {_NOW}, ?)"""
    session.defer(sql, *row, json.dumps(receipts))


def published(pool: Pool, tenant: UUID, after: UUID, *, unsynced_too: bool) -> list[Published]:
    rows = pool.query(tenant, _PAGE, SYNCED_SECONDS, after, unsynced_too)
    return [
        Published(key, is_synced, [Receipt(*each) for each in json.loads(receipts)])
        for key, is_synced, receipts in rows
    ]


def settle(pool: Pool, tenant: UUID, *, safe: list[UUID], lost: list[UUID]) -> None:
    """Forget the safe rows, and put the lost ones back into the outbox."""
    with pool.session(tenant) as session:
        session.query(_REQUEUE, lost)
        session.query("DELETE FROM published WHERE id = ANY(?)", safe)
