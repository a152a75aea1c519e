"""Consumers get each event, even if NATS loses what it has acknowledged, as in a power cut."""

import asyncio
import hmac
import json
import shutil
import socket
import threading
import time
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from nats.js import JetStreamContext

from bvfs.model.errors import BvfsError
from bvfs_server.dev.engines import Nats
from bvfs_server.dev.processes import start_part
from bvfs_server.services.events import meter, outbox, webhooks
from bvfs_server.services.events.consumers import ATTEMPTS
from bvfs_server.workers.bus import EVENTS, Bus, connected
from bvfs_server.workers.events import relay
from bvfs_server.workers.running import end
from tests.mounts import eventually
from tests.server.clients import Device, new_folder
from tests.server.services.upkeep.test_keeper import NEW, OLD, prune_old
from tests.servers import administer, http_client, new_tenant, running_api, running_engine


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        seq = json.loads(body)["seq"]
        is_refused = self.path == "/picky" and seq in self.server.refusing
        self.server.posts.append((self.path, seq, is_refused, body, self.headers["Bvfs-Signature"]))
        self.send_response(500 if is_refused else 204)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def receiver():
    with ThreadingHTTPServer(("127.0.0.1", 0), Receiver) as server:
        server.posts, server.refusing = [], set()
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def seqs(receiver, path, refused=False):
    return sorted(seq for at, seq, was, *_ in receiver.posts if (at, was) == (path, refused))


@pytest.mark.parametrize("source", ["jetstream", "journal"])
def test_consumers_survive_a_bad_event_and_a_rebuild(
    own_server, receiver, source, tmp_path, monkeypatch
):
    monkeypatch.setenv("BVFS_RETRY_PAUSE", "0")
    with ExitStack() as stack:
        settings, tenant = own_server.settings, stack.enter_context(new_tenant(own_server))
        if source == "jetstream":
            nats = stack.enter_context(running_engine(Nats, tmp_path))
            settings = replace(settings, nats_url=nats.url)
        worker = start_part(settings, tmp_path / "log", "worker", "relay", "meter", "notifier")
        stack.callback(worker.stop)
        api = stack.enter_context(running_api(settings, tmp_path))
        device = Device(stack.enter_context(http_client(api.url, tenant.token)))

        def admin(*arguments):
            return administer(settings, *arguments, "--tenant", tenant.name)

        def dead(*flags):
            return [
                (d["consumer"], d["seq"]) for d in administer(settings, "events", "dead", *flags)
            ]

        def total(field):
            return sum(day[field] for day in admin("usage"))

        secret = admin("webhook", "add", f"{receiver.url}/picky")["secret"]
        admin("webhook", "add", f"{receiver.url}/willing")
        receiver.refusing.add(2)
        assert prune_old(device) == 4
        eventually(lambda: dead() == [("notifier", 2)], "the dead letter", 60)
        assert seqs(receiver, "/picky", refused=True) == [2] * ATTEMPTS
        eventually(
            lambda: all(4 in seqs(receiver, to) for to in ("/picky", "/willing")), "the last"
        )
        assert (seqs(receiver, "/picky"), seqs(receiver, "/willing")) == ([3, 4], [2, 3, 4])

        eventually(lambda: total("changes") == 4, "the meter")
        assert (total("versions"), total("bytes")) == (2, len(OLD + NEW))
        counted = admin("usage")
        with tenant.session() as session:
            session.query("DELETE FROM usage")
        receiver.refusing.clear()
        assert admin("rebuild")[0]["queued"] == 3
        assert admin("usage") == counted
        eventually(lambda: seqs(receiver, "/picky") == [2, 3, 4], "what was missed")
        assert seqs(receiver, "/willing") == [2, 3, 4]

        receiver.refusing.add(device.apply(new_folder(b"late")) + 1)
        device.apply(new_folder(b"later"))
        eventually(lambda: ("notifier", 6) in dead(), "another dead letter", 60)
        receiver.refusing.clear()
        dead("--retry")
        eventually(lambda: seqs(receiver, "/picky") == [2, 3, 4, 5, 6], "the retry")
    logged = (tmp_path / "log").read_text()
    assert "notifier failed" in logged and "/picky" not in logged
    *_, body, header = next(post for post in receiver.posts if post[0] == "/picky")
    sent, signature = header.removeprefix("t=").split(",sha256=")
    assert abs(int(sent) - time.time()) < 300
    assert hmac.digest(secret.encode(), f"{sent}.".encode() + body, "sha256").hex() == signature


def test_the_meter_counts_a_change_once_however_its_events_come(device, server, tenant):
    device.save(b"a", b"12345")
    for seq in 2, 1, 2, 99:
        meter.handle(server, tenant.id, seq)
    days = meter.days(server.pool, tenant.id)
    assert (sum(day.changes for day in days), sum(day.bytes for day in days)) == (2, 5)


def test_a_webhook_that_hangs_is_waited_for_once(device, server, tenant, monkeypatch):
    monkeypatch.setattr(webhooks._client(), "timeout", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        webhooks.add(server.pool, tenant.id, f"http://127.0.0.1:{silent.getsockname()[1]}/")
        seq = device.apply(new_folder(b"a"))
        for why in "ReadTimeout", "a moment ago":
            with pytest.raises(BvfsError, match=why):
                webhooks.handle(server, tenant.id, seq)


@pytest.mark.parametrize("url", ["", "127.0.0.1/x", "file:///x", "http://", "http://127.0.0.1:1e9"])
def test_a_bad_url_is_refused(server, tenant, url):
    said = administer(server.settings, "webhook", "add", url, "--tenant", tenant.name, status=1)
    assert "cannot be read" in said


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
        await end(both)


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


@pytest.mark.parametrize(
    ("owner", "call"), [(JetStreamContext.PullSubscription, "fetch"), (Bus, "oldest_place")]
)
def test_workers_end_though_a_call_drops_their_cancellation(
    own_server, nats, monkeypatch, owner, call
):
    monkeypatch.setattr("bvfs_server.workers.events._SWEEP_SECONDS", 0.05)
    calls, dropped = [], []

    async def answered_as_it_is_cancelled(*_):
        calls.append(call)
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            if dropped:
                raise
            dropped.append(call)
        return [] if call == "fetch" else 0

    async def run():
        async with working(own_server):
            await until(lambda: calls)

    monkeypatch.setattr(owner, call, answered_as_it_is_cancelled)
    asyncio.run(run())
    assert dropped == [call]


def test_a_row_is_forgotten_only_if_nats_has_it_after_a_sync(own_server, nats, monkeypatch):
    monkeypatch.setattr("bvfs_server.workers.events._SWEEP_SECONDS", 0.05)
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
