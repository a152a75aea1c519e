"""Carrying events: from the outbox to NATS, and to a consumer from there or else the journal."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from uuid import UUID

from prometheus_client import Counter

from bvfs.model.units import SECOND
from bvfs_server.db import wakeups
from bvfs_server.services.accounts import tenants
from bvfs_server.services.events import consumers, outbox
from bvfs_server.services.server import Server
from bvfs_server.workers.bus import Bus, connected

_SWEEP_SECONDS = 10  # What a lost wake-up costs.
_PUBLISHED = Counter("bvfs_events_published", "Events that NATS has acknowledged")
_POLL_SECONDS = 1
_TRUSTED_SECONDS = 5


async def relay(server: Server) -> None:
    if server.settings.nats_url is None:
        while True:
            for tenant in await asyncio.to_thread(tenants.every, server.pool):
                await asyncio.to_thread(outbox.discard, server.pool, tenant.id)
            await asyncio.sleep(_SWEEP_SECONDS)
    async with connected(server.settings.nats_url) as bus:
        relaying = _Relay(server, bus)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(wakeups.listen(server.settings.database_url, relaying.wake))
            tasks.create_task(relaying.confirm())
            tasks.create_task(relaying.run())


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
        if await asyncio.to_thread(outbox.drain_one, self._pool, tenant, self._publish):
            self.wake(tenant)

    async def confirm(self) -> None:
        """Publish again what NATS has lost. A new connection may mean that it has restarted."""
        is_new = True
        while True:
            for each in await asyncio.to_thread(tenants.every, self._pool):
                await self._confirm(each.id, unsynced_too=is_new)
            is_new = False
            await asyncio.sleep(_SWEEP_SECONDS)
            await self._bus.oldest_place()  # An idle relay too must find that NATS has gone.

    async def _confirm(self, tenant: UUID, *, unsynced_too: bool) -> None:
        page = partial(outbox.published, self._pool, tenant, unsynced_too=unsynced_too)
        after = UUID(int=0)
        while rows := await asyncio.to_thread(page, after):
            gone = await self._bus.lost([each for row in rows for each in row.receipts])
            lost = [row.id for row in rows if not gone.isdisjoint(row.receipts)]
            safe = [row.id for row in rows if row.is_synced and row.id not in lost]
            if lost:  # First, since only these rows tell of the loss.
                await self._bus.rewind(consumers.CONSUMERS, min(gone).place)
            await asyncio.to_thread(outbox.settle, self._pool, tenant, safe=safe, lost=lost)
            if lost:
                self.wake(tenant)
            after = rows[-1].id

    def _publish(self, batch: list[outbox.NodeChanged]) -> list[outbox.Receipt]:
        given = asyncio.run_coroutine_threadsafe(self._bus.publish(batch), self._loop).result()
        _PUBLISHED.inc(len(batch))
        return given


async def consume(name: str, server: Server) -> None:
    if url := server.settings.nats_url:
        async with connected(url) as bus:
            await bus.consume(name, _handler(name, server), server.settings.retry_pause / SECOND)
    else:
        while True:
            more = [
                await asyncio.to_thread(consumers.follow_journal, server, tenant.id, name)
                for tenant in await asyncio.to_thread(tenants.every, server.pool)
            ]
            await asyncio.sleep(0 if any(more) else _POLL_SECONDS)


def _handler(name: str, server: Server) -> Callable[[outbox.NodeChanged], None]:
    """One answer often covers all the events of a push, which then cost Postgres nothing."""
    covered: dict[str, tuple[int, float]] = {}

    def handle(event: outbox.NodeChanged) -> None:
        seq, until = covered.get(event.tenant, (0, 0))
        if event.seq > seq or time.monotonic() > until:
            seq = consumers.CONSUMERS[name].handle(server, UUID(event.tenant), event.seq)
            covered[event.tenant] = seq, time.monotonic() + _TRUSTED_SECONDS

    return handle
