"""Pulls that wait together."""

import asyncio
import errno
import time
from contextlib import asynccontextmanager

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.operations import TakeSnapshot
from bvfs.protocol import wire
from bvfs_server.api.context import Credential
from bvfs_server.api.polls import Polls
from bvfs_server.db.pipelines import Pipeline
from bvfs_server.db.wakeups import Waiters
from bvfs_server.services.accounts import tokens
from tests.server.clients import Device, new_folder
from tests.servers import http_client

REVOCATIONS = {
    "token": ("UPDATE token SET revoked = 1 WHERE account = ?", errno.EKEYREJECTED),
    "device": ("UPDATE device SET revoked = 1 WHERE account = ?", errno.EACCES),
    "member": ("DELETE FROM membership WHERE account = ?", errno.EKEYREJECTED),
    "role": ("UPDATE membership SET role = 'guest' WHERE account = ?", errno.EACCES),
}


class Waiting:
    """The polls of one API process, in this one."""

    def __init__(self, tenant):
        self.tenant, self.changes = tenant, Waiters()
        self.polls = Polls(tenant.server, self.changes)

    def start(self, token, device, after, locks=b""):
        async def poll():
            credential, asked = Credential(token, None), wire.Pull(device.id, 1, after, after, 20)
            asked = asked._replace(locks=locks)
            return await self.polls.wait_again(credential, asked) or await self.polls.wait(
                credential, tokens.authenticate(self.tenant.server.pool, token), asked
            )

        return asyncio.create_task(poll())

    async def until_noted(self, count, cursor):
        """And until the look that has noted them is over."""
        sql, watches = "SELECT FROM device WHERE cursor = ?", self.polls._watches
        while not (
            self.tenant.id in watches
            and watches[self.tenant.id].terms_at(cursor)
            and [poll.asker.is_noted for poll in watches[self.tenant.id]._polls] == [True] * count
        ):
            await asyncio.sleep(0.01)
        return len(self.tenant.server.pool.query(self.tenant.id, sql, cursor))

    def commit(self, device):
        seq = device.apply(new_folder(b"%d" % device.pushes))
        self.changes.wake(self.tenant.id)
        return seq


@asynccontextmanager
async def waiting_in(tenant):
    async with asyncio.timeout(60):
        yield (waiting := Waiting(tenant))
    waiting.changes.close()


def test_a_commit_costs_one_statement_for_each_idle_device(tenant, http, device, monkeypatch):
    idle, sent, send = [Device(http) for _ in range(19)], [], Pipeline.send

    def counting(self, statements):
        sent.extend(each.key[0] for each in statements)
        send(self, statements)

    async def run():
        async with waiting_in(tenant) as waiting:
            polls = [waiting.start(tenant.token, each, 1) for each in idle]
            await waiting.until_noted(19, 1)
            monkeypatch.setattr(Pipeline, "send", counting)
            waiting.commit(device)
            pages = await asyncio.gather(*polls)
            polls = [waiting.start(tenant.token, each, 2) for each in idle]
            assert await waiting.until_noted(19, 2) == 19
            cost = list(sent)
        await asyncio.gather(*polls)
        return pages, cost

    pages, cost = asyncio.run(run())
    assert all(page == pages[0] and page.seq == 2 and page.receipt for page in pages)
    assert sum("FROM version" in sql for sql in cost) == 1
    assert len(cost) <= 19 + 60


@pytest.mark.parametrize("what", REVOCATIONS)
@pytest.mark.parametrize("when", ["while it waits", "before it comes back"])
def test_rights_are_checked_for_each(api, tenant, http, device, what, when):
    (revoke, code), token = REVOCATIONS[what], tenant.add_user()
    with http_client(api.url, token) as theirs:
        askers = (tenant.token, Device(http)), (token, Device(theirs))
    account = tokens.authenticate(tenant.server.pool, token).account

    async def run():
        async with waiting_in(tenant) as waiting:
            polls = [waiting.start(*each, 1) for each in askers]
            await waiting.until_noted(2, 1)
            if when == "before it comes back":
                waiting.commit(device)
                await asyncio.gather(*polls)
            tenant.server.pool.query(tenant.id, revoke, account)
            if when == "before it comes back":
                polls = [waiting.start(*each, 2) for each in askers]
                await asyncio.sleep(0)
            seq = waiting.commit(device)
            assert (await polls[0]).seq == seq
            with pytest.raises(BvfsError) as refusal:
                await polls[1]
            assert refusal.value.errno == code

    asyncio.run(run())


def test_a_device_that_comes_back_with_other_locks_does_not_wait(tenant, http, device):
    idle, late = Device(http), Device(http)

    async def run():
        async with waiting_in(tenant) as waiting:
            first = waiting.start(tenant.token, idle, 1)
            await waiting.until_noted(1, 1)
            waiting.commit(device)
            await first
            other = waiting.start(tenant.token, idle, 2)
            await waiting.until_noted(1, 2)
            await waiting.start(tenant.token, late, 2, b"outdated")
            assert not other.done()  # It began to wait earlier, and for as long.
        await other

    asyncio.run(run())


def test_snapshots_travel_only_when_they_have_changed(device):
    def pull(after, small):
        page = device.call(wire.PULL, *wire.Pull(device.id, 1, after, after, 0, small=small))
        return page, [rows for table, _, rows in page.batches if table == "snapshot"]

    device.apply(TakeSnapshot(time.time_ns(), "one"))
    page, [rows] = pull(1, b"")
    device.apply(new_folder(b"a"))
    assert (len(rows), pull(page.seq, page.small)[1]) == (1, [])
    device.apply(TakeSnapshot(time.time_ns(), "two"))
    assert len(pull(page.seq, page.small)[1][0]) == 2
