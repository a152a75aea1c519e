"""Back-pressure: while the store is far behind, writers go no faster than it does."""

import trio

from bvfs.model.errors import BvfsError
from bvfs.model.limits import KIB, MIB

_SLOWEST = 256 * KIB  # In bytes a second, so that no write waits long.
_SHARE = 0.8  # Under 1, so that the backlog shrinks.
_SHORTEST_SLEEP = 0.005
BACKLOG_BYTES = 512 * MIB


class BackPressure:
    def __init__(self) -> None:
        self.slowed = False
        self._began = self._turn = 0.0
        self._sent = 0
        self._refusal: BvfsError | None = None

    def restart(self) -> None:
        """Uploads begin after a pause, which says nothing of the store's speed."""
        self._began, self._sent = trio.current_time(), 0

    def count(self, size: int) -> None:
        """An upload begins."""
        self._sent += size

    def refuse(self, why: BvfsError | None) -> None:
        """Have every write fail, while the server would not take its bytes; or no longer."""
        self._refusal, self.slowed = why, why is not None

    async def wait(self, size: int) -> None:
        if self._refusal:
            raise self._refusal.with_traceback(None)
        now = trio.current_time()
        rate = _SHARE * self._sent / max(now - self._began, _SHORTEST_SLEEP)
        self._turn = max(self._turn, now) + size / max(rate, _SLOWEST)
        if self._turn > now + _SHORTEST_SLEEP:
            await trio.sleep_until(self._turn)
