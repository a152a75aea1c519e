"""Whether the store answers, and waiting for it only while it does."""

import errno
import logging
import math
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import trio

from bvfs.content.packs import Packs
from bvfs.content.remote_packs import RemotePacks
from bvfs.model.errors import BvfsError
from bvfs.stores.protocol import StoreRefused, StoreUnavailable
from bvfs.stores.retrying import probe
from bvfs.vault.health import as_fault

log = logging.getLogger(__name__)
T = TypeVar("T")

PATIENCE_SECONDS = 2  # After this much silence, the store is asked whether it is there.
_STATUS_SECONDS = 0.5
_AGAIN_SECONDS = 1
_CROWD = 32  # The kernel sends 64 reads at a time, and those of cached files need their turn.


class Transfer(Generic[T]):
    """Work with the store that goes on whether or not anyone waits for it."""

    result: T

    def __init__(self, nursery: trio.Nursery, work: Callable[[], Awaitable[T]]) -> None:
        self.done = trio.Event()
        self.error: Exception | None = None
        nursery.start_soon(self._run, work)

    async def _run(self, work: Callable[[], Awaitable[T]]) -> None:
        try:
            self.result = await work()
        except Exception as error:
            self.error = error
        self.done.set()


class StoreConnection:
    """The store in a vault's own folder always answers."""

    def __init__(self, packs: Packs, nursery: trio.Nursery) -> None:
        self._store, self._nursery = packs.store, nursery
        self.is_remote = isinstance(packs, RemotePacks)
        self.fault: BvfsError | None = None  # Why the store is offline.
        self.lost_at = math.inf  # When it last went offline.
        self._heard = self._asked = -math.inf
        self._probe: Transfer[None] | None = None
        # Not trio's own, for which the commit loop would then wait. Callers bound their number.
        self._threads = trio.CapacityLimiter(math.inf)
        self._lost = trio.Event()
        self._waiting = 0
        nursery.start_soon(self._watch_for_return)

    async def _watch_for_return(self) -> None:
        while True:
            await self._lost.wait()
            await trio.sleep(PATIENCE_SECONDS)
            if self.fault:
                await self.answers()

    async def answers(self, seconds: float = PATIENCE_SECONDS) -> bool:
        """Ask the store. One that is silent for this long is not offline yet."""
        if not self.is_remote:
            return True
        now = trio.current_time()
        if not self._probe or self._probe.done.is_set() or now > self._asked + PATIENCE_SECONDS:
            self._probe, self._asked = Transfer(self._nursery, self._ask), now
        asked = self._probe
        with trio.move_on_at(self._asked + seconds):
            await asked.done.wait()
        return asked.done.is_set() and not self.fault

    async def _ask(self) -> None:
        began = trio.current_time()
        try:
            await trio.to_thread.run_sync(
                probe, self._store, abandon_on_cancel=True, limiter=self._threads
            )
        except Exception as error:
            self._lose(as_fault(error), began)
        else:
            self._hear()

    async def refresh(self) -> None:
        """Make `fault` current for someone who wants to know, if that is quick."""
        if self.fault or trio.current_time() > self._heard + _STATUS_SECONDS:
            await self.answers(_STATUS_SECONDS)

    async def require_usable(self, seconds: float = PATIENCE_SECONDS) -> bool:
        """Whether the store answers. Raises if the address or the credentials are wrong."""
        answered = await self.answers(seconds)
        if isinstance(self.fault, StoreRefused):
            raise self.fault
        return answered

    async def require(self) -> None:
        """Raise if the store was offline, and still is."""
        if self.fault and not await self.answers():
            self.raise_if_offline()

    async def outlast(self, error: StoreUnavailable, deadline: float) -> None:
        """Return when a request that failed is worth making again, or raise its error."""
        if self.is_remote and error.errno != errno.ENOSPC:
            with trio.move_on_at(deadline):
                await trio.sleep(_AGAIN_SECONDS)
                while not await self.answers():
                    await trio.sleep(_AGAIN_SECONDS)
                return
        raise error

    def raise_if_offline(self) -> None:
        if self.fault:
            raise self.fault.with_traceback(None)

    async def call(
        self, request: Callable[[], T], limiter: trio.CapacityLimiter | None = None
    ) -> T:
        """Use the store from a thread, which a cancelled caller leaves behind."""
        began, limiter = trio.current_time(), limiter or self._threads
        try:
            result = await trio.to_thread.run_sync(request, abandon_on_cancel=True, limiter=limiter)
        except StoreUnavailable as error:
            if self.is_remote and error.errno != errno.ENOSPC:
                self._lose(error, began)
            raise
        self._hear()
        return result

    async def outcome(self, transfer: Transfer[T]) -> T:
        """Wait as long as the store answers. While it is silent, a crowd is sent away."""
        self._waiting += 1
        try:
            while not transfer.done.is_set():
                with trio.move_on_after(PATIENCE_SECONDS):
                    await transfer.done.wait()
                if not (transfer.done.is_set() or await self.answers() or transfer.done.is_set()):
                    self.raise_if_offline()
                    if self._waiting > _CROWD:
                        raise StoreUnavailable(self._store.url, "it does not answer")
        finally:
            self._waiting -= 1
        if transfer.error:
            raise transfer.error
        return transfer.result

    def _hear(self) -> None:
        if self.fault:
            log.info("The store is online again")
            self._lost = trio.Event()
        self.fault, self._heard = None, trio.current_time()

    def _lose(self, fault: BvfsError, since: float) -> None:
        if self._heard <= since:  # Otherwise it has answered a later request.
            if not self.fault:
                log.info("The store is offline: %s", fault)
                self.lost_at = trio.current_time()
            self.fault = fault
            self._lost.set()
