"""Links at which a user sets their password: an invitation, or a reset.

Whoever makes one could use it themselves. So it works only while its maker has all that its account
has, and that is asked again when it is used. Each function works in the organisation's first space.
"""

import time
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.model.units import DAY
from bvfs_server.db.connections import DbSession
from bvfs_server.errors import Forbidden, NotFound
from bvfs_server.services.accounts import audit, credentials
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.accounts.grants import IN_FORCE
from bvfs_server.services.accounts.memberships import Member

PATH = "/join"
KIND = "invitation"
LIFETIME, RESET_LIFETIME = 7 * DAY, DAY
_OPEN = f"""SELECT account, a.email, is_reset, creator, maker.email, expires
    FROM invitation JOIN account a ON a.id = account LEFT JOIN account maker ON maker.id = creator
    WHERE {IN_FORCE}"""
_ROLES = """SELECT name, subject.held, maker.held FROM roles_of(?) subject JOIN roles_of(?) maker
    USING (space) JOIN tenant ON id = space WHERE subject.held IS NOT NULL
    ORDER BY id <> organisation, name"""


class Invitation(NamedTuple):
    account: UUID
    email: str
    is_reset: bool
    creator: UUID | None
    maker: str | None  # The creator's address. None for the operator.
    expires: int


class IssuedInvitation(NamedTuple):
    email: str
    role: str
    expires: int
    secret: str

    def url(self, origin: str) -> str:
        return f"{origin}{PATH}/{self.secret}"


class NoInvitation(NotFound):
    def __init__(self) -> None:
        next_step = "It works once, and it may have expired or been revoked. Ask for a new one"
        super().__init__("such link", next_step)


def issue(
    session: DbSession, user: Member, by: Caller | None = None, *, is_reset: bool = False
) -> IssuedInvitation:
    """It takes the place of the user's last one. With no `by`, it is the operator's."""
    if by and not may_make(session, by.account, user.id, is_reset):
        cause = f"This link would open the account of {user.email}, who can reach more than you"
        raise Forbidden(cause, "Ask someone above them who is in all of their spaces")
    revoke(session, "account = ?", user.id)
    [(tenant,)] = session.query("SELECT current_tenant()")
    secret, now = credentials.new_secret(KIND, tenant), time.time_ns()
    expires = now + (RESET_LIFETIME if is_reset else LIFETIME)
    add = """INSERT INTO invitation (id, account, hash, is_reset, creator, created, expires)
        VALUES (?, ?, ?, ? = 1, ?, ?, ?)"""
    hashed = credentials.hash_secret(secret)
    session.query(add, uuid4(), user.id, hashed, is_reset, by and by.account, now, expires)
    action, detail = ("user.reset", "") if is_reset else ("user.invite", f", as {user.role}")
    audit.record(session, audit.actor_of(by), action, user.email + detail)
    return IssuedInvitation(user.email, user.role, expires, secret)


def revoke(session: DbSession, where: str, *bindings: object) -> None:
    sql = f"UPDATE invitation SET revoked = ? WHERE revoked IS NULL AND ({where})"
    session.query(sql, time.time_ns(), *bindings)


def revoke_made_by(session: DbSession, maker: UUID, actor: str) -> None:
    """Also those that do not work for now, since they would again if the maker got a role back."""
    for each in _open(session, "AND creator = ?", maker):
        audit.record(session, actor, "user.revoke", each.email)
    revoke(session, "creator = ?", maker)


def named_by(session: DbSession, secret: str) -> Invitation:
    if found := _working(session, "AND hash = ?", credentials.hash_secret(secret)):
        return found[0]
    raise NoInvitation


def of_user(session: DbSession, account: UUID) -> Invitation | None:
    return next(iter(_working(session, "AND account = ?", account)), None)


def every(session: DbSession) -> list[Invitation]:
    return _working(session, "")


def require_working(session: DbSession, account: UUID) -> None:
    """After a user was given more: it must not spoil the invitation that they have yet to use."""
    for each in _open(session, "AND account = ? AND NOT is_reset", account):
        if not _works(session, each):
            cause = f"{each.email} has not joined yet, and {each.maker}, who holds their link,"
            next_step = "Wait until they have joined, or invite them again yourself"
            raise Forbidden(f"{cause} has no right to this", next_step)


def _open(session: DbSession, rest: str, *bindings: object) -> list[Invitation]:
    return [Invitation(*row) for row in session.query(f"{_OPEN} {rest}", time.time_ns(), *bindings)]


def _working(session: DbSession, rest: str, *bindings: object) -> list[Invitation]:
    return [each for each in _open(session, rest, *bindings) if _works(session, each)]


def _works(session: DbSession, link: Invitation) -> bool:
    return link.creator is None or may_make(session, link.creator, link.account, link.is_reset)


def may_make(session: DbSession, maker: UUID, subject: UUID, is_reset: bool) -> bool:
    """An owner of the organisation is no exception, or they would get into a space unseen."""
    found = session.query(_ROLES, subject, maker)
    if not found or not all(_covers(own, theirs) for _, theirs, own in found):
        return False
    theirs, own = map(Role, found[0][1:])
    return own.manages(theirs) and own is not theirs if is_reset else own.invites(theirs)


def lacking(session: DbSession, maker: Caller, subject: Member) -> list[tuple[str, Role]]:
    """The spaces in which the maker has too little for a link, with the role that it takes."""
    return [
        (name.rpartition("/")[2], _needed(theirs))
        for name, theirs, own in session.query(_ROLES, subject.id, maker.account)
        if not _covers(own, theirs)
    ]


def _covers(own: str | None, theirs: str) -> bool:
    return own is not None and Role(own).includes(_needed(theirs))


def _needed(theirs: str) -> Role:
    """One guest may have shares that another lacks."""
    return Role.MEMBER if theirs == Role.GUEST else Role(theirs)
