import asyncio
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import nats
import pytest
from nats.js import JetStreamContext

from bvfs.model.errors import BvfsError
from bvfs_server.dev.engines import Nats
from bvfs_server.dev.processes import free_port
from bvfs_server.services.events import outbox
from bvfs_server.services.events.consumers import ATTEMPTS
from bvfs_server.workers.bus import connected
from tests.server.clients import new_folder
from tests.servers import running_engine


@pytest.fixture
def empty_nats(tmp_path):
    with running_engine(Nats, tmp_path) as running:
        yield running


def drained(tenant):
    found = []
    while outbox.drain_one(tenant.server.pool, tenant.id, found.extend):
        pass
    return found


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.02)


def test_a_row_leaves_the_outbox_only_once_it_is_published(tenant):
    with pytest.raises(ZeroDivisionError):
        outbox.drain_one(tenant.server.pool, tenant.id, lambda _: 1 / 0)
    assert [(event.seq, event.operation) for event in drained(tenant)] == [(1, "Make")]
    assert drained(tenant) == []


def test_two_relays_share_the_work(device, tenant):
    for number in range(20):
        device.apply(new_folder(b"%d" % number))
    with ThreadPoolExecutor() as threads:
        shares = threads.map(drained, [tenant] * 2)
    assert sorted(event.seq for share in shares for event in share) == list(range(1, 22))


def test_a_repeat_is_dropped_and_a_replay_is_not(device, tenant, empty_nats):
    device.apply(new_folder(b"a"), new_folder(b"b"))
    first = drained(tenant)
    assert outbox.replay(tenant.server.pool, tenant.id, 1) == 2
    seen = []

    async def run():
        async with connected(empty_nats.url) as bus:
            for batch in first, first, drained(tenant):
                await bus.publish(batch)
            consuming = asyncio.create_task(bus.consume("meter", seen.append))
            await until(lambda: len(seen) >= 5)
            consuming.cancel()

    asyncio.run(run())
    assert [event.seq for event in seen] == [1, 2, 3, 2, 3]


def test_a_seq_that_a_recovery_gave_to_another_change_is_no_repeat(tenant, empty_nats):
    (lost,) = drained(tenant)

    async def run():
        async with connected(empty_nats.url) as bus:
            await bus.publish([lost, lost._replace(time=lost.time + 1)])
            return (await bus.jetstream.stream_info("BVFS_EVENTS")).state.messages

    assert asyncio.run(run()) == 2


def test_an_event_that_always_fails_holds_nothing_up_and_can_be_retried(device, tenant, empty_nats):
    device.apply(new_folder(b"a"), new_folder(b"b"))
    env = replace(tenant.server.settings, nats_url=empty_nats.url).environment()
    failures, handled, others = [], [], []

    def handle(event):
        if event.seq == 2 and len(failures) < ATTEMPTS:
            failures.append(event)
            raise ValueError("cannot")
        handled.append(event.seq)

    def dead(*flags):
        command = [sys.executable, "-m", "bvfs_server", "events", "dead", "--json", *flags]
        return json.loads(subprocess.check_output(command, env={**os.environ, **env}))

    async def run():
        async with connected(empty_nats.url) as bus:
            await bus.publish(drained(tenant))
            tasks = [
                asyncio.create_task(bus.consume("picky", handle, pause=0.01)),
                asyncio.create_task(bus.consume("other", others.append)),
            ]
            await until(lambda: len(failures) == ATTEMPTS)
            assert handled == [1, 3]
            (letter,) = await asyncio.to_thread(dead, "--retry")
            assert (letter["consumer"], letter["seq"]) == ("picky", 2)
            await until(lambda: handled == [1, 3, 2])
            assert await bus.dead_letters(retry=False) == []
            for task in tasks:
                task.cancel()

    asyncio.run(run())
    assert len(others) == 3


def test_an_absent_nats_is_told_without_its_password():
    async def run():
        async with connected(f"nats://hunter2@127.0.0.1:{free_port()}"):
            pass

    with pytest.raises(BvfsError, match="NATS is unavailable") as caught:
        asyncio.run(run())
    assert "hunter2" not in str(caught.value)


def test_a_stream_that_another_worker_has_just_made_is_used(empty_nats, monkeypatch):
    add = JetStreamContext.add_stream

    async def add_second(jetstream, **config):
        await add(jetstream, **config)
        await add(jetstream, **config | {"name": "overlapping"})  # The same refusal as in a race.

    async def run():
        async with connected(empty_nats.url) as bus:
            return sorted(info.config.name for info in await bus.jetstream.streams_info())

    monkeypatch.setattr(JetStreamContext, "add_stream", add_second)
    assert asyncio.run(run()) == ["BVFS_DEAD_LETTERS", "BVFS_EVENTS"]


def test_a_stream_that_cannot_be_made_is_told(empty_nats):
    async def run():
        async with await nats.connect(empty_nats.url) as client:
            await client.jetstream().add_stream(name="other", subjects=["node.>"])
        async with connected(empty_nats.url):
            pass

    with pytest.raises(BvfsError, match="NATS is unavailable: BadRequestError"):
        asyncio.run(run())


def test_an_event_may_have_the_fields_of_a_newer_release(tenant, empty_nats):
    (event,), seen = drained(tenant), []

    async def run():
        async with connected(empty_nats.url) as bus:
            newer = json.dumps({"newer": 1, **event._asdict()})
            await bus.jetstream.publish("node.changed", newer.encode())
            consuming = asyncio.create_task(bus.consume("meter", seen.append))
            await until(lambda: seen)
            consuming.cancel()

    asyncio.run(run())
    assert seen == [event]
