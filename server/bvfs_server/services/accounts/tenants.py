"""Tenants, each with one tree, as the operator sees them.

An organisation's first space has the organisation's name. A later one is `ORGANISATION/SPACE`.
"""

import errno
import time
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.model import activities
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace.rules import tree_rules
from bvfs.protocol.space_names import is_name
from bvfs_server.db import organisations
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import TenantHead, head_of, writing_in
from bvfs_server.errors import Invalid, Misuse
from bvfs_server.services.accounts import audit, tokens, users
from bvfs_server.services.accounts.callers import Role

_COUNTERS = ["inode", "serial", "erasures", "tended"]
_TENANTS = "SELECT id, name, plan, status, organisation FROM tenant"


class Tenant(NamedTuple):
    id: UUID
    name: str
    plan: str
    status: str
    organisation: UUID


def create(pool: Pool, name: str, email: str, plan: str = "standard") -> tuple[Tenant, str]:
    """An organisation with an empty first space, and a token for its first owner."""
    for word in (name, plan):
        if not is_name(word):
            next_step = "Use up to 63 letters, digits, `.`, `_` and `-`"
            raise Misuse(f"'{shown(word)}' cannot name a tenant or a plan", next_step)
    tenant = Tenant(new := uuid4(), name, plan, "active", new)
    with pool.session(tenant.id) as session:
        begin(session, tenant, users.normal_email(email))
        audit.record(session, audit.OPERATOR, "tenant.create", name)
        owner = users.enrol(session, email, Role.OWNER)
        return tenant, tokens.issue(session, owner.id).secret


def begin(session: DbSession, tenant: Tenant, author: str) -> None:
    """Make the session's tenant, with an empty tree and no members."""
    add = """INSERT INTO tenant (id, name, plan, status, organisation, created)
        VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO NOTHING RETURNING id"""
    if not session.one(add, *tenant, now := time.time_ns()):
        cause = f"The tenant {tenant.name} already exists"
        raise BvfsError(errno.EEXIST, cause, "Pick another name")
    session.query("INSERT INTO head DEFAULT VALUES")
    add_counters(session)
    with writing_in(session) as tx:
        by = activities.begin(author, "bvfs-server")
        tree_rules.apply(tx, tree_rules.make_root(now, 0, 0), by)


def add_counters(session: DbSession) -> None:
    session.query("INSERT INTO counter (name, value) SELECT unnest(?::text[]), 0", _COUNTERS)


def every(pool: Pool) -> list[Tenant]:
    return [Tenant(*row) for row in pool.query(None, f"{_TENANTS} ORDER BY name")]


def find(pool: Pool, name: str) -> Tenant | None:
    if not all(map(is_name, name.split("/", 1))):
        return None
    organisation, _, space = name.partition("/")
    stored = organisation if space == organisation else name
    found = pool.query(None, f"{_TENANTS} WHERE name = ?", stored)
    return Tenant(*found[0]) if found else None


def named(pool: Pool, name: str) -> Tenant:
    if tenant := find(pool, name):
        return tenant
    raise BvfsError(
        errno.ENOENT,
        f"There is no tenant named '{shown(name)}'",
        "List them with `bvfs-server tenant list`",
    )


def organisation_named(pool: Pool, name: str) -> Tenant:
    if (tenant := named(pool, name)).id != tenant.organisation:
        cause = f"{name} is a space, and this is done for a whole organisation"
        raise Invalid(cause, f"Name {name.partition('/')[0]}")
    return tenant


def covered_by(pool: Pool, name: str) -> list[Tenant]:
    """All of an organisation's spaces, the first one first; or the one in `ORGANISATION/SPACE`."""
    tenant = named(pool, name)
    if "/" in name:
        return [tenant]
    sql = f"{_TENANTS} WHERE organisation = ? ORDER BY id <> organisation, name"
    return [Tenant(*row) for row in pool.query(None, sql, tenant.id)]


def set_status(pool: Pool, organisation: UUID, status: str) -> None:
    with organisations.managing(pool, organisation) as session:
        session.query("UPDATE tenant SET status = ? WHERE organisation = ?", status, organisation)
        audit.record(session, audit.OPERATOR, "tenant.status", status)


def usage(pool: Pool, tenant: UUID) -> TenantHead:
    """It has what the other spaces use even if there is no quota."""
    with pool.session(tenant) as session:
        [(elsewhere,)] = session.query("SELECT used_elsewhere(?)", tenant)
        return head_of(session)._replace(elsewhere=elsewhere)


def set_quota(pool: Pool, organisation: UUID, size: int | None) -> None:
    with organisations.managing(pool, organisation) as session:
        for space in organisations.spaces_of(session):
            with organisations.within(session, space):
                session.query("UPDATE head SET quota_bytes = ?", size)
        audit.record(session, audit.OPERATOR, "tenant.quota", "none" if size is None else str(size))
