"""Expiring abandoned uploads."""

import asyncio
import time

from bvfs.model.units import MINUTE, SECOND
from bvfs_server.services import expiry, tenants
from bvfs_server.services.server import Server


async def expire(server: Server) -> None:
    lifetime = server.settings.upload_lifetime
    while True:
        before = max(time.time_ns() - lifetime, 0)
        for tenant in await asyncio.to_thread(tenants.every, server.pool):
            await asyncio.to_thread(expiry.expire_uploads, server, tenant.id, before)
        await asyncio.to_thread(server.store.abort_uploads, before)
        await asyncio.sleep(min(max(lifetime, SECOND), 10 * MINUTE) / SECOND)
