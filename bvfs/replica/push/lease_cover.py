"""What a push has to do with leases."""

import math
from collections.abc import Iterable
from contextlib import suppress

import trio
from cachetools import TTLCache

from bvfs.catalog.transaction import Transaction
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Place, loses_content
from bvfs.replica.leases.coverage import LeaseCoverage
from bvfs.replica.leases.records import LeaseGrant, LocalLease, uptime
from bvfs.replica.leases.requests import LeaseRequests
from bvfs.replica.leases.table import LeaseTable
from bvfs.replica.push.queue import Pending

_WAIT_SECONDS = 3
_IN_VAIN, _IN_VAIN_SECONDS = 1000, 10
_AT_ONCE = 16


class PushLeases:
    def __init__(
        self, rows: Transaction, table: LeaseTable, coverage: LeaseCoverage, requests: LeaseRequests
    ) -> None:
        self._rows = rows
        self._table, self._coverage, self._requests = table, coverage, requests
        self._in_vain: TTLCache[Place, None] = TTLCache(_IN_VAIN, _IN_VAIN_SECONDS)
        self._taken: list[tuple[LocalLease, LeaseGrant]] = []

    async def cover(self, places: Iterable[Place]) -> None:
        """Ask for the groups that were changed with no lease, as offline.

        The server takes a change to a group whose lease is elsewhere for a conflict, even if that
        lease is idle.
        """
        held = {grant.place for grant in self._table.grants() if grant.serves(exclusive=True)}
        touched = {self._coverage.group(*place) for place in places}
        limiter = trio.CapacityLimiter(_AT_ONCE)
        async with trio.open_nursery() as nursery:
            for place in filter(None, touched - held - self._in_vain.keys()):
                nursery.start_soon(self._take, place, limiter)

    async def _take(self, place: Place, limiter: trio.CapacityLimiter) -> None:
        async with limiter:
            lease = self._table.of(place)
            lease.is_group = True
            asking = self._requests.ask(lease, True, _WAIT_SECONDS)
            with trio.move_on_after(_WAIT_SECONDS):
                while lease.asking is asking:
                    await self._table.next_change(_WAIT_SECONDS)
            if lease.grant is not asking.grant:
                self._in_vain[place] = None
            else:
                self._taken.append((lease, asking.grant))

    async def uncover(self) -> None:
        """Call it after the push. No program has used these leases, so nothing else is owed."""
        taken, self._taken, unused = self._taken, [], []
        for lease, grant in taken:
            if lease.grant is grant and grant.first_used == math.inf and not self._is_needed(lease):
                lease.grant = None
                unused.append(grant)
        if unused:
            with suppress(BvfsError):  # They lapse, or are found to be wanted.
                await self._requests.release(unused)

    def _is_needed(self, lease: LocalLease) -> bool:
        return bool(lease.waiters) or lease in self._table.locked()

    def is_group_in_use(self, seconds: float) -> bool:
        """Whether a program has worked in a database or a repository within so many seconds."""
        since = uptime() - seconds
        return any(lease.is_group and lease.used_at > since for lease in self._table.all)

    def tokens(
        self, batch: list[Pending], in_groups: set[int]
    ) -> tuple[tuple[bytes, tuple[int, ...]], ...]:
        """The changes that the holders of plain locks made. The server knows a group's by path."""
        found = []
        for grant in self._table.grants():
            made = tuple(
                each.seq
                for each in (batch if grant.lockers else ())
                if each.by.id in grant.lockers
                and grant.first_lock <= each.intent.operation.time <= grant.last_unlock
                and not (grant.missed_upto and each.seq in in_groups)
                and (not grant.missed_upto or self._diverts(each, grant))
            )
            found += [(grant.token, made)] if made else []
        return tuple(found)

    def _diverts(self, each: Pending, grant: LeaseGrant) -> bool:
        """True, and noted, if a change replaces what others saved while the lease was away."""
        rows, op = self._rows, each.intent.operation
        node = loses_content(op) or op.node
        saves = [version.seq for version in rows.versions(node)]
        saves += (entry.since for entry in rows.entries_of(node, each.seq - 1))
        known = grant.diverted.get(node, grant.seq)
        missed = (seq for seq in saves if known < seq <= grant.missed_upto)
        if all(rows.change(seq).device == rows.device for seq in missed):
            return False
        grant.diverted[node] = known
        return True
