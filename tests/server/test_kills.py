"""Each part is killed while a device saves. The device repeats whatever was not answered."""

import asyncio
import errno
import json
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest

from benchmark.servers import Minio
from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError
from bvfs_server.db.connections import connect
from bvfs_server.db.migrate import migrate
from bvfs_server.dev.engines import Nats, Postgres
from bvfs_server.dev.processes import start_part
from bvfs_server.services.server import Server
from bvfs_server.settings import Settings
from bvfs_server.workers.bus import EVENTS, connected
from tests.server.clients import Device, names, new_file, read
from tests.servers import Running, http_client, new_tenant, running_api, running_engine
from tests.services import new_bucket, running


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    """Engines of its own, since other tests expect theirs to stay up."""
    folder = tmp_path_factory.mktemp("kills")
    with ExitStack() as stack:
        enter = stack.enter_context
        postgres, nats = (enter(running_engine(kind, folder)) for kind in (Postgres, Nats))
        minio = enter(running(Minio, tmp_path_factory))
        bucket = new_bucket(minio, enter(pytest.MonkeyPatch.context()))
        migrate(postgres.url)
        settings = Settings(postgres.url, bucket.url, nats.url)
        worker = enter(Running("", lambda: start_part(settings, folder / "worker.log", "worker")))
        api = enter(running_api(settings, folder))
        yield SimpleNamespace(
            settings=settings, postgres=postgres, nats=nats, store=minio, api=api, worker=worker
        )


def crash(part):
    if isinstance(part, Minio):
        part.__exit__()
        part.__enter__()
        return
    if part.url.startswith("postgresql:"):  # This ends all its processes, with no checkpoint.
        part.child.process.send_signal(signal.SIGQUIT)
        part.child.process.wait()
    part.kill()
    part.start()


def persist(attempt, *arguments):
    deadline = time.monotonic() + 90
    while True:
        try:
            return attempt(*arguments)
        except (httpx.HTTPError, BvfsError) as error:
            passing = isinstance(error, httpx.HTTPError) or error.errno in (errno.EAGAIN, errno.EIO)
            if not passing or time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def save(device, name):
    persist(device.upload, name)
    persist(device.apply, new_file(name, name))


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


async def published(url, tenant):
    async with connected(url) as bus:
        last = (await bus.jetstream.stream_info(EVENTS)).state.last_seq
        messages = [await bus.jetstream.get_msg(EVENTS, seq + 1) for seq in range(last)]
    events = (json.loads(message.data) for message in messages)
    return {event["seq"] for event in events if event["tenant"] == str(tenant.id)}


def rows_of(tenant, sql):
    with tenant.session() as session:
        return session.query(sql)


def assert_all_is_there_once(parts, tenant, saved):
    wait_for(lambda: not persist(rows_of, tenant, "SELECT 1 FROM outbox"))
    assert names(tenant) == sorted(saved)
    assert [read(tenant, name) for name in saved] == saved
    with tenant.session() as session:
        assert Rows(session).head() == 1 + len(saved)
    assert asyncio.run(published(parts.nats.url, tenant)) == set(range(1, len(saved) + 2))


@pytest.fixture
def saver(parts):
    with (
        Server(parts.settings) as server,
        new_tenant(server) as tenant,
        http_client(parts.api.url, tenant.token) as http,
    ):
        yield tenant, persist(Device, http)


@pytest.mark.parametrize("victim", ["api", "postgres", "nats", "store", "worker"])
def test_a_kill_at_any_moment_loses_nothing_and_repeats_nothing(parts, saver, victim):
    (tenant, device), saved, stop = saver, [], []

    def keep_saving():
        while not stop:
            save(device, name := b"%d" % len(saved))
            saved.append(name)

    with ThreadPoolExecutor() as threads:
        saving = threads.submit(keep_saving)
        try:
            wait_for(lambda: len(saved) > 2 or saving.done())
            time.sleep(random.Random(victim).random() / 10)
            crash(getattr(parts, victim))
            enough = len(saved) + 3
            wait_for(lambda: len(saved) > enough or saving.done())
        finally:
            stop.append(True)
        saving.result()
    assert_all_is_there_once(parts, tenant, saved)


@pytest.mark.parametrize("victim", ["api", "postgres"])
@pytest.mark.parametrize("table", ["chunk", "outbox"])
def test_a_kill_in_the_middle_of_a_transaction(parts, saver, victim, table):
    tenant, device = saver
    wait_for(lambda: not rows_of(tenant, "SELECT 1 FROM outbox"))
    waiting = """SELECT FROM pg_locks WHERE NOT granted AND mode = 'RowExclusiveLock'
        AND pid IN (SELECT pid FROM pg_locks WHERE relation = 'head'::regclass)"""
    with ThreadPoolExecutor() as threads, connect(parts.postgres.url) as blocker:
        blocker.execute(f"BEGIN; LOCK {table} IN SHARE MODE")
        saving = threads.submit(save, device, b"a")
        wait_for(lambda: blocker.execute(waiting).rowcount)
        crash(getattr(parts, victim))
        blocker.close()
        saving.result()
    assert_all_is_there_once(parts, tenant, [b"a"])
