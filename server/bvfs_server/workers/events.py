"""Carrying events: from the outbox to NATS, and to a consumer from there or else the journal."""

import asyncio
import time
from contextlib import suppress
from functools import partial
from uuid import UUID

import anyio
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
# After so many turns with no pause, a tenant's commits are published together, once in a rest.
_PROMPT_TURNS, _REST_SECONDS = 8, 1
_TRUSTED_SECONDS = 5


async def relay(server: Server) -> None:
    if server.settings.nats_url is None:
        while True:
            for tenant in await asyncio.to_thread(tenants.every, server.pool):
                await asyncio.to_thread(outbox.discard, server.pool, tenant.id)
            await asyncio.sleep(_SWEEP_SECONDS)
    async with connected(server.settings.nats_url) as bus:
        relaying = _Relay(server, bus)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(wakeups.listen, server.settings.database_url, relaying.wake)
            tasks.start_soon(relaying.confirm)
            tasks.start_soon(relaying.run)


class _Relay:
    def __init__(self, server: Server, bus: Bus) -> None:
        self._pool, self._bus, self._loop = server.pool, bus, asyncio.get_running_loop()
        self._due: dict[UUID, None] = {}  # In turn, so that no tenant holds up the others.
        self._resting: dict[UUID, bool] = {}  # With whether it was woken meanwhile.
        self._streaks: dict[UUID, tuple[int, float]] = {}  # Turns, and the time of the last.
        self._woken = asyncio.Event()

    def wake(self, tenant: UUID) -> None:
        if tenant in self._resting:
            self._resting[tenant] = True
        else:
            self._due[tenant] = None
            self._woken.set()

    def _end_rest(self, tenant: UUID) -> None:
        if self._resting.pop(tenant):
            self.wake(tenant)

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
                        async with asyncio.timeout(left):
                            await self._woken.wait()

    async def _take_turn(self, tenant: UUID) -> None:
        del self._due[tenant]
        if await asyncio.to_thread(outbox.drain_one, self._pool, tenant, self._publish):
            self.wake(tenant)
        elif self._is_busy(tenant):
            self._resting[tenant] = tenant in self._due
            self._due.pop(tenant, None)
            self._loop.call_later(_REST_SECONDS, self._end_rest, tenant)

    def _is_busy(self, tenant: UUID) -> bool:
        """Counts a turn."""
        turns, last = self._streaks.get(tenant, (0, 0.0))
        turns = turns + 1 if (now := time.monotonic()) - last < 2 * _REST_SECONDS else 1
        self._streaks[tenant] = turns, now
        return turns > _PROMPT_TURNS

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
            handler, pause = _Handler(name, server), server.settings.retry_pause / SECOND
            await bus.consume(name, handler.handle, pause, handler.covers)
    else:
        while True:
            more = [
                await asyncio.to_thread(consumers.follow_journal, server, tenant.id, name)
                for tenant in await asyncio.to_thread(tenants.every, server.pool)
            ]
            await asyncio.sleep(0 if any(more) else _POLL_SECONDS)


class _Handler:
    """One answer often covers all the events of a push, which then cost Postgres nothing."""

    def __init__(self, name: str, server: Server) -> None:
        self._consumer, self._server = consumers.CONSUMERS[name], server
        self._covered: dict[str, tuple[int, float]] = {}

    def covers(self, event: outbox.NodeChanged) -> bool:
        seq, until = self._covered.get(event.tenant, (0, 0))
        return event.seq <= seq and time.monotonic() <= until

    def handle(self, event: outbox.NodeChanged) -> None:
        seq = self._consumer.handle(self._server, UUID(event.tenant), event.seq)
        self._covered[event.tenant] = seq, time.monotonic() + _TRUSTED_SECONDS
