"""Who is in one space, with which role. Each function works in its session's space."""

import time
from typing import NamedTuple
from uuid import UUID

from bvfs_server.db import leases
from bvfs_server.db.connections import DbSession
from bvfs_server.db.writing import CHANGES_CHANNEL, head_of
from bvfs_server.services.accounts import credentials, devices, grants
from bvfs_server.services.accounts.callers import Role

_MEMBERS = """SELECT a.id, a.email, m.role, m.invited, m.inviter
    FROM membership m JOIN account a ON a.id = m.account"""


class Member(NamedTuple):
    id: UUID
    email: str
    role: str
    is_invited: bool = False  # They have yet to join. Only the first space knows this.
    inviter: str | None = None


def find(session: DbSession, email: str) -> Member | None:
    row = session.one(f"{_MEMBERS} WHERE a.email = ?", email)
    return Member(*row) if row else None


def every(session: DbSession) -> list[Member]:
    return [Member(*row) for row in session.query(f"{_MEMBERS} ORDER BY a.email")]


def owners(session: DbSession) -> list[Member]:
    """Those who have joined."""
    sql = f"{_MEMBERS} WHERE m.role = ? AND NOT m.invited ORDER BY a.email"
    return [Member(*row) for row in session.query(sql, Role.OWNER.value)]


def standing_of(session: DbSession, account: UUID) -> bytes:
    """A hash that changes with the password, and if the user is removed and added again."""
    sql = "SELECT password_hash, enrolment::text FROM membership WHERE account = ?"
    return credentials.hash_secret(str(session.one(sql, account)))


def put(session: DbSession, actor: str, account: UUID, role: Role) -> None:
    """Let someone in, or give them another role."""
    head_of(session, lock=True)
    old = session.one("SELECT role FROM membership WHERE account = ?", account)
    sql = """INSERT INTO membership (account, role) VALUES (?, ?)
        ON CONFLICT (account) DO UPDATE SET role = excluded.role"""
    session.query(sql, account, role.value)
    if old is None:  # One who comes back may have mounts from a role of the other kind.
        other_kind = f"{'NOT ' if role is Role.GUEST else ''}IN (SELECT device FROM guest_view)"
        revoke_devices(session, account, f"coalesce(copy_of, id) {other_kind}")
    elif (old[0] == Role.GUEST) != (role is Role.GUEST):
        revoke_devices(session, account)  # A guest's mount has another catalog.
        grants.revoke_links(session, actor, account)
    session.notify(CHANGES_CHANNEL)


def end(session: DbSession, actor: str, account: UUID) -> None:
    """Their links, grants and leases end too. Their files, authorship and devices stay."""
    head_of(session, lock=True)
    sql = """WITH ended AS (DELETE FROM membership WHERE account = ? RETURNING enrolment)
        INSERT INTO departure (enrolment) SELECT enrolment FROM ended ON CONFLICT DO NOTHING"""
    session.query(sql, account)
    theirs = "grantee = ? OR (creator = ? AND grantee IS NULL)"
    grants.revoke(session, actor, theirs, account, account)
    leases.end_of_user(session, account)
    session.notify(CHANGES_CHANNEL)  # A request of theirs that waits is refused at once.


def revoke_devices(session: DbSession, account: UUID, which: str = "TRUE") -> None:
    sql = f"UPDATE device SET revoked = ? WHERE account = ? AND revoked IS NULL AND {which}"
    session.query(sql, time.time_ns(), account)
    devices.forget_views(session)
