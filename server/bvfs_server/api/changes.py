"""Letting a request wait for its tenant's next change, without a thread or a connection."""

import asyncio
import time
from contextlib import suppress
from uuid import UUID
from weakref import WeakValueDictionary

_POLL_SECONDS = 5  # What a lost wake-up costs.


class ChangeWaiters:
    def __init__(self) -> None:
        self._events: WeakValueDictionary[UUID, asyncio.Event] = WeakValueDictionary()
        self._is_closed = False

    def next(self, tenant: UUID) -> asyncio.Event:
        """Take it before looking, so that no change falls between looking and waiting."""
        return self._events.setdefault(tenant, asyncio.Event())

    def wake(self, tenant: UUID) -> None:
        if event := self._events.pop(tenant, None):
            event.set()

    def close(self) -> None:
        """End every wait, so that the server can answer those requests before it stops."""
        self._is_closed = True
        for tenant in list(self._events):
            self.wake(tenant)

    def is_over(self, deadline: float) -> bool:
        return self._is_closed or time.monotonic() >= deadline


async def wait_for(change: asyncio.Event, seconds: float) -> None:
    """It may return early, with nothing changed."""
    with suppress(TimeoutError):
        await asyncio.wait_for(change.wait(), min(seconds, _POLL_SECONDS))
