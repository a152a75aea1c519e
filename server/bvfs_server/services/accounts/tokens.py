"""Bearer tokens. Each is of one organisation, and reaches its user's spaces there."""

import time
from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.model.text import is_printable
from bvfs.model.units import LARGEST, MINUTE
from bvfs_server.db import organisations
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import FirstSpaceOnly, Invalid, NotFound, NotInSpace, Unauthenticated
from bvfs_server.services.accounts import audit, credentials, grants, memberships, rates
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.accounts.grants import IN_FORCE
from bvfs_server.services.server import Server

_KIND = "bvfs"
_NAME_LENGTH = 100
_HOLDER = f"""SELECT account, tenant_id, all_spaces, used, enter_space(?) FROM token
    WHERE hash = ? AND {IN_FORCE}"""
_TOKENS = """SELECT t.id, a.email, t.name, t.created, t.expires, t.revoked, t.used, t.hash
    FROM token t JOIN account a ON a.id = t.account"""
_USE_NOTED_EVERY = 10 * MINUTE


class Issued(NamedTuple):
    id: UUID
    secret: str
    expires: int | None


class Token(NamedTuple):
    id: UUID
    email: str
    name: str
    created: int
    expires: int | None
    revoked: int | None
    used: int | None
    hash: bytes


class TokenBounds(NamedTuple):
    expires: int | None
    all_spaces: bool


UNBOUNDED = TokenBounds(None, True)


def issue(
    session: DbSession,
    account: UUID,
    name: str = "",
    lifetime: int | None = None,
    by: Caller | None = None,
) -> Issued:
    """With no `by`, the operator makes it."""
    if not is_printable(name) or len(name) > _NAME_LENGTH:
        raise Invalid(f"A token's name is up to {_NAME_LENGTH} printable characters")
    sql = """SELECT tenant_id, email, invited FROM membership m JOIN account a ON a.id = m.account
        WHERE account = ?"""
    [(tenant, email, is_invited)] = session.query(sql, account)
    if is_invited:  # Their inviter's link would open an account that is in use.
        raise Invalid(
            f"{email} has not joined yet", hint="Give them a link: `bvfs-server user reset`"
        )
    now, (expires, all_spaces) = time.time_ns(), bounds_of(session, by) if by else UNBOUNDED
    if lifetime is not None:
        expires = min(now + lifetime, expires or LARGEST)
    issued = Issued(uuid4(), credentials.new_secret(_KIND, tenant), expires)
    add = """INSERT INTO token (id, account, hash, name, created, expires, all_spaces)
        VALUES (?, ?, ?, ?, ?, ?, ? = 1)"""
    token_hash = credentials.hash_secret(issued.secret)
    session.query(add, issued.id, account, token_hash, name, now, expires, all_spaces)
    audit.record(session, audit.actor_of(by), "token.create", f"{issued.id}, for {email}")
    return issued


def bounds_of(session: DbSession, caller: Caller) -> TokenBounds:
    """Those of the token that the caller came with, if any.

    It raises if that token or session has ended while the request waited, as by a reset.
    """
    if caller.standing and caller.standing != memberships.standing_of(session, caller.account):
        raise Unauthenticated("The session has ended")
    if not caller.token:
        return UNBOUNDED
    sql = f"SELECT expires, all_spaces FROM token WHERE hash = ? AND {IN_FORCE}"
    if row := session.one(sql, caller.token, time.time_ns()):
        return TokenBounds(*row)
    raise Unauthenticated


def authenticate(pool: Pool, secret: str, space: str | None = None) -> Caller:
    """In this space, or else the first. Nothing is cached, so revoking takes effect at once."""
    if not (tenant := credentials.tenant_of(_KIND, secret)):
        raise Unauthenticated
    with pool.session(tenant) as session:
        return holder(session, credentials.hash_secret(secret), space)


def admit(server: Server, secret: str, space: str | None = None) -> Caller:
    """Authenticate a request, and count it against the user's rate limit."""
    caller = authenticate(server.pool, secret, space)
    rates.count_request(server, caller)
    return caller


def holder(session: DbSession, token_hash: bytes, space: str | None) -> Caller:
    """The session is in the token's organisation, and goes on in the space."""
    if not (row := session.one(_HOLDER, space, token_hash, time.time_ns())):
        raise Unauthenticated
    account, home, all_spaces, used, entered = row
    if space is not None and entered != home and not all_spaces:
        raise FirstSpaceOnly
    if space is not None and entered is None:
        raise NotInSpace(space)
    caller = grants.caller_of(session, account)
    if (used or 0) < (now := time.time_ns()) - _USE_NOTED_EVERY:
        with organisations.within(session, home):
            session.query("UPDATE token SET used = ? WHERE hash = ?", now, token_hash)
    return caller._replace(first_space_only=not all_spaces, token=token_hash)


def lapsed(pool: Pool, callers: Sequence[Caller]) -> set[bytes]:
    """The tokens of these callers, of one organisation, that are no longer in force."""
    if not (hashes := {caller.token for caller in callers if caller.token}):
        return set()
    sql = f"SELECT hash FROM token WHERE hash = ANY(?) AND {IN_FORCE}"
    found = pool.query(callers[0].organisation, sql, list(hashes), time.time_ns())
    return hashes - {each for (each,) in found}


def every(pool: Pool, tenant: UUID) -> list[Token]:
    return [Token(*row) for row in pool.query(tenant, f"{_TOKENS} ORDER BY t.created")]


def in_force(pool: Pool, tenant: UUID, account: UUID) -> list[Token]:
    sql = f"{_TOKENS} WHERE account = ? AND {IN_FORCE} ORDER BY t.created"
    return [Token(*row) for row in pool.query(tenant, sql, account, time.time_ns())]


def revoke(pool: Pool, tenant: UUID, token: UUID) -> None:
    """As the operator."""
    with pool.session(tenant) as session:
        end(session, audit.OPERATOR, token)


def end(session: DbSession, actor: str, token: UUID) -> str:
    """Gives its name."""
    sql = """UPDATE token t SET revoked = coalesce(revoked, ?) FROM account a
        WHERE t.id = ? AND a.id = t.account RETURNING email, name"""
    if not (row := session.one(sql, time.time_ns(), token)):
        raise NotFound(f"token {token}", hint="List them with `bvfs-server token list`")
    audit.record(session, actor, "token.revoke", f"{token}, of {row[0]}")
    return str(row[1])


def revoke_all(session: DbSession, account: UUID) -> None:
    sql = "UPDATE token SET revoked = ? WHERE account = ? AND revoked IS NULL"
    session.query(sql, time.time_ns(), account)
