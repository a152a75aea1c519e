"""The users of an organisation. They are the members of its first space."""

import errno
import re
import time
from uuid import UUID, uuid4

from bvfs.model.errors import BvfsError
from bvfs.model.text import for_reading, shown
from bvfs_server.db import organisations
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import Invalid, NotFound, Unauthenticated
from bvfs_server.services.accounts import audit, credentials, invitations, memberships, tokens
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.accounts.memberships import Member

PASSWORD_LENGTHS = range(8, credentials.LONGEST_PASSWORD + 1)
WRONG_PASSWORD = "The address or the password is wrong"
_EMAIL = re.compile(r"[^\s@]{1,64}@[^\s@]{1,189}")


def normal_email(text: str) -> str:
    email = text.strip().lower()
    if not (email.isprintable() and _EMAIL.fullmatch(email)):
        raise Invalid(f"'{shown(text[:300])}' is not an email address")
    return email


def enrol(session: DbSession, email: str, role: Role, inviter: str | None = None) -> Member:
    """Make a user of the session's organisation, with no password.

    With an `inviter`, they have yet to join. Without, the operator adds them.
    """
    email, is_invited = normal_email(email), inviter is not None
    if for_reading(email) != email:  # It would look just like someone else's.
        raise Invalid(f"'{shown(email)}' is not an email address")
    add = "INSERT INTO account (id, email, created) VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
    session.query(add, uuid4(), email, time.time_ns())
    join = """INSERT INTO membership (account, role, invited, inviter)
        SELECT id, ?, ? = 1, ? FROM account WHERE email = ?
        ON CONFLICT DO NOTHING RETURNING account"""
    if not (joined := session.one(join, role.value, is_invited, inviter, email)):
        next_step = "See `bvfs-server user reset` and `bvfs-server user role`"
        raise BvfsError(errno.EEXIST, f"{email} is already in the tenant", next_step)
    if not is_invited:
        _note_joined(session, joined[0])
        audit.record(session, audit.OPERATOR, "user.add", f"{email}, as {role}")
    return Member(joined[0], email, role, is_invited, inviter)


def ever_joined(session: DbSession) -> list[str]:
    """Their addresses, with those of users who were removed."""
    sql = "SELECT email FROM account WHERE (SELECT current_tenant()) = ANY(joined)"
    return [email for (email,) in session.query(sql)]


def _note_joined(session: DbSession, *accounts: UUID) -> None:
    """So that signing in looks for them in the session's organisation."""
    sql = """UPDATE account SET joined = array_append(joined, t) FROM current_tenant() t
        WHERE id = ANY(?) AND t <> ALL(joined)"""
    session.query(sql, list(accounts))


def add(pool: Pool, organisation: UUID, email: str, role: Role) -> tuple[Member, str]:
    """The new user, and their first token."""
    with pool.session(organisation) as session:
        user = enrol(session, email, role)
        return user, tokens.issue(session, user.id).secret


def member(session: DbSession, email: str) -> Member:
    if found := memberships.find(session, normal_email(email)):
        return found
    if session.one("SELECT 1 FROM tenant WHERE id = current_tenant() AND id <> organisation"):
        raise NotFound(f"user {shown(email)} in the space", hint="Add them with `bvfs space add`")
    raise NotFound(
        f"user {shown(email)} in the organisation",
        "Invite them first",
        hint="Invite them first. `bvfs user invite` does that",
    )


def members(pool: Pool, tenant: UUID) -> list[Member]:
    with pool.session(tenant) as session:
        return memberships.every(session)


def set_role(pool: Pool, organisation: UUID, email: str, role: Role) -> None:
    """As the operator."""
    with organisations.managing(pool, organisation) as session:
        change_role(session, audit.OPERATOR, member(session, email), role)


def change_role(session: DbSession, actor: str, user: Member, role: Role) -> None:
    """In the organisation's turn. Their roles in later spaces stay."""
    audit.record(session, actor, "user.role", f"{user.email}, to {role}")
    memberships.put(session, actor, user.id, role)
    _require_an_owner(session)
    invitations.require_working(session, user.id)


def remove(pool: Pool, organisation: UUID, email: str) -> list[UUID]:
    """As the operator."""
    with organisations.managing(pool, organisation) as session:
        return dismiss(session, audit.OPERATOR, member(session, email))


def dismiss(session: DbSession, actor: str, user: Member) -> list[UUID]:
    """End a user's password and tokens, and their devices, links and grants in every space.

    It needs the organisation's turn. A space whose last owner they were passes to the
    organisation's owners. Returns the spaces in which something ended.
    """
    organisation, changed = organisations.organisation_of(session), []
    heirs = [each for each in memberships.owners(session) if each != user]
    tokens.revoke_all(session, user.id)
    invitations.revoke(session, "? IN (account, creator)", user.id)
    for space in organisations.spaces_of(session):
        with organisations.within(session, space):
            if _has_been_in(session, user):
                changed.append(space)
                _expel(session, actor, user, [] if space == organisation else heirs)
    _require_an_owner(session)
    return changed[::-1]


def _has_been_in(session: DbSession, user: Member) -> bool:
    sql = """SELECT 1 FROM membership WHERE account = ?1
        UNION ALL SELECT 1 FROM device WHERE account = ?1 AND revoked IS NULL LIMIT 1"""
    return bool(session.one(sql, user.id))


def _expel(session: DbSession, actor: str, user: Member, heirs: list[Member]) -> None:
    """From the session's space, because they have left its organisation."""
    audit.record(session, actor, "user.remove", user.email)
    memberships.end(session, actor, user.id)
    memberships.revoke_devices(session, user.id)
    for heir in [] if memberships.owners(session) else heirs:
        memberships.put(session, actor, heir.id, Role.OWNER)
        audit.record(session, actor, "space.inherit", f"{heir.email}, from {user.email}")


def rejoin(session: DbSession) -> None:
    """For a space that was recovered. Its backup may be older than its organisation's."""
    [(is_first,)] = session.query(
        "SELECT id = organisation FROM tenant WHERE id = current_tenant()"
    )
    present = memberships.every(session)
    if is_first:  # The accounts may have come with another organisation's older backup.
        return _note_joined(session, *(each.id for each in present if not each.is_invited))
    organisations.follow(session)
    with organisations.within(session, organisations.organisation_of(session)):
        known, heirs = {each.id for each in memberships.every(session)}, memberships.owners(session)
    for user in present:
        if user.id not in known:
            _expel(session, audit.OPERATOR, user, heirs)


def _require_an_owner(session: DbSession) -> None:
    if not memberships.owners(session):
        raise Invalid("The organisation would have no owner", "Make someone else an owner first")


def hash_new_password(password: str) -> str:
    if len(password) not in PASSWORD_LENGTHS:
        shortest, longest = PASSWORD_LENGTHS[0], PASSWORD_LENGTHS[-1]
        raise Invalid(f"A password has {shortest} to {longest} characters")
    return credentials.hash_password(password)


def put_password(session: DbSession, account: UUID, hashed: str) -> None:
    """In the organisation's turn. It ends the user's sessions, and any link to set a password."""
    sql = "UPDATE membership SET password_hash = ?, invited = FALSE WHERE account = ?"
    session.query(sql, hashed, account)
    invitations.revoke(session, "account = ?", account)
    _note_joined(session, account)


def set_password(pool: Pool, organisation: UUID, email: str, password: str) -> None:
    """As the operator."""
    hashed = hash_new_password(password)
    with organisations.managing(pool, organisation) as session:
        user = member(session, email)
        put_password(session, user.id, hashed)
        audit.record(session, audit.OPERATOR, "user.password", user.email)


def password_link(
    pool: Pool, organisation: UUID, email: str, *, is_reset: bool = False
) -> invitations.IssuedInvitation:
    """As the operator. Unless it is a reset, the user must have no password."""
    with organisations.managing(pool, organisation) as session:
        user = member(session, email)
        if not is_reset and password_of(session, user.id):
            raise Invalid(f"{user.email} has a password")
        return invitations.issue(session, user, is_reset=is_reset)


def password_of(session: DbSession, account: UUID) -> str | None:
    """Its hash."""
    row = session.one("SELECT password_hash FROM membership WHERE account = ?", account)
    return row[0] if row else None


def organisations_of(pool: Pool, email: str) -> list[UUID]:
    email, found = normal_email(email), []
    sql = "SELECT t.id FROM account a JOIN tenant t ON t.id = ANY(a.joined) WHERE a.email = ?"
    for (organisation,) in pool.query(None, sql, email):
        with pool.session(organisation) as session:
            if memberships.find(session, email):
                found.append(organisation)
    return found


def check_password(
    pool: Pool, among: list[UUID], email: str, password: str
) -> dict[UUID, tuple[UUID, str]]:
    """Those of these organisations that it opens, with the account and hash. Raises if none.

    An unknown address takes as long as a wrong password.
    """
    sql = """SELECT tenant_id, account, password_hash FROM membership m
        JOIN account a ON a.id = m.account WHERE email = ? AND password_hash IS NOT NULL"""
    stored = [row for each in among for row in pool.query(each, sql, normal_email(email))]
    hashes = {hashed for *_, hashed in stored} or {None}
    right = {hashed for hashed in hashes if credentials.password_matches(hashed, password)}
    if opened := {home: (account, hashed) for home, account, hashed in stored if hashed in right}:
        return opened
    raise Unauthenticated(WRONG_PASSWORD)
