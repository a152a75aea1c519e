"""A slow or stuck tenant holds up no other."""

import asyncio
import threading
from collections import Counter
from contextlib import ExitStack
from functools import partial
from uuid import uuid4

import pytest

from bvfs.model.units import SECOND
from bvfs_server.services import schedule
from bvfs_server.services.backup import backups
from bvfs_server.workers import lanes, upkeep
from bvfs_server.workers.running import WORKERS
from tests.mounts import eventually
from tests.servers import new_tenant


def run_until(server, workers, condition):
    async def run():
        tasks = [asyncio.create_task(WORKERS[name](server)) for name in workers]
        await asyncio.to_thread(eventually, condition, "the other tenants' turn")
        assert not any(task.done() for task in tasks)

    asyncio.run(run())


def in_order(stack, server, count):
    made = [stack.enter_context(new_tenant(server)) for _ in range(count)]
    return [tenant.id for tenant in sorted(made, key=lambda tenant: tenant.name)]


def test_backups_go_on_beside_stuck_tenants(own_server, monkeypatch):
    """Together the stuck ones hold more connections than a pool starts with."""
    monkeypatch.setattr(schedule, "period_of", lambda *_: SECOND // 5)
    real, done, release = backups._put_records, Counter(), threading.Event()

    def put_records(archive, session, thorough):
        [(tenant,)] = session.query("SELECT current_tenant()")
        if tenant != last:
            with own_server.pool.session(tenant):
                release.wait(60)
        real(archive, session, thorough)
        done[tenant] += 1

    monkeypatch.setattr(backups, "_put_records", put_records)
    with ExitStack() as stack:
        *stuck, last = in_order(stack, own_server, upkeep.BACKUP_LANES)
        stack.callback(release.set)
        run_until(own_server, ["backup"], lambda: done[last] >= 3)
        release.set()
        for tenant in stuck:
            backups.refresh(own_server, tenant)  # It waits for the backup under way.
        assert [done[tenant] <= 2 for tenant in stuck] == [True] * len(stuck)


@pytest.mark.parametrize(
    ("workers", "work"),
    [
        (["gc", "packer"], "schedule.run"),
        (["expiry"], "files.uploads.expire_uploads"),
        (["indexer"], "search.indexing.follow"),
    ],
)
def test_a_stuck_tenant_holds_one_lane(own_server, monkeypatch, workers, work):
    reached, release = Counter(), threading.Event()

    def stick(_server, tenant, *_):
        reached[tenant] += 1
        if tenant == stuck:
            release.wait(60)
            raise InterruptedError

    monkeypatch.setattr(schedule, "period_of", lambda *_: SECOND // 5)
    monkeypatch.setattr(f"bvfs_server.services.{work}", stick)
    with ExitStack() as stack:
        stuck, other = in_order(stack, own_server, 2)
        stack.callback(release.set)
        run_until(own_server, workers, lambda: reached[stuck] and reached[other] >= len(workers))
        assert reached[stuck] == 1


def test_tenants_that_were_slow_leave_half_of_the_lanes(monkeypatch):
    monkeypatch.setattr(lanes, "SLOW_SECONDS", -1)
    slow, release = [uuid4() for _ in range(6)], threading.Event()

    async def run():
        start = partial(lanes.Lanes(2).start, "gc")
        assert all(await asyncio.gather(*(start(each, each, int) for each in slow)))
        again = [start(each, each, partial(release.wait, 60)) for each in slow]
        assert await asyncio.wait_for(start(uuid4(), "quick", int), 20)
        assert not any(turn.done() for turn in again)
        release.set()
        assert all(await asyncio.gather(*again))

    asyncio.run(run())
