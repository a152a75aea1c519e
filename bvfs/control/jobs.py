"""Long work in the vault's process, which a command follows, and which ends with the command."""

from collections.abc import Awaitable, Callable
from functools import partial

import trio

from bvfs.model.progress import Progress
from bvfs.vault.upload.store_connection import Transfer

_REPORT_SECONDS = 0.3


class Job(Progress):
    def __init__(
        self, nursery: trio.Nursery, work: Callable[[Progress], Awaitable[object]]
    ) -> None:
        self._done = 0
        self._work = Transfer(nursery, partial(work, self))

    def advance(self, done: int) -> None:
        self._done += done

    async def follow(self) -> tuple[int, object]:
        """After a moment: how much is done, and the result if there is one. Raises what it did."""
        with trio.move_on_after(_REPORT_SECONDS):
            await self._work.done.wait()
        if self._work.error:
            raise self._work.error
        return self._done, self._work.result if self._work.done.is_set() else None
