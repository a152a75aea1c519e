"""Setting one's own password: at a link, or while signed in."""

import logging
from typing import NamedTuple
from uuid import UUID

from bvfs_server.db import organisations
from bvfs_server.errors import Forbidden
from bvfs_server.services.accounts import (
    audit,
    credentials,
    grants,
    invitations,
    rates,
    sessions,
    tokens,
    users,
)
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.accounts.invitations import Invitation, NoInvitation
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server

log = logging.getLogger(__name__)


class OpenedInvitation(NamedTuple):
    link: Invitation
    user: Caller  # In the organisation's first space.


def open_link(server: Server, secret: str, address: str) -> OpenedInvitation:
    """It changes nothing, since chat apps fetch a link to show a preview."""
    target = f"invitation:{credentials.hash_secret(secret).hex()}"
    with rates.guessing(server, target, address, "tries of links that do not work"):
        if not (tenant := credentials.tenant_of(invitations.KIND, secret)):
            raise NoInvitation
        with server.pool.session(tenant) as session:
            link = invitations.named_by(session, secret)
            return OpenedInvitation(link, grants.caller_of(session, link.account))


def use_link(server: Server, secret: str, password: str, address: str) -> str:
    """The secret of a new session. The user's other sessions end.

    A reset also ends their tokens, and the invitations and resets that they made, by which whoever
    had the account before could keep a way in.
    """
    tenant = open_link(server, secret, address).user.tenant
    hashed = users.hash_new_password(password)
    with organisations.managing(server.pool, tenant) as session:
        link = invitations.named_by(session, secret)
        users.put_password(session, link.account, hashed)
        if link.is_reset:
            tokens.revoke_all(session, link.account)
            invitations.revoke_made_by(session, link.account, link.email)
        action = "user.password" if link.is_reset else "user.join"
        detail = f"{link.email}, by a link from {link.maker or audit.OPERATOR}"
        audit.record(session, link.email, action, detail)
        begun = sessions.begin(server, session, link.account, address)
    _store(server, tenant)
    return begun


def _store(server: Server, tenant: UUID) -> None:
    """For someone who must get their new session in any case. The next backup makes up for it."""
    try:
        backups.store_revocation(server, tenant)
    except backups.NotStored as error:
        log.warning("A password was set. %s", error)


def stored_for(server: Server, caller: Caller) -> str | None:
    with server.pool.session(caller.organisation) as session:
        return users.password_of(session, caller.account)


def change(server: Server, caller: Caller, old: str, new: str, address: str) -> None:
    """All of the user's sessions end. Their tokens stay."""
    _change(server, caller, old, new, address, renew=False)
    backups.store_revocation(server, caller.organisation)


def change_signed_in(server: Server, caller: Caller, old: str, new: str, address: str) -> str:
    """Like `change`, and gives the secret of the session that takes the place of the caller's."""
    begun = _change(server, caller, old, new, address, renew=True)
    _store(server, caller.organisation)
    return begun


def _change(
    server: Server, caller: Caller, old: str, new: str, address: str, *, renew: bool
) -> str:
    wrong = Forbidden("That is not your present password", "Type it again")
    if stored := stored_for(server, caller):
        with rates.guessing(server, caller.email, address):
            if not credentials.password_matches(stored, old):
                raise wrong
    hashed = users.hash_new_password(new)
    with organisations.managing(server.pool, caller.organisation) as session:
        grants.caller_of(session, caller.account)
        if users.password_of(session, caller.account) != stored:
            raise wrong
        if tokens.bounds_of(session, caller) != tokens.UNBOUNDED and not stored:
            cause = "A password would reach further, or last longer, than the token that you used"
            raise Forbidden(cause, "Ask an owner or an admin for a link to reset your password")
        users.put_password(session, caller.account, hashed)
        audit.record(session, caller.email, "user.password", caller.email)
        return sessions.begin(server, session, caller.account, address) if renew else ""
