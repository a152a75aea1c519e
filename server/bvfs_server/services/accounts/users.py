"""Accounts, their passwords, and their memberships of tenants."""

import errno
import re
import time
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import head_of
from bvfs_server.errors import Invalid, NotFound, Unauthenticated
from bvfs_server.services.accounts import audit, credentials, devices, grants, tokens
from bvfs_server.services.accounts.callers import Role

PASSWORD_LENGTHS = range(8, credentials.LONGEST_PASSWORD + 1)
_EMAIL = re.compile(r"[^\s@]{1,64}@[^\s@]{1,189}")
_MEMBERS = "SELECT a.id, a.email, m.role FROM membership m JOIN account a ON a.id = m.account"


class Member(NamedTuple):
    id: UUID
    email: str
    role: str


def normal_email(text: str) -> str:
    email = text.strip().lower()
    if not (email.isprintable() and _EMAIL.fullmatch(email)):
        raise Invalid(f"'{shown(text[:300])}' is not an email address")
    return email


def enrol(session: DbSession, email: str, role: Role) -> Member:
    """Make a member of the session's tenant, with an account if there is none."""
    email = normal_email(email)
    add = "INSERT INTO account (id, email, created) VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
    session.query(add, uuid4(), email, time.time_ns())
    join = """INSERT INTO membership (account, role, void_password)
        SELECT id, ?, CASE WHEN current_tenant() = ANY(joined) THEN password_hash END
        FROM account WHERE email = ? ON CONFLICT DO NOTHING RETURNING account"""
    if joined := session.one(join, role.value, email):
        note = "UPDATE account SET joined = array_append(array_remove(joined, t), t) "
        session.query(f"{note} FROM current_tenant() t WHERE id = ?", joined[0])
        audit.record(session, audit.OPERATOR, "user.add", f"{email}, as {role}")
        return Member(joined[0], email, role)
    next_step = "See `bvfs-server token create` and `bvfs-server user role`"
    raise BvfsError(errno.EEXIST, f"{email} is already in the tenant", next_step)


def add(pool: Pool, tenant: UUID, email: str, role: Role) -> tuple[Member, str]:
    """The new member, and their first token."""
    with pool.session(tenant) as session:
        user = enrol(session, email, role)
        return user, tokens.issue(session, user.id).secret


def member(session: DbSession, email: str) -> Member:
    if row := session.one(f"{_MEMBERS} WHERE a.email = ?", normal_email(email)):
        return Member(*row)
    raise NotFound(
        f"user {shown(email)} in the tenant", "The operator adds one with `bvfs-server user add`"
    )


def members(pool: Pool, tenant: UUID) -> list[Member]:
    return [Member(*row) for row in pool.query(tenant, f"{_MEMBERS} ORDER BY a.email")]


def set_role(pool: Pool, tenant: UUID, email: str, role: Role) -> None:
    with pool.session(tenant) as session:
        head_of(session, lock=True)
        user = member(session, email)
        session.query("UPDATE membership SET role = ? WHERE account = ?", role.value, user.id)
        _require_an_owner(session)
        audit.record(session, audit.OPERATOR, "user.role", f"{user.email}, to {role}")
        if (user.role == Role.GUEST) != (role is Role.GUEST):
            _revoke(session, "device", user.id)  # A guest's mount has another catalog.
            grants.revoke(session, audit.OPERATOR, "creator = ? AND grantee IS NULL", user.id)


def remove(pool: Pool, tenant: UUID, email: str) -> None:
    """Revoke a member's tokens, devices, links and grants. Their files and authorship stay.

    Their password goes with their last membership.
    """
    is_last = tenants_of(pool, email) == [tenant]
    with pool.session(tenant) as session:
        head_of(session, lock=True)
        account, email, _ = member(session, email)
        session.query("DELETE FROM membership WHERE account = ?", account)
        _require_an_owner(session)
        audit.record(session, audit.OPERATOR, "user.remove", email)
        if is_last:
            session.query("UPDATE account SET password_hash = NULL WHERE id = ?", account)
        _revoke(session, "token", account)
        _revoke(session, "device", account)
        theirs = "grantee = ? OR (creator = ? AND grantee IS NULL)"
        grants.revoke(session, audit.OPERATOR, theirs, account, account)


def _revoke(session: DbSession, table: str, account: UUID) -> None:
    revoke = f"UPDATE {table} SET revoked = ? WHERE account = ? AND revoked IS NULL"
    session.query(revoke, time.time_ns(), account)
    devices.forget_views(session)


def _require_an_owner(session: DbSession) -> None:
    if not session.one("SELECT 1 FROM membership WHERE role = ?", Role.OWNER.value):
        raise Invalid("The tenant would have no owner", "Make someone else an owner first")


def set_password(pool: Pool, email: str, password: str) -> None:
    if len(password) not in PASSWORD_LENGTHS:
        shortest, longest = PASSWORD_LENGTHS[0], PASSWORD_LENGTHS[-1]
        raise Invalid(f"A password has {shortest} to {longest} characters")
    hashed = credentials.hash_password(password)
    change = "UPDATE account SET password_hash = ? WHERE email = ? RETURNING id"
    if not pool.query(None, change, hashed, normal_email(email)):
        raise NotFound(f"user {shown(email)}", "Add them with `bvfs-server user add`")
    for tenant in tenants_of(pool, email):
        with pool.session(tenant) as session:
            audit.record(session, audit.OPERATOR, "user.password", normal_email(email))


def password_opens(pool: Pool, tenant: UUID, account: UUID) -> bool:
    """Not if they already had it when they were added back to the tenant."""
    sql = f"{_MEMBERS} WHERE a.id = ? AND a.password_hash IS DISTINCT FROM m.void_password"
    return bool(pool.query(tenant, sql, account))


def joined_by(pool: Pool, email: str) -> list[UUID]:
    """Former tenants too. Each has the account, with its password, in its backup."""
    sql = "SELECT t.id FROM account a JOIN tenant t ON t.id = ANY(a.joined) WHERE a.email = ?"
    return [tenant for (tenant,) in pool.query(None, sql, normal_email(email))]


def tenants_of(pool: Pool, email: str) -> list[UUID]:
    email, sql = normal_email(email), f"{_MEMBERS} WHERE a.email = ?"
    return [tenant for tenant in joined_by(pool, email) if pool.query(tenant, sql, email)]


def check_password(pool: Pool, email: str, password: str) -> UUID:
    """The account that these belong to. An unknown address takes as long as a wrong password."""
    with pool.session(None) as session:
        find = "SELECT id, password_hash FROM account WHERE email = ? AND password_hash IS NOT NULL"
        row = session.one(find, normal_email(email))
    if not credentials.password_matches(row[1] if row else None, password) or row is None:
        raise Unauthenticated("The address or the password is wrong")
    account: UUID = row[0]
    return account
