"""Pulls that wait for a change. One task looks for all those of a tenant, in one transaction."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from uuid import UUID

from cachetools import TTLCache
from starlette.concurrency import run_in_threadpool

from bvfs.model.errors import BvfsError
from bvfs.protocol import wire
from bvfs_server.api.context import Credential
from bvfs_server.db.wakeups import POLL_SECONDS, Waiters
from bvfs_server.services.accounts.callers import Caller
from bvfs_server.services.server import Server
from bvfs_server.services.sync import pulls
from bvfs_server.services.sync.pulls import Asker

# After a change, all devices come back to wait. Their cursors are noted together, this much later.
_GATHER_SECONDS = 0.25
_CALLERS = 100_000


@dataclass(eq=False)
class _Poll:
    asker: Asker
    deadline: float
    answer: asyncio.Future[wire.Pulled] = field(default_factory=asyncio.Future)


class _Watch:
    """It runs for as long as pulls of its tenant wait, or may soon."""

    def __init__(self, server: Server, changes: Waiters[UUID], tenant: UUID) -> None:
        self._server, self._changes, self._tenant = server, changes, tenant
        self._loop = asyncio.get_running_loop()
        self._polls: list[_Poll] = []
        self._change = changes.next_change(tenant)
        self._seen: tuple[int, wire.Terms] | None = None
        self._due = 0.0
        self._timer: asyncio.Timeout | None = None
        self.task = asyncio.create_task(self._run())

    def terms_at(self, cursor: int) -> wire.Terms | None:
        """None unless that cursor is the head, as far as this process has heard."""
        is_head = self._seen and self._seen[0] == cursor and not self._change.is_set()
        return self._seen[1] if self._seen and is_head else None

    def add(self, poll: _Poll) -> None:
        self._polls.append(poll)
        pause = _GATHER_SECONDS if self.terms_at(poll.asker.asked.after) else 0
        self._due = min(self._due, self._loop.time() + pause, poll.deadline)
        if self._timer and not self._timer.expired():
            self._timer.reschedule(self._due)

    async def _run(self) -> None:
        while self._polls:
            # Taken before the look, so that no change falls between looking and waiting.
            self._change, self._seen = self._changes.next_change(self._tenant), None
            self._due = self._loop.time() + POLL_SECONDS
            await self._look()
            if not self._changes.is_closed:
                self._due = min([self._due, *(poll.deadline for poll in self._polls)])
                with suppress(TimeoutError):
                    async with asyncio.timeout_at(self._due) as self._timer:
                        await self._change.wait()
                self._timer = None

    async def _look(self) -> None:
        polls, self._polls = self._polls, []
        for poll in polls:
            if self._changes.is_closed or poll.deadline <= self._loop.time():
                poll.asker = poll.asker._replace(terms=None)
        try:
            askers = [poll.asker for poll in polls]
            look = await run_in_threadpool(pulls.look, self._server, self._tenant, askers)
        except Exception as error:
            for poll in polls:
                self._settle(poll, error)
        else:
            self._seen = look.head, look.terms
            for poll, answer in zip(polls, look.answers, strict=True):
                self._settle(poll, answer)

    def _settle(self, poll: _Poll, answer: wire.Pulled | Exception | None) -> None:
        if poll.answer.cancelled():
            return
        if answer is None:
            poll.asker = poll.asker._replace(is_noted=True, is_counted=True)
            self._polls.append(poll)
        elif isinstance(answer, Exception):
            poll.answer.set_exception(answer)
        else:
            poll.answer.set_result(answer)


class Polls:
    def __init__(self, server: Server, changes: Waiters[UUID]) -> None:
        self._server, self._changes = server, changes
        self._watches: dict[UUID, _Watch] = {}
        self._callers: TTLCache[Credential, Caller] = TTLCache(_CALLERS, POLL_SECONDS)

    def knows(self, credential: Credential) -> bool:
        return credential in self._callers

    async def wait_again(self, credential: Credential, asked: wire.Pull) -> wire.Pulled | None:
        """For a device that comes back from a page. None if it must `wait` in the usual way.

        It is not authenticated first, since every look checks the token and the rights anyway.
        """
        caller = self._callers.get(credential)
        watch = self._watches.get(caller.tenant) if caller and asked.wait else None
        if not (caller and watch and (terms := watch.terms_at(asked.after))):
            return None
        if asked.lacks(terms.locks):  # A lock has no seq, so it may have come since its page.
            return None
        return await self._join(credential, Asker(caller, asked, terms, is_counted=False))

    async def wait(self, credential: Credential, caller: Caller, asked: wire.Pull) -> wire.Pulled:
        """For a member. One who is behind is answered apart, so that the page holds up no other."""
        watch = self._watches.get(caller.tenant)
        asker = Asker(caller, asked, watch.terms_at(asked.after) if watch else None)
        if asker.terms is None or asked.lacks(asker.terms.locks):
            page = await run_in_threadpool(pulls.pull, self._server, caller, asked)
            if page.head > asked.after or asked.lacks(page.terms.locks):
                return page
            asker = asker._replace(terms=page.terms, is_noted=True)
        return await self._join(credential, asker)

    async def _join(self, credential: Credential, asker: Asker) -> wire.Pulled:
        poll = _Poll(asker, asyncio.get_running_loop().time() + asker.asked.wait)
        self._watch_of(asker.caller.tenant).add(poll)
        try:
            page = await poll.answer
        except BvfsError:
            self._callers.pop(credential, None)
            raise
        if page.small:
            self._callers[credential] = asker.caller
        else:  # The user has become a guest, and would be answered at once each time.
            self._callers.pop(credential, None)
        return page

    def _watch_of(self, tenant: UUID) -> _Watch:
        if tenant not in self._watches or self._watches[tenant].task.done():
            self._watches[tenant] = _Watch(self._server, self._changes, tenant)
        return self._watches[tenant]
