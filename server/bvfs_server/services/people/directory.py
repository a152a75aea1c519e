"""An organisation's people: listing them, changing their roles, and removing them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from bvfs.model.errors import BvfsError
from bvfs_server.db import organisations
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import Forbidden, Invalid
from bvfs_server.services.accounts import grants, invitations, memberships, tokens, users
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.accounts.invitations import Invitation
from bvfs_server.services.accounts.memberships import Member
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server

_OPERATOR = "whoever runs the server"


class Person(NamedTuple):
    user: Member
    link: Invitation | None  # At which they can set their password now.
    is_managed: bool  # The caller may remove them, and revoke that link.


class ManagedPerson(NamedTuple):
    person: Member
    link: Invitation | None
    roles: list[Role]  # Those that the caller may give.
    no_reset: BvfsError | None  # Why the caller may not reset their password.
    is_last_owner: bool


@contextmanager
def acting(pool: Pool, caller: Caller) -> Iterator[tuple[DbSession, Caller]]:
    """The organisation's turn, and the caller with the role that they have in it now."""
    caller.require_all_spaces()
    with organisations.managing(pool, caller.organisation) as session:
        tokens.bounds_of(session, caller)  # A reset may have come first.
        yield session, grants.caller_of(session, caller.account)


def every(pool: Pool, caller: Caller) -> tuple[Caller, list[Person]]:
    """With the caller as they are in the organisation. A guest is not told who else is there."""
    with pool.session(caller.organisation) as session:
        own = grants.caller_of(session, caller.account)
        links = {each.account: each for each in invitations.every(session)}
        found = memberships.every(session)
    own = own._replace(first_space_only=caller.first_space_only)
    return own, [
        Person(user, links.get(user.id), _may_manage(own, user))
        for user in found
        if not own.is_guest or user.id == own.account
    ]


def one(pool: Pool, caller: Caller, email: str) -> ManagedPerson:
    with acting(pool, caller) as (session, own):
        own.require(Role.ADMIN)
        user = managed(session, own, email)
        return ManagedPerson(
            user,
            invitations.of_user(session, user.id),
            [role for role in Role if own.has(role)],
            reset_refusal(session, own, user),
            memberships.owners(session) == [user],
        )


def reset_refusal(session: DbSession, own: Caller, user: Member) -> BvfsError | None:
    """It says who can help, and names a space only to an owner, who may list them all."""
    if user.is_invited:
        return Invalid(f"{user.email} has not joined yet", "Invite them again")
    if invitations.may_make(session, own.account, user.id, True):
        return None
    owners = ", ".join(each.email for each in memberships.owners(session))
    helpers = f"Ask an owner of the organisation ({owners}), or {_OPERATOR}"
    if Role(user.role).includes(own.role):
        cause = f"To reset the password of {user.email}, you need a higher role than {user.role}"
        return Forbidden(cause, f"Ask {_OPERATOR}" if user.role == Role.OWNER else helpers)
    cause = f"A reset would open the account of {user.email}, who has more than you in a space"
    if own.has(Role.OWNER):
        lacking = " and ".join(
            f"to {space} as {role}" for space, role in invitations.lacking(session, own, user)
        )
        return Forbidden(cause, f"First add yourself {lacking}, or ask {_OPERATOR}")
    return Forbidden(cause, helpers)


def _may_manage(own: Caller, user: Member) -> bool:
    role = Role(user.role)
    is_their_invitee = user.is_invited and user.inviter == own.email and own.role.invites(role)
    is_stepping_down = own.has(Role.ADMIN) and user.id == own.account
    may = own.role.manages(role) or is_their_invitee or is_stepping_down
    return may and not own.first_space_only


def managed(session: DbSession, own: Caller, email: str) -> Member:
    own.require(Role.MEMBER)  # Or a guest would learn who is there.
    user = users.member(session, email)
    if not _may_manage(own, user):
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
