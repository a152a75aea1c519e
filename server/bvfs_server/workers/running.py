"""Running workers side by side, and starting again any that fails."""

import asyncio
import logging
import signal
from collections.abc import Awaitable, Callable, Iterable
from functools import partial

from prometheus_client import Counter

from bvfs.model.errors import BvfsError
from bvfs_server.services.events.consumers import CONSUMERS
from bvfs_server.services.schedule import JOBS
from bvfs_server.services.server import Server
from bvfs_server.workers.events import consume, relay
from bvfs_server.workers.indexer import embed, index, mirror
from bvfs_server.workers.upkeep import expire, keep_schedule

log = logging.getLogger(__name__)

# Each runs until it is cancelled.
WORKERS: dict[str, Callable[[Server], Awaitable[None]]] = {
    "relay": relay,
    "expiry": expire,
    **{name: partial(keep_schedule, name) for name in JOBS},
    **{name: partial(consume, name) for name in CONSUMERS},
    "indexer": index,
    "opensearch": mirror,
    "embedder": embed,
}
_PAUSE_SECONDS = 2
_FAILURES = Counter("bvfs_worker_failures", "Times that a worker had to start again", ["worker"])


async def run_workers(server: Server, names: Iterable[str]) -> None:
    """Until SIGTERM or SIGINT."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(_keep_running(server, name)) for name in names]
        await stop.wait()
        await end(tasks)


async def end(tasks: list[asyncio.Task[None]]) -> None:
    """Once may not do: see `bus`."""
    while tasks := [task for task in tasks if task.cancel()]:
        await asyncio.wait(tasks, timeout=_PAUSE_SECONDS)


async def _keep_running(server: Server, name: str) -> None:
    while True:
        try:
            await WORKERS[name](server)
        except* BvfsError as errors:
            log.warning("%s: %s", name, errors.exceptions[0])
        except* Exception:
            log.exception("%s failed", name)
        _FAILURES.labels(name).inc()
        await asyncio.sleep(_PAUSE_SECONDS)
