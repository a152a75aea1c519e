"""Waking the devices that wait for news of a lease, and no others."""

import asyncio
from collections.abc import Iterable
from uuid import UUID

from bvfs.catalog.rows import Row
from bvfs_server.db import wakeups
from bvfs_server.db.connections import DbSession
from bvfs_server.db.pool import Pool

DeviceWaiters = wakeups.Waiters[tuple[UUID, bytes]]  # By tenant and device.

_CHANNEL = "bvfs_leases"
_WATCH_SECONDS = 0.05
_CONTENDED = "SELECT device, path, token, is_busy FROM lease WHERE is_wanted OR NOT is_granted"
_TELL = "SELECT pg_notify(?, concat(current_tenant(), ' ', name)) FROM unnest(?::text[]) name"


def tell(session: DbSession, devices: Iterable[bytes]) -> None:
    """Once this commits, the calls of these devices look again."""
    if names := [device.hex() for device in set(devices)]:
        session.query(_TELL, _CHANNEL, names)


async def listen(url: str, pool: Pool, waiters: DeviceWaiters) -> None:
    def hear(payload: str) -> None:
        tenant, device = payload.split()
        waiters.wake((UUID(tenant), bytes.fromhex(device)))

    # All look again once it listens, for what was said while nobody did.
    await wakeups.follow(url, _CHANNEL, hear, lambda _: _watch(pool, waiters), waiters.wake_all)


async def _watch(pool: Pool, waiters: DeviceWaiters) -> None:
    """Only tenants in which a call waits are read."""
    known: dict[UUID, set[Row]] = {}
    while True:
        before, known = known, {}
        for tenant in {tenant for tenant, _ in waiters.awaited()}:
            now = set(await asyncio.to_thread(pool.query, tenant, _CONTENDED))
            then, known[tenant] = before.get(tenant, set()), now
            changed = {path for _, path, *_ in now ^ then}
            for device, path, *_ in now | then:
                if path in changed:
                    waiters.wake((tenant, device))
        await asyncio.sleep(_WATCH_SECONDS)
