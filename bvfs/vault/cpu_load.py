"""Whether a mount is busy. It is told from CPU time, so that no request has to report itself."""

import time
from collections import deque

import trio


class CpuLoad:
    """A mount is busy if it took more than `share` of a core over the last `looks`.

    With `loop_only`, the work of threads does not count.
    """

    def __init__(
        self, share: float, look_seconds: float, looks: int = 1, *, loop_only: bool = False
    ) -> None:
        self._seconds, self._allowed = look_seconds, share * look_seconds * looks
        self._clock = time.thread_time if loop_only else time.process_time
        self._used: deque[float] = deque(maxlen=looks)  # As each look began.

    async def is_busy(self) -> bool:
        """Waits for one look."""
        self._used.append(self._clock())
        await trio.sleep(self._seconds)
        return self._clock() - self._used[0] > self._allowed
