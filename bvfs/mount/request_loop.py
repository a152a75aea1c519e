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
_LOOK_SECONDS = 0.0001  # Asking trio whether others wait takes as long as a request, so not often.
_LOST_SHARE = 0.1
_ALLOWANCE_SECONDS = 0.01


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
    """On a crowded machine polling does harm, so it gets an allowance for the time that it loses.

    It loses time when it is thrown off its core, and when it keeps the caller from running.
    """

    def __init__(self) -> None:
        self._task: trio.lowlevel.Task | None = None
        self._turn_ends = 0.0
        self._poller = select.poll()
        self._repaid_at = 0.0  # When the allowance is whole again.

    async def wait_readable(self, fd: int) -> None:
        task, now, in_vain = trio.lowlevel.current_task(), time.monotonic(), 0.0
        # Another task means that a handler is waiting, most likely for a thread that needs a core.
        if task is self._task and now < self._turn_ends:
            if self._poller.poll(0) or (self._may_poll(now) and self._polled(now)):
                return
            began, now = now, time.monotonic()
            in_vain = min(now - began, POLL_SECONDS)
        if self._task is None:
            self._poller.register(fd, select.POLLIN)
        self._task = task
        await trio.lowlevel.wait_readable(fd)
        woken = time.monotonic()
        if woken - now < in_vain / 2:  # The request came as soon as the core was free.
            self._lose(in_vain, woken)
        self._turn_ends = woken + TURN_SECONDS

    def _may_poll(self, now: float) -> bool:
        return self._repaid_at < now + _ALLOWANCE_SECONDS / _LOST_SHARE

    def _lose(self, seconds: float, now: float) -> None:
        self._repaid_at = max(self._repaid_at, now) + min(seconds, _ALLOWANCE_SECONDS) / _LOST_SHARE

    def _polled(self, now: float) -> bool:
        poll, deadline = self._poller.poll, now + POLL_SECONDS
        while True:
            look, ready = now + _LOOK_SECONDS, False
            while now < look and not ready:
                ready, now = bool(poll(0)), time.monotonic()
            if now > look + _LOOK_SECONDS:
                self._lose(now - look, now)
            if ready or now > deadline:
                return ready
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
