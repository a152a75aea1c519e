"""An organisation's people: listing them, changing their roles, and removing them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from bvfs_server.db import organisations
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import Forbidden
from bvfs_server.services.accounts import grants, invitations, memberships, users
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.accounts.invitations import Invitation
from bvfs_server.services.accounts.memberships import Member
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server


class Person(NamedTuple):
    user: Member
    link: Invitation | None  # At which they can set their password now.


@contextmanager
def acting(pool: Pool, caller: Caller) -> Iterator[tuple[DbSession, Caller]]:
    """The organisation's turn, and the caller with the role that they have in it now."""
    caller.require_all_spaces()
    with organisations.managing(pool, caller.organisation) as session:
        yield session, grants.caller_of(session, caller.account)


def role_of(pool: Pool, caller: Caller) -> Role:
    """In the organisation, whichever space the caller is in."""
    with pool.session(caller.organisation) as session:
        return grants.caller_of(session, caller.account).role


def every(pool: Pool, caller: Caller) -> list[Person]:
    """A guest is not told who else is there."""
    with pool.session(caller.organisation) as session:
        own = grants.caller_of(session, caller.account)
        links = {each.account: each for each in invitations.every(session)}
        found = memberships.every(session)
    return [
        Person(user, links.get(user.id))
        for user in found
        if not own.is_guest or user.id == own.account
    ]


def may_manage(role: Role, email: str, user: Member) -> bool:
    """Whether the user with this role and address may remove `user`, or revoke their link."""
    is_theirs = user.is_invited and user.inviter == email and role.invites(Role(user.role))
    return (
        is_theirs or role.manages(Role(user.role)) or (role is Role.ADMIN and user.email == email)
    )


def managed(session: DbSession, own: Caller, email: str) -> Member:
    own.require(Role.MEMBER)  # Or a guest would learn who is there.
    user = users.member(session, email)
    if not may_manage(own.role, own.email, user):
        cause = f"As {own.role}, you may not do this to {user.email}, who is {user.role}"
        raise Forbidden(cause, "Ask an owner of the organisation")
    return user


def set_role(server: Server, caller: Caller, email: str, role: Role) -> Member:
    with acting(server.pool, caller) as (session, own):
        own.require(Role.ADMIN)
        own.require(role)
        user = managed(session, own, email)
        users.change_role(session, own.email, user, role)
    backups.store_revocation(server, caller.organisation)
    return user._replace(role=role)


def remove(server: Server, caller: Caller, email: str) -> None:
    with acting(server.pool, caller) as (session, own):
        changed = users.dismiss(session, own.email, managed(session, own, email))
    backups.store_revocation(server, *changed)
