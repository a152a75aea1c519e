"""Real mounts, on real buckets, while the workers rearrange the packs and are killed."""

import itertools
import time
from contextlib import ExitStack

from bvfs.content.pack import pack_key, stored_packs
from bvfs.stores.urls import open_store
from bvfs_server.db import sites
from bvfs_server.db.migrate import migrate
from bvfs_server.dev.processes import start_part
from bvfs_server.services.server import Server
from bvfs_server.settings import Settings
from tests.mounts import Mount, eventually, noise
from tests.servers import administer, new_tenant, running_api
from tests.services import new_bucket

JOBS = "packer", "gc", "tiering", "scrubber", "backup"
SIZE = 100_000


def test_mounts_work_while_packs_move(minio, azurite, new_database, folder, monkeypatch):
    s3, azure = (new_bucket(each, monkeypatch).url for each in (minio, azurite))
    migrate(url := new_database())
    monkeypatch.setenv("BVFS_GRACE", "3s")
    monkeypatch.setenv("BVFS_PERIODS", ",".join(f"{job}=1s" for job in JOBS))
    with ExitStack() as stack:
        server = stack.enter_context(Server(Settings(url, s3)))
        tenant = stack.enter_context(new_tenant(server))

        def start_worker():
            stack.callback((child := start_part(server.settings, folder / "log", "worker")).kill)
            return child

        def admin(*arguments):
            return administer(server.settings, *arguments, "--tenant", tenant.name)

        def packs_in(store):
            return stored_packs(open_store(f"{store}/{tenant.id}")).keys()

        def step():
            """One mount writes, and the other reads that from the stores."""
            number = next(numbers)
            writer, reader = mounts[number % 2], mounts[1 - number % 2]
            (writer.path / str(number)).write_bytes(noise(number, SIZE))
            written.append(noise(number, SIZE))
            eventually(lambda: holds(reader, number), "the other mount", 60)
            if number % 4 == 3:
                workers.pop(0).kill()
                workers.append(start_worker())

        def holds(mount, number):
            path = mount.path / str(number)
            return path.exists() and path.stat().st_size and path.read_bytes() == written[number]

        def work_until(condition):
            deadline = time.monotonic() + 120
            while not condition():
                assert time.monotonic() < deadline, (folder / "log").read_text()
                step()
                time.sleep(1)

        def mount(name):
            made = Mount(folder / name, folder / f"{name}.vault", env={"BVFS_TOKEN": tenant.token})
            return stack.enter_context(made).mount("--server", api.url, "--device", name)

        admin("placement", "set", "hot", azure, "--storage-class", "Cool")
        workers, numbers, written = [start_worker(), start_worker()], itertools.count(), []
        api = stack.enter_context(running_api(server.settings, folder))
        mounts = [mount("one"), mount("two")]
        work_until(lambda: packs_in(azure))
        early = set(packs_in(azure))
        work_until(lambda: len(written) > 4 and not early & {*packs_in(s3), *packs_in(azure)})
        for worker in workers:
            worker.kill()

        other = f"{s3}-other"
        cheap = "--storage-class", "REDUCED_REDUNDANCY", "--region", "us-east-1"
        eventually(lambda: is_free(tenant), "Postgres to notice the kills")
        admin("placement", "set", "hot", other, *cheap, "--second", azure)
        administer(server.settings, "worker", "tiering", "--once")
        with tenant.session() as session:
            [(pack,)] = session.query("SELECT pack FROM chunk LIMIT 1")
            first, second = sites.of_packs(session, [pack])[pack]
        server.store_of(tenant.id, first).put(pack_key(pack), b"rot")
        assert admin("scrub")[0]["repaired"] == 1
        assert (first.url, second.url) == (other, azure)
        late = mount("late")
        assert all(holds(each, n) for each in (late, *mounts) for n in range(len(written)))
        assert [each.json("status", each.path)["last_error"] for each in mounts] == [None, None]
    assert "Traceback" not in (folder / "log").read_text()


def is_free(tenant):
    sql = """SELECT FROM pg_locks JOIN pg_database d ON d.oid = database
        WHERE locktype = 'advisory' AND datname = current_database()"""
    with tenant.session() as session:
        return not session.query(sql)
