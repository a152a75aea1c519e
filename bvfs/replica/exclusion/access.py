"""Waiting until a lease may be used: the server has granted it, and its files are current."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import trio

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown
from bvfs.namespace import paths
from bvfs.protocol.leases import Holder
from bvfs.replica.exclusion.keeper import LeaseKeeper
from bvfs.replica.leases.coverage import LeaseCoverage
from bvfs.replica.leases.records import Asking, LeaseGrant, LocalLease, uptime
from bvfs.replica.leases.requests import AGAIN_SECONDS, LeaseRequests
from bvfs.replica.leases.table import LeaseTable
from bvfs.replica.peer import Peer
from bvfs.replica.rounds import Rounds
from bvfs.stores.protocol import StoreError
from bvfs.vault.parts import Parts
from bvfs.vault.upload.store_connection import Transfer

TRY_SECONDS = 5  # For a holder that is not using the lease to hand it over.
_LINGER_SECONDS = 1  # SQLite does not wait but tries again, and must keep its place in the queue.
_TELLING_SECONDS = 15


class HeldElsewhere(BvfsError):
    def __init__(self, path: bytes, holder: Holder) -> None:
        who = (
            f"{shown(holder.device)} ({shown(holder.user)})" if holder.device else "another device"
        )
        cause = f"{shown(path)} is in use on {who}"
        super().__init__(errno.EBUSY, cause, "Try again once the program there is done with it")


class LeaseAccess:
    def __init__(
        self,
        parts: Parts,
        peer: Peer,
        table: LeaseTable,
        coverage: LeaseCoverage,
        requests: LeaseRequests,
        keeper: LeaseKeeper,
        rounds: Rounds,
    ) -> None:
        self._parts, self._rows, self._peer = parts, parts.ledger.rows, peer
        self._table, self._coverage, self._requests = table, coverage, requests
        self._keeper, self._rounds = keeper, rounds

    def use(self, lease: LocalLease, exclusive: bool, *, told: bool) -> bool:
        """Note a use, if the lease allows one now. With `told`, the kernel must be current too."""
        grant, now = lease.grant, uptime()
        is_ready = grant and now < grant.until and (grant.is_told if told else grant.is_current)
        if grant and is_ready and grant.serves(exclusive):
            lease.used_at, grant.first_used = now, min(now, grant.first_used)
            return True
        if lease.is_refused or self._requests.is_alone:
            lease.used_at = now
            return True
        return False

    @asynccontextmanager
    async def holding(
        self, lease: LocalLease, exclusive: bool, *, told: bool, seconds: float | None
    ) -> AsyncIterator[None]:
        """The lease stays on this device inside. Raises HeldElsewhere after so many seconds.

        With None it is a try, which ends as soon as a program elsewhere is found to use the lease.
        Only a caller who holds none of the kernel's locks may wait until that is `told`.
        """
        began, stale = uptime(), 0
        lease.waiters.append(exclusive)
        try:
            if not self.use(lease, exclusive, told=told) and self._is_moved_unsent(lease):
                await self._catch_up()
            while not self.use(lease, exclusive, told=told):
                self._table.locks.raise_if_closed()
                if (grant := lease.grant) and grant.serves(exclusive):
                    await self._prepare(lease, grant)
                elif error := await self._wait_a_while(lease, exclusive, began, seconds):
                    if self._coverage.path(lease.place) is None:  # No other device can name it.
                        break
                    if error.errno != errno.ESTALE or (stale := stale + 1) > 1:
                        raise BvfsError(errno.ENOLCK, error.cause, error.next_step)
                    await self._catch_up()
            yield
        finally:
            lease.waiters.remove(exclusive)
            self._table.note_change()

    def _is_moved_unsent(self, lease: LocalLease) -> bool:
        """The server must know a folder's new path before a lease is asked for below it."""
        state = self._peer.state
        return any(
            entry.since > state.sent and self._rows.find_node(folder, state.sent)
            for folder in paths.ancestry(self._rows, lease.place[0])
            for entry in self._rows.entries_of(folder)
        )

    async def _wait_a_while(
        self, lease: LocalLease, exclusive: bool, began: float, seconds: float | None
    ) -> BvfsError | None:
        asking = self._requests.ask(lease, exclusive, _LINGER_SECONDS if seconds is None else 0)
        if seconds is None:
            asking.tried_at = max(asking.tried_at, began)
        # While the server is failing, the wait ends with this device going on alone.
        if asking.holder and not self._requests.is_failing and _is_over(asking, began, seconds):
            raise HeldElsewhere(asking.grant.path, asking.holder)
        await self._table.next_change(AGAIN_SECONDS)
        return asking.error

    async def _prepare(self, lease: LocalLease, grant: LeaseGrant) -> None:
        if uptime() >= grant.until:
            self._keeper.renew_now()
            await self._table.next_change(AGAIN_SECONDS)
        elif grant.is_current:
            await self.until_told()
            grant.is_told = True
        elif self._peer.state.cursor >= grant.seq or await self._catch_up():
            if (self._coverage.path(lease.place) or grant.path) == grant.path:
                grant.is_current = True
            elif lease.grant is grant:
                self._table.retire(lease)

    async def until_told(self) -> None:
        with trio.move_on_after(_TELLING_SECONDS):  # A write that waits for a lease holds it up.
            await self._parts.kernel.until_current()

    async def _catch_up(self) -> bool:
        """It may take long, but not with a server that is silent."""
        start = partial(Transfer, self._parts.nursery)
        round_, probe = start(self._rounds.catch_up), None
        while not (round_.done.is_set() or self._requests.is_alone):
            with trio.move_on_after(1):
                await round_.done.wait()
            if not round_.done.is_set() and (probe is None or probe.done.is_set()):
                probe = start(partial(self._requests.release, []))
        if isinstance(round_.error, StoreError):
            self._requests.note_failure()
            await trio.sleep(2 * AGAIN_SECONDS)
        elif round_.error:
            raise round_.error
        return round_.done.is_set() and not round_.error


def _is_over(asking: Asking, began: float, seconds: float | None) -> bool:
    now = uptime()
    if seconds is not None:
        return now > began + seconds
    # A holder that has just let go needs a moment to say so.
    is_busy = asking.busy_at > began + AGAIN_SECONDS
    return is_busy or now > max(asking.began + TRY_SECONDS, began + 3 * AGAIN_SECONDS)
