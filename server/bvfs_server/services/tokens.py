"""Bearer tokens. Only their hashes are stored.

A token names its tenant, so that even looking it up happens under row-level security.
"""

import hashlib
import re
import secrets
import time
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.model.units import LARGEST
from bvfs_server.db.pool import Pool
from bvfs_server.db.session import Session
from bvfs_server.errors import Forbidden, Invalid, NotFound, Unauthenticated
from bvfs_server.services.callers import Caller, Role

_TOKEN = re.compile(r"bvfs_([0-9a-f]{32})_[0-9a-f]{64}")
_NAME_LENGTH = 100
_HOLDER = """SELECT a.id, a.email, m.role, tenant.status FROM token t
    JOIN membership m ON m.account = t.account JOIN account a ON a.id = t.account
    JOIN tenant ON tenant.id = t.tenant_id
    WHERE t.hash = ? AND t.revoked IS NULL AND (t.expires IS NULL OR t.expires > ?)"""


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


def issue(session: Session, account: UUID, name: str = "", lifetime: int | None = None) -> Issued:
    if not name.isprintable() or len(name) > _NAME_LENGTH:
        raise Invalid(f"A token's name is up to {_NAME_LENGTH} printable characters")
    tenant = session.query("SELECT current_tenant()")[0][0]
    issued, now = Issued(uuid4(), f"bvfs_{tenant.hex}_{secrets.token_hex(32)}"), time.time_ns()
    expires = None if lifetime is None else min(now + lifetime, LARGEST)
    add = "INSERT INTO token (id, account, hash, name, created, expires) VALUES (?, ?, ?, ?, ?, ?)"
    session.query(add, issued.id, account, _hash(issued.secret), name, now, expires)
    return issued


def authenticate(pool: Pool, secret: str) -> Caller:
    """Nothing is cached, so revoking takes effect on the next request."""
    if not (parts := _TOKEN.fullmatch(secret)):
        raise Unauthenticated
    tenant = UUID(parts[1])
    with pool.session(tenant) as session:
        row = session.one(_HOLDER, _hash(secret), time.time_ns())
    if row is None:
        raise Unauthenticated
    account, email, role, status = row
    if status != "active":
        raise Forbidden(f"The tenant is {status}")
    return Caller(tenant, account, email, Role(role))


def every(pool: Pool, tenant: UUID) -> list[Token]:
    sql = """SELECT t.id, a.email, t.name, t.created, t.expires, t.revoked
        FROM token t JOIN account a ON a.id = t.account ORDER BY t.created"""
    with pool.session(tenant) as session:
        return [Token(*row) for row in session.query(sql)]


def revoke(pool: Pool, tenant: UUID, token: UUID) -> None:
    sql = "UPDATE token SET revoked = coalesce(revoked, ?) WHERE id = ? RETURNING id"
    with pool.session(tenant) as session:
        if not session.one(sql, time.time_ns(), token):
            raise NotFound(f"token {token}", "List them with `bvfs-server token list`")


def _hash(secret: str) -> bytes:
    # 256 random bits need no slow hash.
    return hashlib.sha256(secret.encode()).digest()
