"""When a new replica fetches its past: behind programs, or at once for whoever waits for it."""

import errno

import trio

from bvfs.model.errors import BvfsError
from bvfs.replica.peer import Peer
from bvfs.replica.pull.backfill import Backfill
from bvfs.replica.rounds import Rounds
from bvfs.vault.cpu_load import CpuLoad
from bvfs.vault.health import Work
from bvfs.vault.parts import Parts

_BUSY_SHARE, _LOOK_SECONDS = 0.2, 0.02
_LONGEST_PAUSE_SECONDS = 1  # Between two pages, however busy the mount is.
_RETRY_SECONDS = 2


class StillArriving(BvfsError):
    def __init__(self, what: str, why: BvfsError) -> None:
        cause = f"This new replica's {what} is still arriving. {why.cause}"
        super().__init__(why.errno, cause, why.next_step)


class Arrival:
    def __init__(self, parts: Parts, peer: Peer, rounds: Rounds, backfill: Backfill) -> None:
        self._health = parts.ledger.health
        self._peer, self._rounds, self._backfill = peer, rounds, backfill
        self._turn = trio.Lock()

    async def run(self) -> None:
        effort = CpuLoad(_BUSY_SHARE, _LOOK_SECONDS, loop_only=True)
        while self._peer.state.arriving:
            with trio.move_on_after(_LONGEST_PAUSE_SECONDS):
                while await effort.is_busy():
                    pass
            with self._health.background(Work.FETCHING_PAST):
                await self._advance()
            if Work.FETCHING_PAST in self._health.faults:
                await trio.sleep(_RETRY_SECONDS)
        self._health.clear(Work.FETCHING_PAST)
        await trio.sleep_forever()

    async def wait(self, *, past: bool) -> None:
        """Return once the whole present is committed, and the past too if that is asked for."""
        while self._peer.state.lacks(past=past):
            await self._advance()
            self._health.clear(Work.FETCHING_PAST)

    async def _advance(self) -> None:
        async with self._turn:
            if not (what := self._peer.state.arriving):
                return
            try:
                if what == "past" and self._backfill.has_more:
                    await self._fetch_page()
                else:
                    await self._rounds.catch_up()
                    await self._rounds.between(self._backfill.end)
            except BvfsError as error:
                raise StillArriving(what, error) from error

    async def _fetch_page(self) -> None:
        try:
            await self._rounds.between(self._backfill.fetch_page)
        except BvfsError as error:
            if error.errno != errno.ESTALE:
                raise
            await self._rounds.catch_up()  # Its greeting tells what changed on the server.
            await self._rounds.between(self._backfill.fetch_page)
