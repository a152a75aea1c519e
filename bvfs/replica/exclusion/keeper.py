"""Renewing this device's leases, and handing each back when it is wanted or idle."""

import errno
import math
from contextlib import suppress

import trio

from bvfs.client.server_client import CallerRefused
from bvfs.model.errors import BvfsError
from bvfs.protocol.leases import KEEP, LEASES, Keep, Kept
from bvfs.replica.leases.records import LeaseGrant, LocalLease, uptime
from bvfs.replica.leases.requests import LeaseRequests
from bvfs.replica.leases.table import LeaseTable
from bvfs.replica.peer import Peer
from bvfs.replica.rounds import Rounds
from bvfs.stores.protocol import StoreError
from bvfs.vault.health import Work
from bvfs.vault.parts import Parts

IDLE_SECONDS = 20  # A laptop that goes to sleep should seldom take a lease along.
_TURN_SECONDS = 0.1  # For so long, a lease that is wanted serves one lock after another,
_GAP_SECONDS = 0.01  # unless they are further apart than this.
_FIRST_USE_SECONDS = 0.15  # SQLite sleeps for up to 0.1 s between its tries.
_LOOK_SECONDS = 1
_POLL_SECONDS = 10
_PAGES_SECONDS = 15  # The kernel may hold them back for a write that waits for another lease.
_MOST_LEASES = LEASES // 2

Tokens = frozenset[bytes]


class LeaseKeeper:
    def __init__(
        self, parts: Parts, peer: Peer, table: LeaseTable, requests: LeaseRequests, rounds: Rounds
    ) -> None:
        self._parts, self._table, self._requests, self._rounds = parts, table, requests, rounds
        self._peer = peer
        self._wanted: tuple[Tokens, Tokens] = frozenset(), frozenset()  # Heard, and busy.
        self._poll = trio.CancelScope()
        self._seconds = math.inf  # A lease's time, as the server last gave it.

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._renew)
            nursery.start_soon(self._hand_back)
            while True:
                await self._table.next_change(self.review())

    def review(self) -> float:
        """Let go of what can go. Returns how soon time alone may change that."""
        table, now, again = self._table, uptime(), _LOOK_SECONDS if self._table.all else math.inf
        locked, busy = table.locked(), set()
        excess = set(sorted(table.all, key=lambda lease: lease.used_at)[:-_MOST_LEASES])
        for lease in list(table.all):
            grant = lease.grant
            if lease in locked:
                lease.used_at = now
                self._regain(lease, locked[lease])
            is_worked_in = table.is_worked_in(lease)
            if lease in locked or is_worked_in:
                if grant and grant.is_wanted:
                    if not (is_worked_in or locked[lease]) and self._shares(lease, grant):
                        continue
                    busy.add(grant.token)
                    again = again if lease in locked else _GAP_SECONDS
            elif grant is None:
                if not (lease.asking or lease.waiters) and now > lease.used_at + _LOOK_SECONDS:
                    table.forget(lease)
            elif not any(map(grant.serves, lease.waiters)):
                if self._is_over(lease, grant, now) or lease in excess:
                    table.retire(lease)
                elif grant.is_wanted:
                    again = _GAP_SECONDS
        heard = {grant.token for grant in self._known() if grant.is_wanted} - busy
        if (wanted := (frozenset(heard), frozenset(busy))) != self._wanted:
            if busy != self._wanted[1] or heard - self._wanted[0]:
                self._poll.cancel()
            self._wanted = wanted
        return again

    def _is_over(self, lease: LocalLease, grant: LeaseGrant, now: float) -> bool:
        idle = now - lease.used_at
        if not grant.is_wanted:
            return grant.is_lost or idle > IDLE_SECONDS
        if grant.first_used == math.inf:
            return idle > _FIRST_USE_SECONDS
        return idle > _GAP_SECONDS or now > grant.first_used + _TURN_SECONDS

    def _regain(self, lease: LocalLease, exclusive: bool) -> None:
        """Locks that were taken alone should count on the other devices too."""
        is_held = lease.grant and lease.grant.serves(exclusive)
        is_due = lease.asking or uptime() > lease.failed_at + _LOOK_SECONDS
        if is_due and not (is_held or lease.is_refused or self._requests.is_alone):
            self._requests.ask(lease, exclusive, 2 * _LOOK_SECONDS)

    def _shares(self, lease: LocalLease, grant: LeaseGrant) -> bool:
        """Only readers are left here. False unless their lease may soon be a shared one."""
        if not grant.is_exclusive or any(lease.waiters):
            return False
        return self._requests.ask(lease, False, 2 * _LOOK_SECONDS).holder is None

    def _known(self) -> list[LeaseGrant]:
        asked = (lease.asking.grant for lease in self._table.all if lease.asking)
        return [*self._table.grants(), *asked]

    def renew_now(self) -> None:
        self._poll.cancel()

    async def _renew(self) -> None:
        while True:
            while not (self._known() or self._requests.is_failing):
                await self._table.next_change(math.inf)
            try:
                await self._renew_once()
            except BvfsError as error:
                if isinstance(error, CallerRefused):
                    for grant in self._table.grants():
                        grant.is_lost = True
                elif error.errno == errno.ESTALE:
                    with suppress(BvfsError):
                        await self._rounds.catch_up()
                await trio.sleep(_LOOK_SECONDS / 2)
            self._table.note_change()

    async def _renew_once(self) -> None:
        self.review()
        held, sent = [grant for grant in self._table.grants() if not grant.is_lost], uptime()
        # A poll that is cut short renews nothing that this device knows of.
        is_urgent = any(grant.until < sent + self._seconds / 2 for grant in held)
        wait = 0 if is_urgent or self._requests.is_failing else _POLL_SECONDS
        heard, busy = map(tuple, self._wanted)
        keep = Keep(*self._requests.identity(), tuple(g.token for g in held), heard, busy, wait)
        keep = keep._replace(receipt=self._peer.state.receipt)
        self._poll = trio.CancelScope()
        with self._poll if wait else trio.CancelScope():
            self._note(held, await self._requests.call(KEEP, keep, wait), sent)

    def _note(self, held: list[LeaseGrant], kept: Kept, sent: float) -> None:
        self._seconds = kept.seconds
        for grant in held:
            grant.is_lost |= grant.token in kept.lost
            grant.until = -math.inf if grant.is_lost else max(grant.until, sent + kept.seconds)
        known = {grant.token: grant for grant in self._known()}
        for token in kept.wanted:
            if token in known:
                known[token].is_wanted = True
            elif token not in self._requests.ended:
                self._table.leaving.add(LeaseGrant(None, b"", True, token, is_wanted=True))

    async def _hand_back(self) -> None:
        health = self._parts.ledger.health
        while True:
            while not self._table.leaving:
                await self._table.next_change(math.inf)
            leaving = list(self._table.leaving)
            # The rounds report an outage.
            with health.background(Work.HANDING_BACK), suppress(StoreError):
                await self._peer.link.require()
                await self._send_all()
                await self._requests.release(leaving)
                self._table.note_handed_back(leaving)
                continue
            await trio.sleep(_LOOK_SECONDS)

    async def _send_all(self) -> None:
        """Any file may have been written under a lock."""
        parts = self._parts
        with parts.ledger.health.background(Work.SAVING_MAPPED_PAGES):
            with trio.move_on_after(_PAGES_SECONDS):
                await parts.kernel.collect(pages=True)
        await parts.saves.seal_closed()
        await parts.saves.finish_under_way()
        await parts.spools.seal_all(timed=True)
        if parts.ledger.rows.head() > self._peer.state.sent:
            await self._rounds.catch_up()

    async def release_all(self) -> None:
        """Call it once the server has all the work, and no program can make more."""
        for lease in self._table.all:
            self._table.retire(lease)
        if (known := self._known()) and not self._requests.is_alone:
            with suppress(BvfsError), trio.move_on_after(2 * _LOOK_SECONDS):
                await self._requests.release(known)
                self._table.note_handed_back(known)
