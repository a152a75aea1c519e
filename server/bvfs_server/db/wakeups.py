"""Hearing that a tenant's tree changed. A wake-up may be lost, so listeners also poll."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from uuid import UUID
from weakref import WeakValueDictionary

import psycopg

from bvfs_server.db.connections import BACKEND, LINK_OPTIONS, is_direct
from bvfs_server.db.migrate import require_ready
from bvfs_server.db.pool import opening
from bvfs_server.db.writing import CHANGES_CHANNEL
from bvfs_server.errors import Unavailable

log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.5
POLL_SECONDS = 5  # What a lost wake-up costs.

_Link = psycopg.AsyncConnection[tuple[object, ...]]
_Wake = Callable[[UUID], object]


async def listen(url: str, wake: _Wake, channel: str = CHANGES_CHANNEL) -> None:
    """Runs until it is cancelled, and outlasts Postgres."""
    while True:
        try:
            link = await psycopg.AsyncConnection.connect(url, **LINK_OPTIONS)  # type: ignore[arg-type]
            async with link:
                if is_direct(link, await (await link.execute(BACKEND)).fetchall()):
                    await link.execute(f"LISTEN {channel}")
                    async for notice in link.notifies():
                        wake(UUID(notice.payload))
                else:
                    await _watch_heads(url, link, wake)
        except (psycopg.OperationalError, Unavailable) as error:
            log.warning("Cannot listen for changes: %s", str(error).partition("\n")[0])
            await asyncio.sleep(1)


async def _watch_heads(url: str, link: _Link, wake: _Wake) -> None:
    """A pooler would hand what LISTEN hears to whichever client has the connection by then."""
    begin = opening(await asyncio.to_thread(require_ready, url))
    known: set[tuple[object, ...]] = set()
    while True:
        cursor = await link.execute(f"{begin}; SELECT * FROM heads(); COMMIT")
        heads = set(await (await cursor.set_result(-2)).fetchall())
        for tenant, _ in heads - known:
            wake(UUID(str(tenant)))
        known = heads
        await asyncio.sleep(_WATCH_SECONDS)


class ChangeWaiters:
    """Lets a request wait for its tenant's next change, without a thread or a connection."""

    def __init__(self) -> None:
        self._events: WeakValueDictionary[UUID, asyncio.Event] = WeakValueDictionary()
        self.is_closed = False

    def next_change(self, tenant: UUID) -> asyncio.Event:
        return self._events.setdefault(tenant, asyncio.Event())

    async def rounds(self, tenant: UUID, seconds: float) -> AsyncIterator[None]:
        """One at once, and then one whenever the tenant may have changed, for so long."""
        deadline = time.monotonic() + seconds
        while True:
            # Taken before the caller looks, so that no change falls between looking and waiting.
            change = self.next_change(tenant)
            yield
            if self.is_closed or (left := deadline - time.monotonic()) <= 0:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(change.wait(), min(left, POLL_SECONDS))

    def wake(self, tenant: UUID) -> None:
        if event := self._events.pop(tenant, None):
            event.set()

    def close(self) -> None:
        """End every wait, so that the server can answer those requests before it stops."""
        self.is_closed = True
        for tenant in list(self._events):
            self.wake(tenant)
