"""Storing a file's bytes that a command sends front to back, before any node has them."""

import errno
from functools import partial

from bvfs.content.manifest import Run
from bvfs.model.errors import BvfsError
from bvfs.model.records import EMPTY, Content
from bvfs.vault.ledger import Ledger
from bvfs.vault.write.intake import SMALL, Intake
from bvfs.vault.write.sealing import Sealing


class Draft:
    def __init__(self, ledger: Ledger, intake: Intake, sealing: Sealing) -> None:
        self._ledger, self._intake, self._sealing = ledger, intake, sealing
        self.runs: list[Run] = []
        self._buffer = bytearray()
        self._end = 0
        self._hasher = intake.coding.hasher()
        self._has_holes = False

    async def write(self, offset: int, data: bytes) -> None:
        """A gap before `offset` is a hole."""
        self._ledger.admit(len(data) + len(self._buffer))
        if self._ledger.pace.slowed:
            await self._ledger.pace.wait(len(data))
        if offset < self._end:
            raise BvfsError(errno.EINVAL, "The pieces of a file came out of order")
        if offset > self._end:
            await self._chunk(more=False)
            self.runs.append(Run(None, 0, offset - self._end))
            self._has_holes = True
        self._buffer += data
        self._end = offset + len(data)
        if len(self._buffer) >= self._intake.window:
            await self._chunk(more=True)

    async def finish(self, size: int) -> Content:
        if not size:
            return EMPTY
        await self.write(size, b"")
        await self._chunk(more=False)
        return self._sealing.describe(self.runs, None if self._has_holes else self._hasher.digest())

    async def _chunk(self, *, more: bool) -> None:
        if len(self._buffer) > SMALL:
            cut = await self._intake.cut(partial(bytes, self._buffer), more=more)
            runs = await self._intake.take(cut, self._hasher)
        elif data := bytes(self._buffer):
            runs = [self._intake.take_small(data)]
            self._hasher.update(data)
        else:
            return
        self.runs += runs
        del self._buffer[: sum(run.length for run in runs)]
