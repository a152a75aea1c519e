"""Hearing news through Postgres. A wake-up may be lost, so those who wait for it also poll."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar
from uuid import UUID
from weakref import WeakValueDictionary

import psycopg

from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import BACKEND, LINK_OPTIONS, is_direct
from bvfs_server.db.migrate import require_ready
from bvfs_server.db.pool import opening
from bvfs_server.db.writing import CHANGES_CHANNEL

log = logging.getLogger(__name__)

_WATCH_SECONDS = 0.5
POLL_SECONDS = 5  # What a lost wake-up costs.

Key = TypeVar("Key")
Listener = psycopg.AsyncConnection[tuple[object, ...]]
_Wake = Callable[[UUID], object]


async def follow(
    url: str,
    channel: str,
    hear: Callable[[str], object],
    watch: Callable[[Listener], Awaitable[None]],
    on_listening: Callable[[], None] = lambda: None,
) -> None:
    """Runs until it is cancelled, and outlasts Postgres. Behind a pooler, it runs `watch` instead.

    A pooler would hand what LISTEN hears to whichever client has the connection by then.
    """
    while True:
        try:
            link = await psycopg.AsyncConnection.connect(url, **LINK_OPTIONS)  # type: ignore[arg-type]
            async with link:
                if is_direct(link, await (await link.execute(BACKEND)).fetchall()):
                    await link.execute(f"LISTEN {channel}")
                    on_listening()
                    async for notice in link.notifies():
                        hear(notice.payload)
                else:
                    await watch(link)
        except (psycopg.OperationalError, BvfsError) as error:
            log.warning("Cannot listen on %s: %s", channel, str(error).partition("\n")[0])
            await asyncio.sleep(1)


async def listen(url: str, wake: _Wake, channel: str = CHANGES_CHANNEL) -> None:
    """Wakes each tenant whose tree has changed."""
    await follow(url, channel, lambda tenant: wake(UUID(tenant)), partial(_watch_heads, url, wake))


async def _watch_heads(url: str, wake: _Wake, link: Listener) -> None:
    begin = opening(await asyncio.to_thread(require_ready, url))
    known: set[tuple[object, ...]] = set()
    while True:
        cursor = await link.execute(f"{begin}; SELECT * FROM heads(); COMMIT")
        heads = set(await (await cursor.set_result(-2)).fetchall())
        for tenant, _ in heads - known:
            wake(UUID(str(tenant)))
        known = heads
        await asyncio.sleep(_WATCH_SECONDS)


class Waiters(Generic[Key]):
    """Lets a request wait for news of something, without a thread or a connection."""

    def __init__(self) -> None:
        self._events: WeakValueDictionary[Key, asyncio.Event] = WeakValueDictionary()
        self.is_closed = False

    def awaited(self) -> list[Key]:
        return list(self._events)

    def next_change(self, key: Key) -> asyncio.Event:
        return self._events.setdefault(key, asyncio.Event())

    async def rounds(
        self, key: Key, seconds: float, at_least_every: float = POLL_SECONDS
    ) -> AsyncIterator[None]:
        """One at once, and then one whenever there may be news, for so long."""
        deadline = time.monotonic() + seconds
        while True:
            # Taken before the caller looks, so that no change falls between looking and waiting.
            change = self.next_change(key)
            yield
            if self.is_closed or (left := deadline - time.monotonic()) <= 0:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(min(left, at_least_every)):
                    await change.wait()

    def wake(self, key: Key) -> None:
        if event := self._events.pop(key, None):
            event.set()

    def wake_all(self) -> None:
        for key in self.awaited():
            self.wake(key)

    def close(self) -> None:
        """End every wait, so that the server can answer those requests before it stops."""
        self.is_closed = True
        self.wake_all()
