"""How pyfuse3's loop waits for the kernel's next request.

Left alone, it goes through trio's scheduler twice for each request and then sleeps, and waking
costs more than most requests do. Here one task serves request after request, and watches the
device for a moment before it sleeps. pyfuse3 looks `trio` up in its own module, which is how its
asyncio mode works too. If it ever stops doing so, it simply waits in its own way.
"""

import os
import select
import time
from types import SimpleNamespace

import pyfuse3
import trio

POLL_SECONDS = 0.001  # How long to watch for a request before sleeping.
TURN_SECONDS = 0.004  # How long a run of requests may keep other tasks waiting.
_POLLS_PER_LOOK = 16
_TURNS_REMEMBERED = 8


class Baton:
    """A lock that its last holder takes again for free, unless it let another task run."""

    def __init__(self) -> None:
        self._held = False
        self._waiting = trio.lowlevel.ParkingLot()

    async def __aenter__(self) -> None:
        while self._held:
            await self._waiting.park()
        self._held = True

    async def __aexit__(self, *_: object) -> None:
        self._held = False
        if self._waiting:
            self._waiting.unpark()


class Watch:
    def __init__(self) -> None:
        self._task: trio.lowlevel.Task | None = None
        self._turn_ends = 0.0
        self._poller = select.poll()
        self._cores = len(os.sched_getaffinity(0))
        self._crowding = 0.0  # The share of recent turns that began with no core to spare.

    async def wait_readable(self, fd: int) -> None:
        task, now = trio.lowlevel.current_task(), time.monotonic()
        # Another task means that a handler is waiting, most likely for a thread that needs a core.
        if task is self._task and now < self._turn_ends and self._polled(now + POLL_SECONDS):
            return
        if self._task is None:
            self._poller.register(fd, select.POLLIN)
        self._task = task
        await trio.lowlevel.wait_readable(fd)
        self._crowding += (self._is_crowded() - self._crowding) / _TURNS_REMEMBERED
        self._turn_ends = time.monotonic() + TURN_SECONDS

    def _is_crowded(self) -> bool:
        try:
            fd = os.open("/proc/loadavg", os.O_RDONLY)
            try:
                runnable = int(os.read(fd, 100).split()[3].partition(b"/")[0])
            finally:
                os.close(fd)
        except OSError:
            return True
        return runnable > self._cores

    def _polled(self, deadline: float) -> bool:
        poll = self._poller.poll
        if self._crowding > 0.5:  # Polling would take the core that the caller needs.
            return bool(poll(0))
        while True:
            for _ in range(_POLLS_PER_LOOK):
                if poll(0):
                    return True
            if time.monotonic() > deadline:
                return False
            others = trio.lowlevel.current_statistics()
            if others.run_sync_soon_queue_size or others.tasks_runnable > 1:
                return False


def wait_eagerly() -> bool:
    """Make pyfuse3 wait in this way. On one core, polling would only starve the caller."""
    if len(os.sched_getaffinity(0)) < 2 or getattr(pyfuse3, "trio", None) is not trio:
        return False
    lowlevel = SimpleNamespace(**{**vars(trio.lowlevel), "wait_readable": Watch().wait_readable})
    vars(pyfuse3)["trio"] = SimpleNamespace(**{**vars(trio), "Lock": Baton, "lowlevel": lowlevel})
    return True
