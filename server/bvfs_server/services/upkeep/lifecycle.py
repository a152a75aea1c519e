"""The operator's rules for what expires in a tenant, and the tenant's daily pruning."""

from collections.abc import Callable
from enum import StrEnum
from uuid import UUID

from bvfs.catalog.rows import Rows
from bvfs.model.operations import Forget, Operation
from bvfs.model.units import SECOND
from bvfs.namespace.config import TreeConfig
from bvfs.namespace.plans.pruning import Policy
from bvfs.upkeep import retention
from bvfs_server.db.pool import Pool
from bvfs_server.db.writing import writing
from bvfs_server.errors import Busy
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import audit
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.admission.gate import OperationGate
from bvfs_server.services.upkeep import forgetting
from bvfs_server.services.upkeep.keeper import TenantKeeper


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
        return _ages(Rows(session))


def set_ages(pool: Pool, tenant: UUID, changes: dict[Rule, int | None]) -> None:
    with pool.session(tenant) as session:
        for rule, age in changes.items():
            session.query("DELETE FROM lifecycle WHERE rule = ?", rule.value)
            detail = "none" if age is None else f"{age // SECOND}s"
            audit.record(session, audit.OPERATOR, "tenant.lifecycle", f"{rule}: {detail}")
            if age is not None:
                session.query("INSERT INTO lifecycle (rule, age) VALUES (?, ?)", rule.value, age)


def expire_past(keeper: TenantKeeper, _now: int) -> None:
    """A mount's daily pruning, and the rules. Each erases by itself, so the shortest age counts."""
    terms = config, limits = terms_of(keeper.rows)
    rules = [(policy, limits[rule]) for rule, policy in _POLICIES.items() if rule in limits]
    tree = forgetting.Rereading(keeper.server.pool, keeper.tenant)
    retention.prune(keeper, config, tree.rows, eraser(keeper, terms), rules, tree.renew)
    forgetting.tidy_up(keeper.server, keeper.tenant)


def eraser(
    keeper: TenantKeeper, terms: tuple[TreeConfig, dict[Rule, int]]
) -> Callable[[Operation, Policy], None]:
    """It erases for as long as these terms hold."""
    pool, tenant = keeper.server.pool, keeper.tenant
    caller = Caller(tenant, UUID(int=0), "lifecycle", Role.OWNER).through("bvfs-server")
    scratch_is_logged = False

    def erase(operation: Operation, policy: Policy) -> None:
        nonlocal scratch_is_logged
        with writing(pool, tenant) as tx:
            if terms_of(tx) != terms:  # Whoever changed them may want this kept. The job stays due.
                raise Busy
            gate = OperationGate(tx, caller)
            if isinstance(operation, Forget):
                return forgetting.apply_step(tx, operation, gate.by)
            # One `npm install` would otherwise add hundreds of entries to a log that never shrinks.
            if policy.scratch_only and not scratch_is_logged:
                audit.record(tx.session, caller.email, "erase.scratch", f"from @{tx.seq}")
                scratch_is_logged = True
            gate.apply(operation, audited=not policy.scratch_only)

    return erase


def terms_of(rows: Rows) -> tuple[TreeConfig, dict[Rule, int]]:
    return tenant_config.read(rows), _ages(rows)


def _ages(rows: Rows) -> dict[Rule, int]:
    return {Rule(rule): age for rule, age in rows.query("SELECT rule, age FROM lifecycle")}
