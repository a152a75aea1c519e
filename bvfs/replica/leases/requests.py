"""Asking the server for leases, and going on alone when it does not answer."""

import errno
import math
from contextlib import suppress
from functools import partial

import trio
from cachetools import TTLCache

from bvfs.client.server_client import CallerRefused, ServerUnavailable
from bvfs.model.errors import BvfsError
from bvfs.protocol.leases import RELEASE, TAKE, Release, Take, Taken
from bvfs.protocol.wire import Call, Reply, Request
from bvfs.replica.leases.coverage import LeaseCoverage
from bvfs.replica.leases.records import Asking, LeaseGrant, LocalLease, uptime
from bvfs.replica.leases.table import LeaseTable
from bvfs.replica.peer import Peer
from bvfs.stores.protocol import StoreError
from bvfs.vault.upload.store_connection import Transfer

OUTAGE_SECONDS = 5  # A server may be away for so long, as in a restart, and locks still hold.
SILENCE_SECONDS = 10
AGAIN_SECONDS = 0.1
_WAIT_SECONDS = 2
_ENDED_TOKENS, _ENDED_SECONDS = 10_000, 60


class LeaseRequests:
    def __init__(
        self, peer: Peer, table: LeaseTable, coverage: LeaseCoverage, nursery: trio.Nursery
    ) -> None:
        self._peer, self._table, self._coverage, self._nursery = peer, table, coverage, nursery
        self._failing_since, self._has_given_up = math.inf, False
        # A reply that was under way may still name these.
        self.ended: TTLCache[bytes, None] = TTLCache(_ENDED_TOKENS, _ENDED_SECONDS)

    @property
    def is_failing(self) -> bool:
        return self._failing_since < math.inf

    @property
    def is_alone(self) -> bool:
        link = self._peer.link
        is_long_gone = link.fault and trio.current_time() >= link.lost_at + OUTAGE_SECONDS
        return self._has_given_up or bool(is_long_gone)

    def note_failure(self, *, was_silent: bool = False) -> None:
        now = trio.current_time()
        self._failing_since = min(self._failing_since, now)
        self._has_given_up |= was_silent or now >= self._failing_since + OUTAGE_SECONDS
        self._table.note_change()

    def note_answer(self) -> None:
        self._failing_since, self._has_given_up = math.inf, False

    def identity(self) -> tuple[bytes, int, bytes]:
        state = self._peer.state
        return self._peer.device, state.epoch, state.keys[-1] if state.keys else b""

    async def call(self, call: Call[Request, Reply], request: Request, wait: int = 0) -> Reply:
        """Silence is counted second by second, so that a pause of this process is none."""
        reply = Transfer(self._nursery, partial(self._peer.call_as_is, call, request))
        for _ in range(wait + SILENCE_SECONDS):
            with trio.move_on_after(1):
                await reply.done.wait()
            if reply.done.is_set():
                break
        else:
            self.note_failure(was_silent=True)
            raise ServerUnavailable(self._peer.client.url, "it does not answer")
        if isinstance(reply.error, StoreError) and not isinstance(reply.error, CallerRefused):
            self.note_failure()
        else:
            self.note_answer()
        if reply.error:
            raise reply.error
        return reply.result

    async def release(self, grants: list[LeaseGrant]) -> None:
        tokens, (device, _, key) = tuple(grant.token for grant in grants), self.identity()
        self.ended.update(dict.fromkeys(tokens))
        await self.call(RELEASE, Release(device, key, tokens))

    def ask(self, lease: LocalLease, exclusive: bool, seconds: float = 0) -> Asking:
        """It goes on while the lease has waiters, and for at least so many seconds."""
        asking, now = lease.asking, uptime()
        if (
            asking is None
            or not asking.grant.serves(exclusive)
            or self._asks_too_much(lease, exclusive)
        ):
            path = self._coverage.path(lease.place) or b""
            asking = lease.asking = Asking(LeaseGrant(lease.place, path, exclusive), now)
            self._nursery.start_soon(self._keep_asking, lease, asking)
            self._table.note_change()
        asking.until = max(asking.until, now + seconds)
        return asking

    def _asks_too_much(self, lease: LocalLease, exclusive: bool) -> bool:
        """A reader must not wait behind what is left of a writer's try that has failed."""
        asking = lease.asking
        is_kept_out = asking and asking.grant.is_exclusive and asking.busy_at > 0
        return bool(is_kept_out) and not (
            exclusive or any(lease.waiters) or self._table.locked().get(lease)
        )

    async def _keep_asking(self, lease: LocalLease, asking: Asking) -> None:
        try:
            while lease.asking is asking and (lease.waiters or uptime() < asking.until):
                if self.is_alone or await self._ask_once(lease, asking):
                    break
        except CallerRefused:
            lease.is_refused = True
        except BvfsError as error:
            asking.error, lease.failed_at = error, uptime()
        if lease.asking is asking:
            lease.asking = None
        self._table.note_change()
        if lease.grant is not asking.grant:
            with suppress(BvfsError):  # A place in the queue lapses by itself.
                await self.release([asking.grant])

    async def _ask_once(self, lease: LocalLease, asking: Asking) -> bool:
        grant, sent = asking.grant, uptime()
        if not grant.path:
            raise BvfsError(errno.ENOENT, "The lease's folder was deleted")
        is_try = asking.busy_at < 0 or sent < asking.tried_at + _WAIT_SECONDS
        take = Take(*self.identity(), grant.token, grant.path, grant.is_exclusive, lease.is_group)
        take = take._replace(wait=_WAIT_SECONDS, is_try=is_try, receipt=self._peer.state.receipt)
        try:
            taken = await self.call(TAKE, take, _WAIT_SECONDS)
        except CallerRefused:
            if not grant.is_exclusive:
                raise
            grant.is_exclusive, grant.is_viewers = False, True
            return False
        except StoreError:
            await trio.sleep(2 * AGAIN_SECONDS)
            return False
        if taken.is_granted:
            self._note_grant(lease, asking, taken, sent)
        else:
            asking.holder = taken.holder
            asking.busy_at = sent if taken.is_busy else -math.inf
            self._table.note_change()
            if is_try and taken.is_busy and sent < asking.tried_at + _WAIT_SECONDS:
                await trio.sleep(AGAIN_SECONDS / 2)
        return taken.is_granted

    def _note_grant(self, lease: LocalLease, asking: Asking, taken: Taken, sent: float) -> None:
        grant, table = asking.grant, self._table
        # While a shared lease was asked for, a program may have used the exclusive one again.
        writes = any(lease.waiters) or table.locked().get(lease) or table.is_worked_in(lease)
        is_step_back = (
            lease.grant and lease.grant.serves(True) and writes and not grant.is_exclusive
        )
        if lease.asking is asking and not is_step_back:
            grant.seq, grant.until, grant.granted_at = taken.seq, sent + taken.seconds, uptime()
            grant.is_wanted |= taken.is_wanted
            table.renew(lease, grant)
            lease.used_at = grant.granted_at
