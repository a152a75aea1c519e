"""Expiring abandoned uploads."""

import asyncio
from contextlib import suppress
from uuid import UUID

from bvfs.model.units import MINUTE, SECOND
from bvfs.stores.protocol import StoreRefused
from bvfs_server.services import expiry, tenants
from bvfs_server.services.server import Server
from bvfs_server.workers.faults import succeeds


async def expire(server: Server) -> None:
    lifetime = server.settings.upload_lifetime
    while True:
        old: list[int] = []
        for tenant in await asyncio.to_thread(tenants.every, server.pool):
            work = asyncio.to_thread(_expire, server, tenant.id, old)
            await succeeds("expiry", tenant.name, work)
        with suppress(StoreRefused):  # It takes rights of its own, which many keys lack.
            await asyncio.to_thread(server.store.abort_uploads, min(old, default=0))
        await asyncio.sleep(min(max(lifetime, SECOND), 10 * MINUTE) / SECOND)


def _expire(server: Server, tenant: UUID, old: list[int]) -> None:
    """Adds to `old` the time before which this tenant has no upload under way in the store."""
    old.append(expiry.old_time(server, tenant, server.settings.upload_lifetime))
    before = expiry.old_time(server, tenant, expiry.upload_lifetime(server, tenant))
    expiry.expire_uploads(server, tenant, before)
