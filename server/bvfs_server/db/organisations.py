"""Transactions that span the spaces of one organisation. Each sees one space at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from uuid import UUID

from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool

_LOCK = 20
_ENTER = "SELECT set_config('bvfs.tenant', ?, true)"


@contextmanager
def managing(pool: Pool, organisation: UUID) -> Iterator[DbSession]:
    """A transaction in the first space. An organisation has one of these at a time.

    So no space or member appears meanwhile, and it may lock several spaces' heads in any order.
    """
    with pool.session(organisation) as session:
        turn = _LOCK, organisation.int % 2**31
        session.query("SELECT pg_advisory_xact_lock(?::int, ?::int)", *turn)
        yield session


@contextmanager
def within(session: DbSession, space: UUID) -> Iterator[None]:
    """After an error the transaction is still in that space, and must end."""
    [(before,)] = session.query("SELECT current_tenant()::text")
    session.query(_ENTER, str(space))
    yield
    session.query(_ENTER, before)


def organisation_of(session: DbSession) -> UUID:
    found: UUID = session.query("SELECT organisation FROM tenant WHERE id = current_tenant()")[0][0]
    return found


def spaces_of(session: DbSession) -> list[UUID]:
    """From the first space, which comes last, so that it is locked for the shortest time."""
    sql = "SELECT id FROM tenant WHERE organisation = current_tenant() ORDER BY id = organisation"
    return [space for (space,) in session.query(sql)]


def follow(session: DbSession) -> None:
    """Give the session's space its organisation's plan, status and quota."""
    with within(session, organisation_of(session)):
        [(quota,)] = session.query("SELECT quota_bytes FROM head")
    session.query("UPDATE head SET quota_bytes = ?", quota)
    session.query(
        """UPDATE tenant t SET plan = o.plan, status = o.status FROM tenant o
        WHERE t.id = current_tenant() AND o.id = t.organisation"""
    )


def count_as_used(session: DbSession, size: int) -> None:
    """For bytes that are in the store already. The head may then say so, even beyond the quota."""
    session.query("UPDATE tenant SET used_bytes = ? WHERE id = current_tenant()", size)
