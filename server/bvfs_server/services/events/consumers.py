"""What follows each change, and how it reads the journal itself where there is no NATS.

An event that a consumer fails on has the same attempts, whether NATS or Postgres holds it.
"""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import head_of
from bvfs_server.services.events import meter, outbox, webhooks
from bvfs_server.services.server import Server

log = logging.getLogger(__name__)

ATTEMPTS = 5  # After so many failures of a consumer, an event is a dead letter.
_EVENTS_A_TURN = 100
_CLAIM = "SELECT seq FROM consumer WHERE name = ? FOR UPDATE SKIP LOCKED"
_RETRIES = f"""SELECT seq, attempts FROM failed_event
    WHERE consumer = ? AND attempts < {ATTEMPTS} AND due <= ?
    ORDER BY due LIMIT {_EVENTS_A_TURN}"""


class DeadLetter(NamedTuple):
    consumer: str
    tenant: str
    seq: int
    error: str | None


def failed(consumer: str, attempt: int, error: Exception) -> tuple[int, str]:
    """Log it. Returns how many pauses pass until the next attempt, and the error to keep."""
    log.warning("%s failed on an event, attempt %d: %r", consumer, attempt, error)
    return 2 ** (attempt - 1), ascii(error)[:1000]


class Consumer(NamedTuple):
    """Both return a seq up to which it needs no more events. Both are safe to repeat."""

    handle: Callable[[Server, UUID, int], int]
    rebuild: Callable[[Server, UUID], int]


CONSUMERS = {
    "meter": Consumer(meter.handle, meter.rebuild),
    "notifier": Consumer(webhooks.handle, webhooks.rebuild),
}


def rebuild(server: Server, tenant: UUID, names: list[str]) -> int:
    """Returns how many changes are left for the workers to go through again."""
    done = min(CONSUMERS[name].rebuild(server, tenant) for name in names)
    if server.settings.nats_url:
        return outbox.replay(server.pool, tenant, done)
    with server.pool.session(tenant) as session:
        session.query("UPDATE consumer SET seq = least(seq, ?) WHERE name = ANY(?)", done, names)
        session.query("DELETE FROM failed_event WHERE consumer = ANY(?)", names)
        return head_of(session).seq - done


def follow_journal(server: Server, tenant: UUID, name: str) -> bool:
    """Take one turn, unless another process is at it. Returns whether more is waiting."""
    with server.pool.session(tenant) as session:
        session.query("INSERT INTO consumer (name, seq) VALUES (?, 0) ON CONFLICT DO NOTHING", name)
        if not (claimed := session.one(_CLAIM, name)):
            return False
        for seq, attempts in session.query(_RETRIES, name, time.time_ns()):
            session.query("DELETE FROM failed_event WHERE consumer = ? AND seq = ?", name, seq)
            _attempt(server, tenant, session, name, seq, attempts)
        (done,), head = claimed, head_of(session).seq
        for _ in range(_EVENTS_A_TURN):
            if done < head:
                seq = Rows(session).change(done + 1).seq  # The end of a forgotten range.
                done = max(seq, _attempt(server, tenant, session, name, seq, 0))
        session.query("UPDATE consumer SET seq = ?1 WHERE name = ?2 AND seq < ?1", done, name)
    return bool(done < head)


def dead_letters(pool: Pool, tenant: UUID, *, retry: bool) -> list[DeadLetter]:
    dead = f"attempts >= {ATTEMPTS}"
    with pool.session(tenant) as session:
        found = session.query(
            f"SELECT consumer, seq, error FROM failed_event WHERE {dead} ORDER BY seq"
        )
        if retry:
            session.query(f"UPDATE failed_event SET attempts = 0, due = 0 WHERE {dead}")
    return [DeadLetter(name, str(tenant), seq, error) for name, seq, error in found]


def _attempt(
    server: Server, tenant: UUID, session: DbSession, name: str, seq: int, failures: int
) -> int:
    try:
        return CONSUMERS[name].handle(server, tenant, seq)
    except Exception as error:
        pauses, why = failed(name, failures + 1, error)
        due = time.time_ns() + server.settings.retry_pause * pauses
        add = """INSERT INTO failed_event (consumer, seq, attempts, due, error)
            VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING"""
        session.query(add, name, seq, failures + 1, due, why)
        return 0
