"""Signing in from a browser.

A session only says who signed in. What they may do is read from Postgres at each request, and so
is what the session was sealed with, which makes a forged or a stale one worthless.
"""

import hmac
from contextlib import suppress
from uuid import UUID

from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import DbSession
from bvfs_server.errors import Invalid, NotInSpace, Unauthenticated
from bvfs_server.services.accounts import (
    audit,
    credentials,
    grants,
    memberships,
    rates,
    tenants,
    tokens,
    users,
)
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import Server

LIFETIME_SECONDS = 12 * 3600
_KIND = "session"
_NO_TOKEN = bytes(32)


class SeveralOrganisations(Invalid):
    """Only someone who gave the right password learns their names."""

    def __init__(self, names: list[str]) -> None:
        super().__init__("This address and password open several organisations", "Choose one")
        self.names = names


def sign_in(server: Server, email: str, password: str, address: str, tenant: str = "") -> str:
    """The secret of a new session. A password that opens several tenants needs one named."""
    email = users.normal_email(email)
    with rates.guessing(server, email, address):
        homes = users.organisations_of(server.pool, email)
        if tenant:
            named = tenants.find(server.pool, tenant)
            homes = [home for home in homes if named and home == named.id]
        try:
            opened = users.check_password(server.pool, homes, email, password)
        except Unauthenticated:
            # Anyone can invite an address, and must not learn by that where its holder is.
            origin = f"from {address}" if len(homes) == 1 else ""
            for home in homes:
                with server.pool.session(home) as session:
                    audit.record(session, email, "sign-in.refused", origin)
            raise
    if len(opened) > 1:
        sql = "SELECT name FROM tenant WHERE id = ANY(?) ORDER BY name"
        raise SeveralOrganisations([name for (name,) in server.pool.query(None, sql, list(opened))])
    home, (account, checked) = opened.popitem()
    with server.pool.session(home) as session:
        secret = begin(server, session, account, address)
        if users.password_of(session, account) != checked:  # It was sealed with a newer password.
            raise Unauthenticated(users.WRONG_PASSWORD)
    return secret


def sign_in_with_token(server: Server, token: str, address: str) -> str:
    """The session ends with the token."""
    caller = tokens.admit(server, token)
    with server.pool.session(caller.tenant) as session:
        return begin(server, session, caller.account, address, caller.token)


def authenticate(
    server: Server, secret: str, space: str | None = None, counted_as: str = "requests"
) -> Caller:
    tenant = credentials.tenant_of(_KIND, secret)
    kept = server.ephemera.get(_key(secret)) if tenant else None
    if kept and len(kept) == 80:
        account, token_hash, seal = UUID(bytes=kept[:16]), kept[16:48], kept[48:]
        with server.pool.session(tenant) as session:
            standing = memberships.standing_of(session, account)
            if hmac.compare_digest(seal, _seal(server, standing, secret, kept[:48])):
                caller = _caller(session, account, token_hash, standing, space)
                rates.count_request(server, caller, counted_as)
                return caller
    raise Unauthenticated("The session has ended")


def _caller(
    session: DbSession, account: UUID, token_hash: bytes, standing: bytes, space: str | None
) -> Caller:
    if token_hash != _NO_TOKEN:
        return tokens.holder(session, token_hash, space)
    if space is not None and not session.query("SELECT enter_space(?)", space)[0][0]:
        raise NotInSpace(space)
    return grants.caller_of(session, account)._replace(standing=standing)


def keep_one(server: Server, old: str, new: str) -> str:
    """Ends one of a browser's two sessions. If they are alike the old stays, for its open forms."""
    with suppress(BvfsError):
        if authenticate(server, old) == authenticate(server, new):
            old, new = new, old
    sign_out(server, old)
    return new


def sign_out(server: Server, secret: str) -> None:
    if credentials.tenant_of(_KIND, secret):
        server.ephemera.delete(_key(secret))


def begin(
    server: Server, session: DbSession, account: UUID, address: str, token_hash: bytes = _NO_TOKEN
) -> str:
    """The secret of a new session, for someone who has proved who they are."""
    caller, holder = grants.caller_of(session, account), account.bytes + token_hash
    secret = credentials.new_secret(_KIND, caller.tenant)
    sealed = holder + _seal(server, memberships.standing_of(session, account), secret, holder)
    audit.record(session, caller.email, "sign-in", f"from {address}")
    server.ephemera.put(_key(secret), sealed, LIFETIME_SECONDS)
    return secret


def _seal(server: Server, standing: bytes, secret: str, holder: bytes) -> bytes:
    return server.sign(secret.encode() + standing + holder)


def _key(secret: str) -> str:
    return f"session:{credentials.hash_secret(secret).hex()}"
