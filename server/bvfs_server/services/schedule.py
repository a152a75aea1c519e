"""The upkeep that each tenant gets by itself, and when each piece is due."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from uuid import UUID

from bvfs.model.units import DAY, HOUR, MINUTE
from bvfs.upkeep import collector
from bvfs_server.services.backup import backups
from bvfs_server.services.placement import scrubbing, tiering
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep import budget, lifecycle
from bvfs_server.services.upkeep.keeper import TenantKeeper, keeping


class ScheduledJob(NamedTuple):
    period: int
    work: Callable[[Server, UUID], object]


def _kept(work: Callable[[TenantKeeper, int], object], server: Server, tenant: UUID) -> None:
    with keeping(server, tenant) as keeper:
        work(keeper, time.time_ns())


def _pack(keeper: TenantKeeper, _now: int) -> None:
    tally = collector.begin(keeper, keeper.server.settings.grace)
    for large in True, False:
        collector.repack(keeper, tally, large=large)


def _collect(keeper: TenantKeeper, _now: int) -> None:
    collector.collect(keeper, keeper.server.settings.grace)


BACKUP = "backup"
JOBS = {
    "lifecycle": ScheduledJob(DAY, partial(_kept, lifecycle.expire_past)),
    "budget": ScheduledJob(MINUTE, budget.keep),
    "packer": ScheduledJob(HOUR, partial(_kept, _pack)),
    "gc": ScheduledJob(6 * HOUR, partial(_kept, _collect)),
    "tiering": ScheduledJob(5 * MINUTE, partial(_kept, tiering.place_packs)),
    "scrubber": ScheduledJob(HOUR, partial(_kept, scrubbing.scrub_due)),
    BACKUP: ScheduledJob(MINUTE, backups.back_up),
}


def period_of(server: Server, name: str) -> int:
    return server.settings.periods.get(name, JOBS[name].period)


def is_due(server: Server, tenant: UUID, name: str) -> bool:
    sql = """SELECT coalesce((SELECT done FROM job WHERE name = ?), created)
        FROM tenant WHERE id = current_tenant()"""
    [(done,)] = server.pool.query(tenant, sql, name)
    # A clock that once ran far ahead must not end all upkeep.
    return bool(abs(time.time_ns() - done) >= period_of(server, name))


def run(server: Server, tenant: UUID, name: str) -> None:
    """If it is cut short, the job stays due. Raises `Busy` if other upkeep has the tenant."""
    JOBS[name].work(server, tenant)
    sql = """INSERT INTO job (name, done) VALUES (?, ?)
        ON CONFLICT (name) DO UPDATE SET done = excluded.done"""
    server.pool.query(tenant, sql, name, time.time_ns())
