"""Telling the kernel to drop what it has cached.

The kernel takes locks for that which a request may hold, and first writes pages that are dirty. So
a notice neither runs on the loop, nor counts among the threads that requests share, and the mount
must answer requests until the last one has ended. Nothing can interrupt it, not even SIGKILL: see
`dead_mans_switch`.
"""

from collections.abc import Callable

import trio


class Notices:
    def __init__(self) -> None:
        self._under_way: set[trio.Event] = set()
        self._has_ended = False

    async def send(self, tell: Callable[[], None]) -> bool:
        """False if the mount is ending, and the kernel was not told."""
        if self._has_ended:
            return False
        self._under_way.add(done := trio.Event())
        try:
            await trio.to_thread.run_sync(tell, limiter=trio.CapacityLimiter(1))
        finally:
            self._under_way.remove(done)
            done.set()
        return True

    async def end(self) -> None:
        self._has_ended = True
        for done in list(self._under_way):
            await done.wait()


notices = Notices()  # Like pyfuse3's session, it is the process's only one.
