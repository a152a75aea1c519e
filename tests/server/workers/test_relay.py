"""A real NATS loses messages that it has acknowledged, as it does in a power cut."""

import asyncio
import json
import shutil
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from bvfs_server.dev.engines import Nats
from bvfs_server.services.events import outbox
from bvfs_server.workers.bus import EVENTS, connected
from bvfs_server.workers.relay import relay
from tests.servers import new_tenant, running_engine


@pytest.fixture
def nats(own_server, tmp_path):
    with running_engine(Nats, tmp_path) as running:
        own_server.settings = replace(own_server.settings, nats_url=running.url)
        yield running


def count(tenant, table):
    with tenant.session() as session:
        return session.query(f"SELECT count(*) FROM {table}")[0][0]


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.02)


@asynccontextmanager
async def working(server):
    """A relay and a consumer. Gives the bus, and the events as the consumer gets them."""
    seen = []
    async with connected(server.settings.nats_url) as bus, asyncio.TaskGroup() as tasks:
        both = [tasks.create_task(relay(server))]
        both.append(tasks.create_task(bus.consume("notifier", seen.append)))
        yield bus, seen
        for task in both:
            task.cancel()


async def stored(bus):
    state = (await bus.jetstream.stream_info(EVENTS)).state
    found = [await bus.jetstream.get_msg(EVENTS, seq + 1) for seq in range(state.last_seq)]
    return sorted(json.loads(message.data)["tenant"] for message in found)


@pytest.mark.parametrize("lost", ["msgs", "."], ids=["the messages", "the consumers too"])
def test_what_a_power_cut_takes_from_nats_is_published_again(own_server, nats, tmp_path, lost):
    async def deliver(*tenants):
        wanted = {str(tenant.id) for tenant in tenants}
        async with working(own_server) as (bus, seen):
            await until(lambda: wanted <= {event.tenant for event in seen})
            await until(lambda: not any(count(tenant, "outbox") for tenant in tenants))
            return await stored(bus)

    with new_tenant(own_server) as synced:
        asyncio.run(deliver(synced))
        nats.child.stop()
        (stream,) = tmp_path.glob(f"nats/jetstream/*/streams/{EVENTS}")
        shutil.copytree(stream / lost, tmp_path / "disk")
        nats.start()
        with new_tenant(own_server) as unsynced:
            assert len(asyncio.run(deliver(unsynced))) == 2
            nats.child.stop()
            shutil.rmtree(stream / lost)
            shutil.copytree(tmp_path / "disk", stream / lost)
            nats.start()
            with new_tenant(own_server) as later:  # Its event may get the lost one's place.
                found = asyncio.run(deliver(unsynced, later))
    assert found == sorted(str(tenant.id) for tenant in (synced, unsynced, later))


def test_a_row_is_forgotten_only_if_nats_has_it_after_a_sync(own_server, nats, monkeypatch):
    monkeypatch.setattr("bvfs_server.workers.relay._SWEEP_SECONDS", 0.05)
    asked = []

    def settle(*arguments, safe, lost, real=outbox.settle):
        asked.extend(lost)
        real(*arguments, safe=safe, lost=lost)

    def age(tenant):
        with tenant.session() as session:
            session.query("UPDATE published SET time = time - ?", outbox.SYNCED_SECONDS)

    async def run(tenant):
        async with working(own_server) as (bus, _):
            await until(lambda: count(tenant, "published") == 1)
            outbox.replay(own_server.pool, tenant.id, 0)
            await until(lambda: count(tenant, "published") == 2)
            # In a cluster the relay's connection outlives the server that had the message.
            await bus.jetstream.delete_msg(EVENTS, 2)
            age(tenant)
            await until(lambda: asked and count(tenant, "published") == 1)
            assert len(asked) == 1

    monkeypatch.setattr(outbox, "settle", settle)
    with new_tenant(own_server) as tenant:
        asyncio.run(run(tenant))


def test_a_stream_whose_files_are_empty_gets_its_events_again(own_server, nats, tmp_path):
    async def deliver(tenant):
        async with working(own_server) as (_, seen):
            await until(lambda: seen and count(tenant, "published"))
            return {event.tenant for event in seen}

    async def publish(tenant):
        relaying = asyncio.create_task(relay(own_server))
        await until(lambda: count(tenant, "published"))
        relaying.cancel()

    with new_tenant(own_server) as tenant:
        asyncio.run(publish(tenant))
        nats.child.stop()
        (block,) = tmp_path.glob(f"nats/jetstream/*/streams/{EVENTS}/msgs/*.blk")
        block.write_bytes(b"")
        nats.start()
        assert asyncio.run(deliver(tenant)) == {str(tenant.id)}


def test_what_the_operators_limits_dropped_is_not_lost(own_server, nats):
    async def run(batch):
        async with connected(nats.url) as bus:
            config = (await bus.jetstream.stream_info(EVENTS)).config
            await bus.jetstream.update_stream(config, max_msgs=1)
            return await bus.lost(await bus.publish(batch))

    batch = [outbox.NodeChanged("tenant", seq, "node", "Make", "", 0, 0) for seq in (1, 2)]
    assert asyncio.run(run(batch)) == set()
