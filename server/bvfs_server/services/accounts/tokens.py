"""Bearer tokens. Each is of one organisation, and reaches its user's spaces there."""

import time
from collections.abc import Sequence
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.model.units import LARGEST
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import FirstSpaceOnly, Invalid, NotFound, NotInSpace, Unauthenticated
from bvfs_server.services.accounts import audit, credentials, grants, rates
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.accounts.grants import IN_FORCE
from bvfs_server.services.server import Server

_KIND = "bvfs"
_NAME_LENGTH = 100
_HOLDER = f"""SELECT account, tenant_id, all_spaces, enter_space(?) FROM token
    WHERE hash = ? AND {IN_FORCE}"""


class Issued(NamedTuple):
    id: UUID
    secret: str


class Token(NamedTuple):
    id: UUID
    email: str
    name: str
    created: int
    expires: int | None
    revoked: int | None


def issue(session: DbSession, account: UUID, name: str = "", lifetime: int | None = None) -> Issued:
    if not name.isprintable() or len(name) > _NAME_LENGTH:
        raise Invalid(f"A token's name is up to {_NAME_LENGTH} printable characters")
    tenant = session.query("SELECT current_tenant()")[0][0]
    issued, now = Issued(uuid4(), credentials.new_secret(_KIND, tenant)), time.time_ns()
    expires = None if lifetime is None else min(now + lifetime, LARGEST)
    add = """INSERT INTO token (id, account, hash, name, created, expires, all_spaces)
        VALUES (?, ?, ?, ?, ?, ?, TRUE)"""
    token_hash = credentials.hash_secret(issued.secret)
    session.query(add, issued.id, account, token_hash, name, now, expires)
    ((email,),) = session.query("SELECT email FROM account WHERE id = ?", account)
    audit.record(session, audit.OPERATOR, "token.create", f"{issued.id}, for {email}")
    return issued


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
    account, home, all_spaces, entered = row
    if space is not None and entered != home and not all_spaces:
        raise FirstSpaceOnly
    if space is not None and entered is None:
        raise NotInSpace(space)
    caller = grants.caller_of(session, account)
    return caller._replace(first_space_only=not all_spaces, token=token_hash)


def lapsed(pool: Pool, callers: Sequence[Caller]) -> set[bytes]:
    """The tokens of these callers, of one organisation, that are no longer in force."""
    if not (hashes := {caller.token for caller in callers if caller.token}):
        return set()
    sql = f"SELECT hash FROM token WHERE hash = ANY(?) AND {IN_FORCE}"
    found = pool.query(callers[0].organisation, sql, list(hashes), time.time_ns())
    return hashes - {each for (each,) in found}


def every(pool: Pool, tenant: UUID) -> list[Token]:
    sql = """SELECT t.id, a.email, t.name, t.created, t.expires, t.revoked
        FROM token t JOIN account a ON a.id = t.account ORDER BY t.created"""
    return [Token(*row) for row in pool.query(tenant, sql)]


def revoke(pool: Pool, tenant: UUID, token: UUID) -> None:
    sql = "UPDATE token SET revoked = coalesce(revoked, ?) WHERE id = ? RETURNING id"
    with pool.session(tenant) as session:
        if not session.one(sql, time.time_ns(), token):
            raise NotFound(f"token {token}", "List them with `bvfs-server token list`")
        audit.record(session, audit.OPERATOR, "token.revoke", str(token))
