"""Expiring abandoned uploads."""

import asyncio
from contextlib import suppress
from functools import partial
from uuid import UUID

from bvfs.model.units import MINUTE, SECOND
from bvfs.stores.protocol import StoreRefused
from bvfs_server.services.accounts import tenants
from bvfs_server.services.files import expiry
from bvfs_server.services.server import Server
from bvfs_server.workers.faults import succeeds
from bvfs_server.workers.lanes import lanes_of

_LANES = 4


async def expire(server: Server) -> None:
    lifetime, lanes = server.settings.upload_lifetime, lanes_of(server, "expiry", _LANES, 1)
    old: list[int] = []  # For each tenant, a time before which it has no upload under way.

    async def note_old(tenant: UUID) -> None:
        old.append(await asyncio.to_thread(expiry.old_time, server, tenant, lifetime))

    while True:
        old.clear()
        for tenant in await asyncio.to_thread(tenants.every, server.pool):
            await succeeds("expiry", tenant.name, note_old(tenant.id))
            lanes.start("expiry", tenant.id, tenant.name, partial(_expire, server, tenant.id))
        with suppress(StoreRefused):  # It takes rights of its own, which many keys lack.
            await asyncio.to_thread(server.store.abort_uploads, min(old, default=0))
        await asyncio.sleep(min(max(lifetime, SECOND), 10 * MINUTE) / SECOND)


def _expire(server: Server, tenant: UUID) -> None:
    before = expiry.old_time(server, tenant, expiry.upload_lifetime(server, tenant))
    expiry.expire_uploads(server, tenant, before)
