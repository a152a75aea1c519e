"""Tenants, each with one tree and a quota."""

import errno
import re
import time
from typing import NamedTuple
from uuid import UUID, uuid4

from bvfs.model import activities
from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace.rules import tree_rules
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import TenantHead, head_of, writing_in
from bvfs_server.errors import Invalid, NotFound
from bvfs_server.services.accounts import audit, tokens, users
from bvfs_server.services.accounts.callers import Role

_NAME = re.compile(r"[A-Za-z0-9][\w.-]{0,62}", re.ASCII)
_COUNTERS = ["inode", "serial", "erasures", "tended"]
_TENANTS = "SELECT id, name, plan, status FROM tenant"


class Tenant(NamedTuple):
    id: UUID
    name: str
    plan: str
    status: str


def create(pool: Pool, name: str, email: str, plan: str = "standard") -> tuple[Tenant, str]:
    """A tenant with an empty tree, and a token for its first owner."""
    for word in (name, plan):
        if not _NAME.fullmatch(word):
            next_step = "Use up to 63 letters, digits, `.`, `_` and `-`"
            raise Invalid(f"'{shown(word)}' cannot name a tenant or a plan", next_step)
    tenant, now = Tenant(uuid4(), name, plan, "active"), time.time_ns()
    with pool.session(tenant.id) as session:
        add = """INSERT INTO tenant (id, name, plan, status, created) VALUES (?, ?, ?, ?, ?)
            ON CONFLICT DO NOTHING RETURNING id"""
        if not session.one(add, *tenant, now):
            raise BvfsError(errno.EEXIST, f"The tenant {name} already exists", "Pick another name")
        session.query("INSERT INTO head DEFAULT VALUES")
        add_counters(session)
        audit.record(session, audit.OPERATOR, "tenant.create", name)
        owner = users.enrol(session, email, Role.OWNER)
        with writing_in(session) as tx:
            tree_rules.apply(
                tx, tree_rules.make_root(now, 0, 0), activities.begin(owner.email, "bvfs-server")
            )
        return tenant, tokens.issue(session, owner.id).secret


def add_counters(session: DbSession) -> None:
    session.query("INSERT INTO counter (name, value) SELECT unnest(?::text[]), 0", _COUNTERS)


def every(pool: Pool) -> list[Tenant]:
    return [Tenant(*row) for row in pool.query(None, f"{_TENANTS} ORDER BY name")]


def find(pool: Pool, name: str) -> Tenant | None:
    if not _NAME.fullmatch(name):
        return None
    found = pool.query(None, f"{_TENANTS} WHERE name = ?", name)
    return Tenant(*found[0]) if found else None


def named(pool: Pool, name: str) -> Tenant:
    if tenant := find(pool, name):
        return tenant
    raise NotFound(f"tenant named '{shown(name)}'", "List them with `bvfs-server tenant list`")


def set_status(pool: Pool, tenant: UUID, status: str) -> None:
    with pool.session(tenant) as session:
        session.query("UPDATE tenant SET status = ? WHERE id = ?", status, tenant)
        audit.record(session, audit.OPERATOR, "tenant.status", status)


def usage(pool: Pool, tenant: UUID) -> TenantHead:
    with pool.session(tenant) as session:
        return head_of(session)


def set_quota(pool: Pool, tenant: UUID, size: int | None) -> None:
    with pool.session(tenant) as session:
        session.query("UPDATE head SET quota_bytes = ?", size)
        audit.record(session, audit.OPERATOR, "tenant.quota", "none" if size is None else str(size))
