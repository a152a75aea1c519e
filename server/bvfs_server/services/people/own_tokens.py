"""Users making, listing and revoking tokens."""

import time
from uuid import UUID

from bvfs_server.db import organisations
from bvfs_server.db.pool import Pool
from bvfs_server.errors import Invalid, NotFound, require_at_most
from bvfs_server.services.accounts import grants, memberships, tokens
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.accounts.tokens import Issued, Token
from bvfs_server.services.backup import backups
from bvfs_server.services.people import directory
from bvfs_server.services.server import Server

TOKENS = 200  # In force, for one user.


def create(pool: Pool, caller: Caller, name: str, lifetime: int | None) -> Issued:
    """It reaches no further, and lasts no longer, than the token that the caller came with."""
    if lifetime == 0:
        raise Invalid("A token's lifetime is more than 0")
    with organisations.managing(pool, caller.organisation) as session:
        grants.caller_of(session, caller.account)  # They may have been removed meanwhile.
        sql = f"SELECT count(*) + 1 FROM token WHERE account = ? AND {grants.IN_FORCE}"
        [(count,)] = session.query(sql, caller.account, time.time_ns())
        require_at_most(TOKENS, count, "your tokens", "Revoke some first")
        return tokens.issue(session, caller.account, name, lifetime, caller)


def every(pool: Pool, caller: Caller, email: str | None = None) -> list[Token]:
    """Those in force, oldest first: the caller's, or those of a user whom the caller manages."""
    account = caller.account
    if email is not None and email != caller.email:
        with directory.acting(pool, caller) as (session, own):
            account = directory.managed(session, own, email).id
    return tokens.in_force(pool, caller.organisation, account)


def revoke(server: Server, caller: Caller, token: UUID) -> str:
    """Gives its name. It is safe to repeat, which is how one learns that the store has it."""
    with organisations.managing(server.pool, caller.organisation) as session:
        own = grants.caller_of(session, caller.account)
        sql = "SELECT email FROM token t JOIN account a ON a.id = t.account WHERE t.id = ?"
        user = memberships.find(session, row[0]) if (row := session.one(sql, token)) else None
        is_above = user and own.role.manages(Role(user.role)) and not caller.first_space_only
        if not (is_above or (user and user.id == own.account)):
            raise NotFound(f"token {token} that you may revoke", hint="See `bvfs token list`")
        name = tokens.end(session, own.email, token)
    backups.store_revocation(server, caller.organisation)
    return name
