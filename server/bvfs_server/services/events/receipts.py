"""Events that NATS has acknowledged, and that a power cut may still take from it.

JetStream answers before it syncs. So a published row of the outbox waits here, with the place of
each of its messages, until NATS shows that it has them after it must have synced.
"""

import json
from typing import NamedTuple
from uuid import UUID

from bvfs_server.db.pool import Pool
from bvfs_server.db.session import DbSession

SYNCED_SECONDS = 300  # NATS syncs every two minutes by default.
_PAGE_ROWS = 100
_NOW = "extract(epoch FROM clock_timestamp())::bigint"  # One clock for all relays.
_PAGE = f"""SELECT id, time + ?1 <= {_NOW}, receipts FROM published
    WHERE id > ?2 AND (time + ?1 <= {_NOW} OR ?3 = 1) ORDER BY id LIMIT {_PAGE_ROWS}"""
_REQUEUE = """WITH lost AS (DELETE FROM published WHERE id = ANY(?) RETURNING *)
    INSERT INTO outbox (replay, first_seq, last_seq) SELECT replay, first_seq, last_seq FROM lost
    ON CONFLICT DO NOTHING"""


class Receipt(NamedTuple):
    place: int  # In the stream. After a loss, NATS gives it to another message.
    message_id: str


class Published(NamedTuple):
    id: UUID
    is_synced: bool
    receipts: list[Receipt]


def keep(session: DbSession, row: tuple[int, int, int], receipts: list[Receipt]) -> None:
    """`row` is the outbox's: replay, first seq and last seq."""
    sql = f"""INSERT INTO published (replay, first_seq, last_seq, time, receipts)
        VALUES (?, ?, ?, {_NOW}, ?)"""
    session.query(sql, *row, json.dumps(receipts))


def page(pool: Pool, tenant: UUID, after: UUID, *, unsynced_too: bool) -> list[Published]:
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
