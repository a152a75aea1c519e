"""Long work in the vault's process, which a command follows, and which ends with the command."""

from collections.abc import Awaitable, Callable

import trio

from bvfs.model.progress import Progress

_REPORT_SECONDS = 0.3


class Job(Progress):
    def __init__(
        self, nursery: trio.Nursery, work: Callable[[Progress], Awaitable[object]]
    ) -> None:
        self._done = 0
        self._ended = trio.Event()
        self._result: object = None
        self._error: Exception | None = None
        nursery.start_soon(self._run, work)

    async def _run(self, work: Callable[[Progress], Awaitable[object]]) -> None:
        try:
            self._result = await work(self)
        except Exception as error:
            self._error = error
        self._ended.set()

    def advance(self, done: int) -> None:
        self._done += done

    async def follow(self) -> tuple[int, object]:
        """After a moment: how much is done, and the result if there is one. Raises what it did."""
        with trio.move_on_after(_REPORT_SECONDS):
            await self._ended.wait()
        if self._error:
            raise self._error
        return self._done, self._result
