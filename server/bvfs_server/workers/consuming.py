"""Feeding a consumer: from JetStream, or else from each tenant's journal."""

import asyncio
import time
from collections.abc import Callable
from uuid import UUID

from bvfs.model.units import SECOND
from bvfs_server.services.accounts import tenants
from bvfs_server.services.events import consumers
from bvfs_server.services.events.outbox import NodeChanged
from bvfs_server.services.server import Server
from bvfs_server.workers.bus import connected

_POLL_SECONDS = 1
_TRUSTED_SECONDS = 5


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


def _handler(name: str, server: Server) -> Callable[[NodeChanged], None]:
    """One answer often covers all the events of a push, which then cost Postgres nothing."""
    covered: dict[str, tuple[int, float]] = {}

    def handle(event: NodeChanged) -> None:
        seq, until = covered.get(event.tenant, (0, 0))
        if event.seq > seq or time.monotonic() > until:
            seq = consumers.CONSUMERS[name].handle(server, UUID(event.tenant), event.seq)
            covered[event.tenant] = seq, time.monotonic() + _TRUSTED_SECONDS

    return handle
