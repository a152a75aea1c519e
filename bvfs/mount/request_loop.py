"""How pyfuse3's loop waits for the kernel's next request.

Left alone, it goes through trio's scheduler twice for each request and then sleeps, and waking
costs more than most requests do. Here one task serves request after request, and watches the
device for a moment before it sleeps. pyfuse3 looks `trio` up in its own module, which is how its
asyncio mode works too.
"""

import errno
import math
import os
import time
from types import SimpleNamespace

import pyfuse3
import trio

from bvfs.mount.channel import Channel

POLL_SECONDS = 0.001  # How long to watch for a request before sleeping.
TURN_SECONDS = 0.004  # How long a run of requests may keep other tasks waiting.
_LOOK_SECONDS = 0.0001  # Asking trio whether others wait takes as long as a request, so not often.
_LOOK_NANOSECONDS = int(_LOOK_SECONDS * 1e9)
_LOST_SHARE = 0.1
_ALLOWANCE_SECONDS = 0.01
_CREDIT_SECONDS = _ALLOWANCE_SECONDS / _LOST_SHARE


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

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._task: trio.lowlevel.Task | None = None
        self._turn_ends = 0.0
        self._is_stopped = False
        # When the allowance is whole again. On one core, polling would only starve the caller.
        self._repaid_at = 0.0 if len(os.sched_getaffinity(0)) > 1 else math.inf

    async def wait_readable(self, fd: int) -> None:
        """Answer what the channel has handlers for, until a request for pyfuse3 is taken."""
        channel, task = self._channel, trio.lowlevel.current_task()
        if channel.is_kept:
            channel.is_kept = False
            return
        try:
            while True:
                now, in_vain = time.monotonic(), 0.0
                # Another task means that a handler waits, likely for a thread that needs a core.
                if task is self._task and now < self._turn_ends and not channel.gives_way:
                    if (began := self._serve(now)) is None:
                        return
                    now = time.monotonic()
                    in_vain = min(now - began, POLL_SECONDS) if self._may_poll(began) else 0.0
                self._task, channel.gives_way = task, False
                await trio.lowlevel.wait_readable(fd)
                if self._is_stopped:
                    break
                woken = time.monotonic()
                if woken - now < in_vain / 2:  # The request came as soon as the core was free.
                    self._lose(in_vain, woken)
                self._turn_ends = woken + TURN_SECONDS
        except OSError as error:
            if error.errno not in (errno.ENODEV, errno.ECONNABORTED):
                raise
            self.stop()
        raise trio.ClosedResourceError  # pyfuse3's own sign of the end.

    def stop(self) -> None:
        """pyfuse3 tells only a task that sleeps, and not one that a request has just woken."""
        self._is_stopped = True
        pyfuse3.terminate()

    def _may_poll(self, now: float) -> bool:
        return self._repaid_at < now + _CREDIT_SECONDS

    def _lose(self, seconds: float, now: float) -> None:
        self._repaid_at = max(self._repaid_at, now) + min(seconds, _ALLOWANCE_SECONDS) / _LOST_SHARE

    def _serve(self, now: float) -> float | None:
        """Returns None with a request for pyfuse3, or else since when it has had no request.

        Without leave to poll, it sleeps on the device, which still spares trio's scheduler.
        """
        channel, clock = self._channel, time.monotonic
        take, answer, began = channel.take, channel.answer, now
        channel.has_own_core = self._may_poll(now)
        while True:
            if self._may_poll(now):
                taken = take(_LOOK_NANOSECONDS, 0)
                look, now = now + _LOOK_SECONDS, clock()
                if now > look + _LOOK_SECONDS:
                    self._lose(now - look, now)
            else:
                taken = take(0, _LOOK_NANOSECONDS)
            if taken:
                if not answer():
                    return None
                began = now = clock()
                if now >= self._turn_ends or channel.gives_way:
                    return began
                continue
            if (now := clock()) > began + POLL_SECONDS:
                return began
            others = trio.lowlevel.current_statistics()
            if others.run_sync_soon_queue_size or others.tasks_runnable > 1:
                return began


def wait_eagerly(watch: Watch) -> None:
    """Make pyfuse3 wait in this way."""
    waiting = {**vars(trio.lowlevel), "wait_readable": watch.wait_readable}
    lowlevel = SimpleNamespace(**waiting)
    vars(pyfuse3)["trio"] = SimpleNamespace(**{**vars(trio), "Lock": Baton, "lowlevel": lowlevel})
