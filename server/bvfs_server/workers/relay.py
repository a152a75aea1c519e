"""From the outbox to NATS."""

import asyncio
import time
from contextlib import suppress
from uuid import UUID

from prometheus_client import Counter

from bvfs_server.db import wakeups
from bvfs_server.services import events, tenants
from bvfs_server.services.server import Server
from bvfs_server.workers.bus import Bus, connected

_SWEEP_SECONDS = 10  # What a lost wake-up costs.
_PUBLISHED = Counter("bvfs_events_published", "Events that NATS has acknowledged")


async def relay(server: Server) -> None:
    if server.settings.nats_url is None:
        while True:
            for tenant in await asyncio.to_thread(tenants.every, server.pool):
                await asyncio.to_thread(events.discard, server.pool, tenant.id)
            await asyncio.sleep(_SWEEP_SECONDS)
    async with connected(server.settings.nats_url) as bus:
        relaying = _Relay(server, bus)
        listener = asyncio.create_task(wakeups.listen(server.settings.database_url, relaying.wake))
        try:
            await relaying.run()
        finally:
            listener.cancel()


class _Relay:
    def __init__(self, server: Server, bus: Bus) -> None:
        self._pool, self._bus, self._loop = server.pool, bus, asyncio.get_running_loop()
        self._due: dict[UUID, None] = {}  # In turn, so that no tenant holds up the others.
        self._woken = asyncio.Event()

    def wake(self, tenant: UUID) -> None:
        self._due[tenant] = None
        self._woken.set()

    async def run(self) -> None:
        while True:
            for each in await asyncio.to_thread(tenants.every, self._pool):
                self.wake(each.id)
            next_sweep = time.monotonic() + _SWEEP_SECONDS
            while (left := next_sweep - time.monotonic()) > 0:
                if self._due:
                    await self._take_turn(next(iter(self._due)))
                else:
                    self._woken.clear()
                    with suppress(TimeoutError):
                        await asyncio.wait_for(self._woken.wait(), left)

    async def _take_turn(self, tenant: UUID) -> None:
        del self._due[tenant]
        if await asyncio.to_thread(events.drain_one, self._pool, tenant, self._publish):
            self.wake(tenant)

    def _publish(self, batch: list[events.NodeChanged]) -> None:
        asyncio.run_coroutine_threadsafe(self._bus.publish(batch), self._loop).result()
        _PUBLISHED.inc(len(batch))
