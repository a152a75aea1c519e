"""Ending a wait for a store or a server when the program that waits is told to stop.

The kernel's own INTERRUPT does not serve. It never comes for a read through the page cache. And it
comes once, for any signal, though programs do not expect a timer or a child to make a file's
`read` or `fsync` fail. So the callers of long waits are looked at instead.
"""

import errno
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import trio

from bvfs.model.errors import BvfsError
from bvfs.mount import callers
from bvfs.mount.channel import HEADER, Channel
from bvfs.mount.write_flags import is_from_a_mapping
from bvfs.vault.upload.store_connection import Transfer

T = TypeVar("T")
_LOOK_SECONDS = 0.05


class Interrupts:
    """Its methods are about the latest request, so a handler calls them before it first waits."""

    def __init__(self) -> None:
        self._waits: dict[trio.CancelScope, int] = {}  # With the thread that each keeps waiting.
        self._begun = trio.Event()

    def start(self, channel: Channel, nursery: trio.Nursery) -> None:
        """Work that nobody waits for any more goes on until the nursery is cancelled."""
        self._channel, self._nursery = channel, nursery
        nursery.start_soon(self._watch)

    def cancelling(self) -> AbstractContextManager[None]:
        """A block that is cancelled, and then raises EINTR."""
        return self.cancelling_for(HEADER.unpack_from(self._channel.request)[-1])

    def cancelling_write(self) -> AbstractContextManager[None]:
        """The kernel would not send a mapping's pages again, so their write never fails."""
        return nullcontext() if is_from_a_mapping(self._channel) else self.cancelling()

    async def leaving(self, work: Callable[[], Awaitable[T]]) -> T:
        """For work that must not stop halfway: only the wait for it ends."""
        transfer = Transfer(self._nursery, work)
        with self.cancelling():
            await transfer.done.wait()
        if transfer.error:
            raise transfer.error
        return transfer.result

    @contextmanager
    def cancelling_for(self, thread: int) -> Iterator[None]:
        """The same, for the caller of any request."""
        with trio.CancelScope() as scope:
            self._waits[scope] = thread
            self._begun.set()
            try:
                yield
            finally:
                del self._waits[scope]
        if scope.cancelled_caught:
            raise BvfsError(errno.EINTR, "The program was told to stop")

    async def _watch(self) -> None:
        while True:
            await self._begun.wait()
            await trio.sleep(_LOOK_SECONDS)
            stopping = set(filter(callers.is_told_to_stop, set(self._waits.values())))
            for scope, thread in self._waits.items():
                if thread in stopping:
                    scope.cancel()
            if not self._waits:
                self._begun = trio.Event()
