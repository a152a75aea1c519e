"""Running each tenant's scheduled jobs when they are due, and expiring abandoned uploads."""

import asyncio
import time
from contextlib import suppress
from functools import partial
from uuid import UUID

from prometheus_client import Gauge

from bvfs.model.units import MINUTE, SECOND
from bvfs.stores.protocol import StoreRefused
from bvfs_server.errors import Busy
from bvfs_server.services import schedule
from bvfs_server.services.accounts import tenants
from bvfs_server.services.files import uploads
from bvfs_server.services.leases import granting
from bvfs_server.services.server import Server
from bvfs_server.workers.lanes import lanes_of, succeeds

_EXPIRY_LANES = 4
_LAST_PASS = Gauge("bvfs_job_last_pass_seconds", "When it last failed for no tenant", ["job"])
BACKUP_LANES, UPKEEP_LANES = 8, 4


async def keep_schedule(name: str, server: Server) -> None:
    if name == schedule.BACKUP:
        lanes = lanes_of(server, name, BACKUP_LANES, connections=3)
    else:  # A tenant's jobs would only find each other busy, so they take turns.
        lanes = lanes_of(server, "upkeep", UPKEEP_LANES, connections=4)
    pause = min(schedule.period_of(server, name) / 4, 5 * MINUTE) / SECOND
    turns: list[asyncio.Task[bool]] = []

    async def start_if_due(tenant: tenants.Tenant) -> None:
        if await asyncio.to_thread(schedule.is_due, server, tenant.id, name):
            work = partial(_run_if_due, server, tenant.id, name)
            turns.append(lanes.start(name, tenant.id, tenant.name, work))

    while True:
        turns.clear()
        looked = [
            await succeeds(name, tenant.name, start_if_due(tenant))
            for tenant in await asyncio.to_thread(tenants.every, server.pool)
        ]
        next_pass = time.monotonic() + pause
        if turns:
            await asyncio.wait(turns, timeout=pause)
        if all(looked) and all(turn.done() and turn.result() for turn in turns):
            _LAST_PASS.labels(name).set(time.time())
        await asyncio.sleep(next_pass - time.monotonic())


def _run_if_due(server: Server, tenant: UUID, name: str) -> None:
    if schedule.is_due(server, tenant, name):  # Another process may have done it meanwhile.
        with suppress(Busy):
            schedule.run(server, tenant, name)


async def expire(server: Server) -> None:
    lifetime, lanes = server.settings.upload_lifetime, lanes_of(server, "expiry", _EXPIRY_LANES, 1)
    old: list[int] = []  # For each tenant, a time before which it has no upload under way.

    async def note_old(tenant: UUID) -> None:
        old.append(await asyncio.to_thread(uploads.old_time, server, tenant, lifetime))

    while True:
        old.clear()
        for tenant in await asyncio.to_thread(tenants.every, server.pool):
            await succeeds("expiry", tenant.name, note_old(tenant.id))
            lanes.start("expiry", tenant.id, tenant.name, partial(_expire, server, tenant.id))
        with suppress(StoreRefused):  # It takes rights of its own, which many keys lack.
            await asyncio.to_thread(server.store.abort_uploads, min(old, default=0))
        await asyncio.sleep(min(max(lifetime, SECOND), 10 * MINUTE) / SECOND)


def _expire(server: Server, tenant: UUID) -> None:
    before = uploads.old_time(server, tenant, uploads.upload_lifetime(server, tenant))
    uploads.expire_uploads(server, tenant, before)
    granting.expire(server, tenant)
