"""Letting a request wait for its tenant's next change, without a thread or a connection."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from uuid import UUID
from weakref import WeakValueDictionary

_POLL_SECONDS = 5  # What a lost wake-up costs.


class ChangeWaiters:
    def __init__(self) -> None:
        self._events: WeakValueDictionary[UUID, asyncio.Event] = WeakValueDictionary()
        self._is_closed = False

    async def rounds(self, tenant: UUID, seconds: float) -> AsyncIterator[None]:
        """One at once, and then one whenever the tenant may have changed, for so long."""
        deadline = time.monotonic() + seconds
        while True:
            # Taken before the caller looks, so that no change falls between looking and waiting.
            change = self._events.setdefault(tenant, asyncio.Event())
            yield
            if self._is_closed or (left := deadline - time.monotonic()) <= 0:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(change.wait(), min(left, _POLL_SECONDS))

    def wake(self, tenant: UUID) -> None:
        if event := self._events.pop(tenant, None):
            event.set()

    def close(self) -> None:
        """End every wait, so that the server can answer those requests before it stops."""
        self._is_closed = True
        for tenant in list(self._events):
            self.wake(tenant)
