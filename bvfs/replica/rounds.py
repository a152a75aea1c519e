"""When a replica talks to its server. A round pushes all that is pending, and then pulls.

So a long queue is rebased once, not after each batch, and draining it takes linear time.
"""

import errno
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

import trio

from bvfs.catalog.tables import provisional
from bvfs.model.activities import Activity
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Operation
from bvfs.model.units import SECOND
from bvfs.protocol import wire
from bvfs.replica.greeting import Greeting
from bvfs.replica.peer import HeardPage, Peer
from bvfs.replica.pull.backfill import Backfill
from bvfs.replica.pull.puller import Puller
from bvfs.replica.push.outbox import Outbox
from bvfs.replica.push.pusher import Pusher
from bvfs.stores.protocol import StoreUnavailable
from bvfs.vault.cpu_load import CpuLoad
from bvfs.vault.health import Work
from bvfs.vault.parts import Parts
from bvfs.vault.upload.store_connection import Transfer

_LOOK_SECONDS = 0.05
_BURST_CHANGES = 25  # In one look. A round would slow such a writer, so it waits for the end,
_BURST_SECONDS = 10  # but no longer than this.
_GROUP_SECONDS = 2  # Likewise for a run of commits. Whoever takes the lease gets them at once.
_BUSY_SHARE = 0.2  # Of the loop's time.
_PAUSE_SECONDS = 0.003  # For each operation sent: several times what it cost.
_OVERDUE = 30 * SECOND  # Changes of this age go at full speed.
_RETRY_SECONDS = 1
_FIRST_SAVE = 5 * SECOND  # How long a new file that is still open waits for its first version.
_LISTEN_SECONDS = 20


class Rounds:
    def __init__(
        self,
        parts: Parts,
        peer: Peer,
        pusher: Pusher,
        puller: Puller,
        outbox: Outbox,
        after_round: Callable[[], Awaitable[None]],
        refusal: BvfsError | None,
    ) -> None:
        self._parts, self._ledger, self._rows = parts, parts.ledger, parts.ledger.rows
        self._link, self._outbox, self._after_round = peer.link, outbox, after_round
        self._peer, self._pusher, self._puller = peer, pusher, puller
        self._lock, self._refusal = trio.Lock(), refusal
        self.unpark = False  # Whether the next `catch_up` tries parked work again.
        self._greeting, self._greeted = Greeting(parts, peer), False
        self.backfill = Backfill(parts, peer, puller.terms)
        self._has_news = True
        self._heard: HeardPage | None = None  # What the long poll brought.
        self._ended = trio.lowlevel.ParkingLot()

    async def run(self) -> None:
        while True:
            await self._until_due()
            with self._ledger.health.background(Work.SYNCING):
                async with self._lock:  # Offline too, so that `status` can count.
                    await self._puller.sorter.catch_up(self._rows.head())
                await self._link.require()
                await self._round(self._push_behind)
            # Rebases, which hold up the mount, get a quarter of the time at most.
            rest = 3 * self._puller.blocked_seconds
            await trio.sleep(
                _RETRY_SECONDS if Work.SYNCING in self._ledger.health.faults else min(rest, 5)
            )

    async def _push_behind(self) -> None:
        """Only this round may use the long poll's page. A command needs a fresh one."""
        await self._parts.saves.outwait()  # Or `touch done` would arrive before the data.
        self._peer.heard, self._heard = self._heard, None
        await self._pusher.push(self._ripe(), self._give_way, pull=self._pull_request)

    def _pull_request(self) -> wire.Pull:
        return self._puller.request(self._peer.state.cursor, 0)

    async def _give_way(self, sent: int) -> None:
        """A push shares the loop with the mount, so a long one pauses while programs use that."""
        if sent <= _BURST_CHANGES:
            return
        if abs(time.time_ns() - self._rows.change(self._peer.state.sent).time) > _OVERDUE:
            return
        effort = CpuLoad(_BUSY_SHARE, _LOOK_SECONDS, loop_only=True)
        with trio.move_on_after(sent * _PAUSE_SECONDS):
            while not self._lock.statistics().tasks_waiting:
                if not await effort.is_busy():
                    return

    async def catch_up(self) -> None:
        """Return once every change so far is acknowledged or parked, and the server's are here.

        Raises if the server is offline. The work goes on if the caller is cancelled.
        """

        async def push() -> None:
            if self.unpark and provisional.has_parked(self._rows):
                await self._puller.pull(unpark=True)
            self.unpark = False
            await self._pusher.push(self._rows.head(), pull=self._pull_request)

        seen = self._puller.sorter.publications
        await self._wait_for(push)
        # What a rebase published is earlier work too, and so is all behind a crossing.
        while seen != (seen := self._puller.sorter.publications):
            await self._wait_for(push)

    async def apply_there(self, operation: Operation, by: Activity) -> None:
        await self._wait_for(partial(self._pusher.apply_there, operation, by))

    async def between(self, work: Callable[[], Awaitable[None]]) -> None:
        """Do this while no round is under way. It goes on if the caller is cancelled."""

        async def alone() -> None:
            try:
                async with self._lock:
                    await work()
            finally:
                self._ended.unpark_all()

        await self._see_through(alone)

    async def _wait_for(self, push: Callable[[], Awaitable[None]]) -> None:
        await self._see_through(partial(self._round, push))

    async def _see_through(self, work: Callable[[], Awaitable[None]]) -> None:
        if self._refusal:
            raise self._refusal.with_traceback(None)
        await self._link.require()
        await self._link.outcome(Transfer(self._parts.nursery, work))

    async def _round(self, push: Callable[[], Awaitable[None]]) -> None:
        try:
            async with self._lock:
                try:
                    await self._try_twice(push)
                except StoreUnavailable as error:  # A probe that gets through must not hide it.
                    self._ledger.health.faults[Work.SYNCING] = error
                    raise
                self._ledger.health.clear(Work.SYNCING)
                await self._after_round()
        finally:
            self._ended.unpark_all()

    async def _try_twice(self, push: Callable[[], Awaitable[None]]) -> None:
        try:
            await self._try(push)
        except BvfsError as error:
            if error.errno != errno.ESTALE:
                raise
            await self._try(push)  # The greeting tells what changed on the server.

    async def _try(self, push: Callable[[], Awaitable[None]]) -> None:
        self._has_news = False
        try:
            if not self._greeted or self._greeting.has_news():
                await self._greeting.greet()
                await self._pusher.end_doubt()
                self._greeted = True
            await self._complete_present()
            await push()
            while (fenced := self._pusher.take_contest()) is not None:
                await self._puller.pull(fenced=fenced)
                await push()
            await self._puller.pull()
        except BaseException:
            self._greeted, self._has_news = False, True
            raise
        finally:
            self._peer.heard = None

    async def _complete_present(self) -> None:
        """A mount that has only its own folder cannot rebase, but it pushes meanwhile."""
        fenced = None
        while self.backfill.lacks_present:
            if fenced is None:
                await self._pusher.push(self._ripe())
                fenced = self._pusher.take_contest()
            await self.backfill.fetch_page()
        if fenced is not None:
            await self._puller.pull(fenced=fenced)

    def _ripe(self) -> int:
        """The seq before the first new file that should not yet be seen, since it is empty."""
        seq, now = self._rows.head(), time.monotonic_ns()
        for spool in self._parts.spools.named():
            if not self._rows.node(spool.node).version and now - spool.began < _FIRST_SAVE:
                seq = min([seq, *(entry.since - 1 for entry in self._rows.entries_of(spool.node))])
        return seq

    async def _until_due(self) -> None:
        burst_began = None
        while True:
            if not (self._ledger.work.is_set() or self._is_due()):
                with trio.move_on_after(_LISTEN_SECONDS):
                    await self._ledger.work.wait()
            before = self._rows.head()
            await trio.sleep(_LOOK_SECONDS)
            changes, now = self._rows.head() - before, trio.current_time()
            is_long = changes > _BURST_CHANGES
            if is_long or (changes and self._pusher.leases.is_group_in_use(_LOOK_SECONDS)):
                burst_began = burst_began or now
                if now < burst_began + (_BURST_SECONDS if is_long else _GROUP_SECONDS):
                    continue
            if self._is_due():
                return

    def _is_due(self) -> bool:
        return self._has_news or self._outbox.has_grown or self._ripe() > self._peer.state.sent

    async def listen(self) -> None:
        """A long poll. Its page serves the next round, unless another round has overtaken it."""
        while True:
            while self._has_news or self._lock.locked():
                await self._ended.park()
            request, heard = self._puller.request(self._peer.state.cursor, _LISTEN_SECONDS), None
            with suppress(BvfsError):  # The round meets the same fault, and reports it.
                heard = await self._peer.listen(request)
            while self._lock.locked():  # The news may be that round's own push.
                await self._ended.park()
            cursor, terms = self._peer.state.cursor, self._puller.terms.heard
            if heard is None or heard.page.head > cursor or heard.page.terms != terms:
                self._heard, self._has_news = heard, True
                self._ledger.wake()
