"""What a tenant lets expire, and after how long. With no rule, its past is kept for ever."""

from enum import StrEnum
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.model.units import SECOND
from bvfs.namespace.ages import Ages
from bvfs.namespace.pruning import Policy, planning
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import writing
from bvfs_server.services import audit
from bvfs_server.services.applying import Gate
from bvfs_server.services.callers import Caller, Role
from bvfs_server.services.keeper import TenantKeeper


class Rule(StrEnum):
    VERSIONS = "versions"
    TRASH = "trash"
    UPLOADS = "uploads"
    IDLE = "idle"


_POLICIES = {
    Rule.VERSIONS: Policy(keep=1, whole_moments=True),  # A deleted file's last is the trash's.
    Rule.TRASH: Policy(deleted_only=True),
}


def ages(pool: Pool, tenant: UUID) -> dict[Rule, int]:
    with pool.session(tenant) as session:
        return {Rule(rule): age for rule, age in session.query("SELECT rule, age FROM lifecycle")}


def set_ages(pool: Pool, tenant: UUID, changes: dict[Rule, int | None]) -> None:
    with pool.session(tenant) as session:
        for rule, age in changes.items():
            session.query("DELETE FROM lifecycle WHERE rule = ?", rule.value)
            detail = "none" if age is None else f"{age // SECOND}s"
            audit.record(session, audit.OPERATOR, "tenant.lifecycle", f"{rule}: {detail}")
            if age is not None:
                session.query("INSERT INTO lifecycle (rule, age) VALUES (?, ?)", rule.value, age)


def expire_past(keeper: TenantKeeper, now: int) -> None:
    """Erase as `bvfs prune` and `bvfs trash purge` do. The bytes are left to `gc`."""
    pool, tenant = keeper.server.pool, keeper.tenant
    caller, limits = Caller(tenant, UUID(int=0), "lifecycle", Role.OWNER), ages(pool, tenant)
    for rule, policy in _POLICIES.items():
        if rule in limits:
            old = policy._replace(upto=Ages(keeper.rows).old_seq(limits[rule]))
            with (
                pool.session(tenant, steady=True) as session,
                planning(Rows(session), b"/", old) as plan,
            ):
                for operation in plan.operations(now):
                    with writing(pool, tenant) as tx:
                        Gate(tx, caller).apply(operation)
