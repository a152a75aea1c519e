"""A gate that every change passes, so that a commit can have a moment with none under way."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio
from trio.lowlevel import ParkingLot


class Gate:
    """A change that never awaits only needs the gate open. A longer one goes `inside`."""

    def __init__(self) -> None:
        self.closed = False
        self.visitors = 0
        self._waiting, self._shutting = ParkingLot(), ParkingLot()
        self._keeper = trio.Lock()

    async def opened(self) -> None:
        """Return with the gate open, and without a checkpoint if it already is."""
        while self.closed:
            await self._waiting.park()

    @asynccontextmanager
    async def inside(self) -> AsyncIterator[None]:
        """Not re-entrant. Go inside before holding a spool, never after."""
        await self.opened()
        self.enter()
        try:
            yield
        finally:
            self.leave()

    def enter(self) -> None:
        assert not self.closed
        self.visitors += 1

    def leave(self) -> None:
        self.visitors -= 1
        if not self.visitors:
            self._shutting.unpark_all()

    @asynccontextmanager
    async def shut(self) -> AsyncIterator[None]:
        """Keep new changes out, and wait for those inside to end."""
        async with self._keeper:
            await trio.lowlevel.checkpoint()  # Those who waited for the last keeper go first.
            self.closed = True
            try:
                while self.visitors:
                    await self._shutting.park()
                yield
            finally:
                self.closed = False
                self._waiting.unpark_all()
