"""Making and revoking the links at which others set their password."""

import errno
import unicodedata

from bvfs.model.errors import PlainError
from bvfs_server.db import organisations
from bvfs_server.db.connections import DbSession
from bvfs_server.errors import Forbidden, NotFound, require_at_most
from bvfs_server.services.accounts import audit, grants, invitations, memberships, tokens, users
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.accounts.invitations import IssuedInvitation
from bvfs_server.services.accounts.memberships import Member
from bvfs_server.services.backup import backups
from bvfs_server.services.people import directory
from bvfs_server.services.people.look_alikes import look_of
from bvfs_server.services.server import Server
from bvfs_server.services.sharing import shares
from bvfs_server.services.sharing.access import Ref
from bvfs_server.services.sharing.shares import Share, ShareTerms

WAITING = 500  # Of one inviter's people, so many may have yet to join.


def invite(server: Server, caller: Caller, email: str, role: Role | None) -> IssuedInvitation:
    """Someone who has not joined yet gets a new link, and with no `role` keeps theirs.

    For anyone else the default is a member, or from a member a guest.
    """
    with directory.acting(server.pool, caller) as (session, own):
        own.require(Role.MEMBER)
        old = _namesake(session, email)
        usual = Role.MEMBER if own.has(Role.ADMIN) else Role.GUEST
        issued = _invite(session, own, email, role or (Role(old.role) if old else usual), old)
    if old:
        backups.store_revocation(server, caller.organisation)
    return issued


def _namesake(session: DbSession, email: str) -> Member | None:
    """The user with this address, however its case and its characters are spelled."""
    wanted = _folded(email := users.normal_email(email))
    alike = (user for user in memberships.every(session) if _folded(user.email) == wanted)
    return memberships.find(session, email) or next(alike, None)


def _folded(email: str) -> str:
    return unicodedata.normalize("NFKC", email).lower()


def _require_distinct(session: DbSession, own: Caller, email: str) -> None:
    """Someone who was removed is still named in timelines. An admin may judge that case."""
    known = {user.email for user in memberships.every(session)}
    known.update([] if own.has(Role.ADMIN) else users.ever_joined(session))
    look = look_of(email)
    if other := next((each for each in sorted(known - {email}) if look_of(each) == look), None):
        cause = f"{email} looks like {other}, but has other characters, and could pass for them"
        next_step = "Type the address by hand. If it is right, ask whoever runs the server"
        raise Forbidden(cause, next_step)


def _invite(
    session: DbSession, own: Caller, email: str, role: Role, old: Member | None
) -> IssuedInvitation:
    if old and not old.is_invited:
        cause = f"{old.email} is already in the organisation"
        raise PlainError(errno.EEXIST, cause, "If they cannot sign in, reset their password")
    if not own.role.invites(role):
        cause = f"As {own.role}, you may not invite anyone as {role}"
        raise Forbidden(cause, "Ask an owner of the organisation")
    email = old.email if old else users.normal_email(_folded(email))
    # Their authorship and the shares that they gave would pass to whoever uses the link.
    if not own.has(Role.ADMIN) and email in users.ever_joined(session):
        raise Forbidden(f"{email} was removed earlier", "Ask an owner or an admin to invite them")
    if old is None:
        waiting = sum(u.is_invited and u.inviter == own.email for u in memberships.every(session))
        require_at_most(WAITING, waiting + 1, "your invitations", "Revoke some first")
        user = users.enrol(session, email, role, own.email)
        _require_distinct(session, own, email)
        return invitations.issue(session, user, own)
    if invitations.of_user(session, old.id) or not own.role.invites(Role(old.role)):
        directory.managed(session, own, email)
    issued = invitations.issue(session, old._replace(role=role), own)
    memberships.put(session, own.email, old.id, role)
    session.query("UPDATE membership SET inviter = ? WHERE account = ?", own.email, old.id)
    return issued


def reset(server: Server, caller: Caller, email: str) -> IssuedInvitation:
    """The user's password works until the link is used."""
    with directory.acting(server.pool, caller) as (session, own):
        own.require(Role.ADMIN)
        user = users.member(session, email)
        if refusal := directory.reset_refusal(session, own, user):
            raise refusal
        issued = invitations.issue(session, user, own, is_reset=True)
    backups.store_revocation(server, caller.organisation)
    return issued


def revoke(server: Server, caller: Caller, email: str) -> None:
    """End a user's link. Someone who has not joined yet is removed with it."""
    with directory.acting(server.pool, caller) as (session, own):
        user, changed = directory.managed(session, own, email), [caller.organisation]
        if user.is_invited:
            changed = users.dismiss(session, own.email, user)
        elif invitations.of_user(session, user.id):
            invitations.revoke(session, "account = ?", user.id)
            audit.record(session, own.email, "user.revoke", user.email)
        else:
            raise NotFound(f"open link for {user.email}", "It may have been used")
    backups.store_revocation(server, *changed)


def share_with(
    server: Server, caller: Caller, ref: Ref, terms: ShareTerms
) -> tuple[Share, IssuedInvitation | None]:
    """`shares.add` for a grant. Whoever is not in the space comes in as a guest.

    Also gives a link to send them, if they have not joined and have no link that works.
    """
    assert terms.user is not None
    shares.require_possible(server.pool, caller, ref, terms)
    email, issued = _let_in(server, caller, terms.user)
    share, _ = shares.add(server, caller, ref, terms._replace(user=email))
    return share, issued


def _let_in(server: Server, caller: Caller, email: str) -> tuple[str, IssuedInvitation | None]:
    with organisations.managing(server.pool, caller.organisation) as session:
        own, issued = grants.caller_of(session, caller.account), None
        tokens.bounds_of(session, caller)  # A reset may have come first.
        if caller.first_space_only:  # Such a token invites nobody.
            return users.member(session, email).email, None
        user = _namesake(session, email)
        with organisations.within(session, caller.tenant):
            here = grants.caller_of(session, caller.account)
            is_in = user and memberships.find(session, user.email)
        may_invite = not (own.is_guest or here.is_guest)
        if not is_in and (here.is_guest or not (user or may_invite)):
            cause = f"{users.normal_email(email)} is not in the space, and a guest cannot invite"
            raise Forbidden(cause, "Ask a member to invite them")
        has_lapsed = user and user.is_invited and not invitations.of_user(session, user.id)
        if user is None or (may_invite and has_lapsed and user.role == Role.GUEST):
            issued = _invite(session, own, email, Role.GUEST, user)
            user = users.member(session, issued.email)
        if not is_in and caller.first_space:
            with organisations.within(session, caller.tenant):
                audit.record(session, own.email, "space.add", f"{user.email}, as {Role.GUEST}")
                memberships.put(session, own.email, user.id, Role.GUEST)
            invitations.require_working(session, user.id)
    return user.email, issued
