"""Working for several tenants side by side, so that a slow or failing one holds up no other."""

import asyncio
import logging
import threading
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import nullcontext
from uuid import UUID
from weakref import WeakKeyDictionary

from prometheus_client import Counter

from bvfs.model.errors import BvfsError
from bvfs_server.services.server import Server

log = logging.getLogger(__name__)

_FAILURES = Counter("bvfs_job_failures", "Runs that failed for a tenant", ["job"])
SLOW_SECONDS = 10


class Lanes:
    """Up to `width` turns run at once, and one for each tenant. Others wait in their order.

    Turns that were slow the last time share half of the lanes, however many of them there are.
    """

    def __init__(self, width: int) -> None:
        self._lanes = asyncio.Semaphore(width)
        self._slow_lanes = asyncio.Semaphore(max(width // 2, 1))
        self._tenants: defaultdict[UUID, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._turns: dict[tuple[str, UUID], asyncio.Task[bool]] = {}
        self._slow: defaultdict[UUID, set[str]] = defaultdict(set)

    def under_way(self, job: str, tenant: UUID) -> asyncio.Task[bool] | None:
        turn = self._turns.get((job, tenant))
        return turn if turn and not turn.done() else None

    def start(
        self, job: str, tenant: UUID, name: object, work: Callable[[], object]
    ) -> asyncio.Task[bool]:
        """Unless this job's last turn is still under way. The task tells whether it succeeded."""

        async def take() -> bool:
            return await succeeds(job, name, self._take(job, tenant, work))

        turn = self._turns[job, tenant] = self.under_way(job, tenant) or asyncio.create_task(take())
        return turn

    async def _take(self, job: str, tenant: UUID, work: Callable[[], object]) -> None:
        slow = self._slow[tenant]
        async with (
            self._tenants[tenant],
            self._slow_lanes if job in slow else nullcontext(),
            self._lanes,
        ):
            began = time.monotonic()
            try:
                await _in_daemon(work)
            finally:
                (slow.add if time.monotonic() - began > SLOW_SECONDS else slow.discard)(job)


def lanes_of(server: Server, kind: str, width: int, connections: int) -> Lanes:
    """A turn holds so many `connections` at most. The lanes outlast a worker that starts again."""
    made = _MADE.setdefault(asyncio.get_running_loop(), {})
    if kind not in made:
        server.pool.widen(width * connections)  # Or stuck turns would take those of the others.
        made[kind] = Lanes(width)
    return made[kind]


_MADE: WeakKeyDictionary[asyncio.AbstractEventLoop, dict[str, Lanes]] = WeakKeyDictionary()


async def _in_daemon(work: Callable[[], object]) -> None:
    """A job may take hours and is safe to kill, so the process does not wait for it to end."""
    done: Future[object] = Future()
    done.set_running_or_notify_cancel()

    def run() -> None:
        try:
            done.set_result(work())
        except Exception as error:
            done.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    await asyncio.wrap_future(done)


async def succeeds(job: str, tenant: object, work: Awaitable[object]) -> bool:
    """A failure is logged and counted, and left for the worker's next pass."""
    try:
        await work
    except Exception as error:
        is_bug = not isinstance(error, BvfsError)
        log.warning("%s failed for %s: %s", job, tenant, error, exc_info=is_bug)
        _FAILURES.labels(job).inc()
        return False
    return True
