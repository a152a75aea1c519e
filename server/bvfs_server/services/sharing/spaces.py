"""Making an organisation's spaces, and choosing their members.

An owner of the organisation reads a space only as its member, but may change who its members are.
That is written into the organisation's audit log as well as the space's.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.model.errors import PlainError
from bvfs.protocol import space_names
from bvfs_server.db import organisations
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.errors import Forbidden, Invalid, NotInSpace, require_at_most
from bvfs_server.services.accounts import audit, grants, invitations, memberships, tenants, users
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.accounts.memberships import Member
from bvfs_server.services.backup import backups
from bvfs_server.services.server import Server

SPACES = 1000  # In one organisation.
OWNED = 100  # Whoever owns so many makes no more, so that one user cannot take them all.
# What the operator has set for the first space. No member may get round it by making another.
_INHERITED = "site", "placement", "lifecycle"
_SPACES = """SELECT id, name, held FROM roles_of(?) JOIN tenant ON id = space
    ORDER BY id <> organisation, name"""


class ListedSpace(NamedTuple):
    id: UUID
    name: str
    role: Role | None  # The caller's. An owner of the organisation may have none.
    is_first: bool


def every(pool: Pool, caller: Caller) -> list[ListedSpace]:
    """The caller's own, the first one first. An owner of the organisation gets all."""
    with pool.session(caller.organisation) as session:
        found = _spaces(session, caller)
    if caller.first_space_only:
        return found[:1]
    return [each for each in found if each.role or found[0].role is Role.OWNER]


def _spaces(session: DbSession, caller: Caller) -> list[ListedSpace]:
    return [
        ListedSpace(
            space, name.rpartition("/")[2], role and Role(role), space == caller.organisation
        )
        for space, name, role in session.query(_SPACES, caller.account)
    ]


def create(pool: Pool, caller: Caller, name: str) -> ListedSpace:
    """With an empty tree, and the caller as its owner and only member."""
    caller.require_all_spaces()
    space_names.check_new(name)
    with organisations.managing(pool, caller.organisation) as session:
        grants.caller_of(session, caller.account).require(Role.MEMBER)
        first, *later = _spaces(session, caller)
        if any(each.name.lower() == name for each in (first, *later)):
            raise PlainError(errno.EEXIST, f"The name '{name}' is taken", "Pick another")
        require_at_most(SPACES, len(later) + 2, "spaces", "Use one that exists")
        owned = sum(each.role is Role.OWNER for each in later)
        require_at_most(OWNED, owned + 1, "spaces that you own", "Hand one over first")
        made = ListedSpace(uuid4(), name, Role.OWNER, False)
        rules = {table: _rows_of(session, table) for table in _INHERITED}
        audit.record(session, caller.email, "space.create", name)
        with organisations.within(session, made.id):
            tenant = tenants.Tenant(made.id, f"{first.name}/{name}", "", "active", first.id)
            tenants.begin(session, tenant, caller.email)
            organisations.follow(session)
            for table, rows in rules.items():
                _add_rows(session, table, rows)
            audit.record(session, caller.email, "space.create", name)
            memberships.put(session, caller.email, caller.account, Role.OWNER)
    return made


def _rows_of(session: DbSession, table: str) -> list[str]:
    return [row for (row,) in session.query(f"SELECT to_jsonb(t)::text FROM {table} t")]


def _add_rows(session: DbSession, table: str, rows: list[str]) -> None:
    moved = "?::jsonb || jsonb_build_object('tenant_id', current_tenant())"
    for row in rows:
        session.query(
            f"INSERT INTO {table} SELECT * FROM jsonb_populate_record(NULL::{table}, {moved})", row
        )


def _open(session: DbSession, caller: Caller, name: str) -> tuple[ListedSpace, bool]:
    """The space of this name, and whether the caller owns the organisation."""
    first, *later = _spaces(session, caller)
    if name != first.name:
        caller.require_all_spaces()
    is_owner = first.role is Role.OWNER
    for space in first, *later:
        if space.name == name and (space.role or is_owner):
            return space, is_owner
    raise NotInSpace(name)


def members(pool: Pool, caller: Caller, name: str) -> list[Member]:
    """A guest is not told who else is there."""
    with pool.session(caller.organisation) as session:
        space, owns_organisation = _open(session, caller, name)
        with organisations.within(session, space.id):
            found = memberships.every(session)
    is_told = owns_organisation or space.role is not Role.GUEST
    return [each for each in found if is_told or each.id == caller.account]


def add(server: Server, caller: Caller, name: str, email: str, role: Role | None) -> Member:
    """A user of the organisation. With no `role`, a member keeps theirs."""
    with _changing(server, caller, name, email, role or Role.MEMBER) as (session, old):
        role = role or (Role(old.role) if old else Role.MEMBER)
        with organisations.within(session, caller.organisation):
            user = users.member(session, email)
        action = "space.role" if old else "space.add"
        audit.record(session, caller.email, action, f"{user.email}, as {role}")
        memberships.put(session, caller.email, user.id, role)
        with organisations.within(session, caller.organisation):
            invitations.require_working(session, user.id)
    return user._replace(role=role)


def remove(server: Server, caller: Caller, name: str, email: str) -> None:
    """Their mounts of the space are refused, and go on if they are added again."""
    with _changing(server, caller, name, email, None) as (session, _):
        user = users.member(session, email)
        audit.record(session, caller.email, "space.remove", user.email)
        memberships.end(session, caller.email, user.id)


@contextmanager
def _changing(
    server: Server, caller: Caller, name: str, email: str, role: Role | None
) -> Iterator[tuple[DbSession, Member | None]]:
    """A session in the space, if the caller may make this change; and the member before it."""
    email = users.normal_email(email)
    with organisations.managing(server.pool, caller.organisation) as session:
        space, owns_organisation = _open(session, caller, name)
        if space.is_first:
            cause = f"'{name}' is the first space, whose members are all the organisation's users"
            raise Invalid(
                cause,
                "Change those on the People page",
                hint="Change those on the People page, or with `bvfs user`",
            )
        with organisations.within(session, space.id):
            old = memberships.find(session, email)
            is_leaving = role is None and email == caller.email
            overrides = not (is_leaving or _may_change(space.role, old and Role(old.role), role))
            if overrides and not owns_organisation:
                cause = f"As {space.role} of '{name}', {caller.email} may not do this"
                raise Forbidden(cause, "Ask an owner of the space")
            yield session, old
            if old and old.role == Role.OWNER and not memberships.owners(session):
                raise Invalid("The space would have no owner", "Make someone else an owner first")
            new = memberships.find(session, email)
            detail = f"{name}: {email}, {f'as {new.role}' if new else 'removed'}"
            if overrides:
                audit.record(session, caller.email, "space.override", detail)
        if overrides:
            audit.record(session, caller.email, "space.override", detail)
    if old:
        backups.store_revocation(server, space.id)


def _may_change(own: Role | None, old: Role | None, new: Role | None) -> bool:
    return own is not None and all(own.manages(role or Role.GUEST) for role in (old, new))
