"""Waking the devices that wait for news of a lease, and no others."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from uuid import UUID
from weakref import WeakValueDictionary

import psycopg

from bvfs.catalog.rows import Row
from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import BACKEND, LINK_OPTIONS, DbSession, is_direct
from bvfs_server.db.pool import Pool

log = logging.getLogger(__name__)

_CHANNEL = "bvfs_leases"
_WATCH_SECONDS = 0.05
_CONTENDED = "SELECT device, path, token, is_busy FROM lease WHERE is_wanted OR NOT is_granted"


def tell(session: DbSession, devices: Iterable[bytes]) -> None:
    """Once this commits, the calls of these devices look again."""
    if names := [device.hex() for device in set(devices)]:
        session.query("SELECT pg_notify(?, name) FROM unnest(?::text[]) name", _CHANNEL, names)


class LeaseWaiters:
    """Lets a call wait without a thread or a connection."""

    def __init__(self) -> None:
        self._events: WeakValueDictionary[bytes, asyncio.Event] = WeakValueDictionary()
        self._tenants = Counter[UUID]()  # How many calls wait in each.
        self._is_closed = False

    async def rounds(
        self, tenant: UUID, device: bytes, seconds: float, at_least_every: float
    ) -> AsyncIterator[None]:
        """One at once, and then one whenever there may be news for the device, for so long."""
        deadline = time.monotonic() + seconds
        while True:
            # Taken before the caller looks, so that no news falls between looking and waiting.
            news = self._events.setdefault(device, asyncio.Event())
            yield
            if self._is_closed or (left := deadline - time.monotonic()) <= 0:
                return
            self._tenants[tenant] += 1
            try:
                with suppress(TimeoutError):
                    await asyncio.wait_for(news.wait(), min(left, at_least_every))
            finally:
                self._tenants[tenant] -= 1

    def close(self) -> None:
        """End every wait, so that the server can answer those calls before it stops."""
        self._is_closed = True
        self._wake(list(self._events))

    async def listen(self, url: str, pool: Pool) -> None:
        """Runs until it is cancelled, and outlasts Postgres."""
        while True:
            try:
                link = await psycopg.AsyncConnection.connect(url, **LINK_OPTIONS)  # type: ignore[arg-type]
                async with link:
                    if is_direct(link, await (await link.execute(BACKEND)).fetchall()):
                        await link.execute(f"LISTEN {_CHANNEL}")
                        self._wake(list(self._events))  # For what was said while nobody listened.
                        async for notice in link.notifies():
                            self._wake([bytes.fromhex(notice.payload)])
                await self._watch(pool)
            except (psycopg.OperationalError, BvfsError) as error:
                log.warning("Cannot listen for leases: %s", str(error).partition("\n")[0])
                await asyncio.sleep(1)

    async def _watch(self, pool: Pool) -> None:
        """LISTEN hears nothing behind a pooler. Only tenants in which a call waits are read."""
        known: dict[UUID, set[Row]] = {}
        while True:
            before, known = known, {}
            for tenant in +self._tenants:
                now = set(await asyncio.to_thread(pool.query, tenant, _CONTENDED))
                then, known[tenant] = before.get(tenant, set()), now
                changed = {path for _, path, *_ in now ^ then}
                self._wake(device for device, path, *_ in now | then if path in changed)
            await asyncio.sleep(_WATCH_SECONDS)

    def _wake(self, devices: Iterable[bytes]) -> None:
        for device in devices:
            if event := self._events.pop(device, None):
                event.set()
