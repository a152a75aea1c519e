"""Keeping a space's stored chunks under the budget that `bvfs config` gave it."""

from uuid import UUID

from bvfs.model.text import shown
from bvfs.model.units import format_size, parse_size
from bvfs.upkeep import budget, collector, retention
from bvfs_server.db.writing import CHANGES_CHANNEL
from bvfs_server.services import tenant_config
from bvfs_server.services.accounts import audit, devices
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep import forgetting, lifecycle
from bvfs_server.services.upkeep.keeper import TenantKeeper, keeping

_NAMES_SHOWN = 5
_STATE = """SELECT budget, budget_seq, over_budget, (SELECT seq FROM head),
        (SELECT coalesce(sum(size), 0) FROM pack)
    FROM config WHERE budget IS NOT NULL"""


def keep(server: Server, tenant: UUID) -> None:
    """A space is surveyed only if it is over its budget, and something has changed."""
    for typed, looked_at, earlier, seq, stored in server.pool.query(tenant, _STATE):
        obstacle = None
        if stored > parse_size(typed):
            with server.pool.session(tenant) as session:
                hold = devices.earliest_hold(session)
                released = bool(session.query("SELECT 1 FROM erased WHERE seq <= ? LIMIT 1", hold))
            if seq == looked_at and not released:
                return
            with keeping(server, tenant) as keeper:
                obstacle = _shrink(keeper, int(stored), released)
        elif earlier is None:
            return
        with server.pool.session(tenant) as session:
            sql = "UPDATE config SET budget_seq = ?, over_budget = ? WHERE budget = ?"
            session.query(sql, seq, obstacle, typed)
            if obstacle != earlier:
                session.notify(CHANGES_CHANNEL)


def _shrink(keeper: TenantKeeper, stored: int, released: bool) -> str | None:
    """Returns why the budget is not met. If `released`, devices have let go of erased bytes."""
    server, tenant = keeper.server, keeper.tenant
    terms = config, _ = lifecycle.terms_of(keeper.rows)
    if config.budget is None:
        return None
    limit = parse_size(config.budget)
    with server.pool.reading(tenant) as rows:
        outlook = budget.survey(server.reader_of(tenant, rows), config.scratch, limit)
    if cut := outlook.cut:
        with server.pool.session(tenant) as session:
            audit.record(session, "lifecycle", "erase.budget", f"{format_size(limit)}: {cut}")
        policies = cut.policies(tenant_config.scratch_of(keeper.rows), outlook.head)
        tree, erase = forgetting.Rereading(server.pool, tenant), lifecycle.eraser(keeper, terms)
        retention.apply(keeper, config, policies, tree.rows, erase, tree.renew)
        forgetting.tidy_up(server, tenant)
    if cut or released or stored - outlook.needed > outlook.needed // budget.HEADROOM:
        collector.collect(keeper, 0)  # What a known device may still need stays all the same.
    with server.pool.session(tenant) as session:
        names = ", ".join(map(shown, devices.holding_erased(session)[:_NAMES_SHOWN]))
    waiting = f"The space is over its budget until these devices have synced: {names}"
    return outlook.obstacle() or (waiting if names else None)
