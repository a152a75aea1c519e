"""Behind a real PgBouncer that hands out its connections by transaction, to a superuser."""

import asyncio
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from bvfs_server.db import wakeups
from bvfs_server.db.connections import connect
from bvfs_server.db.migrate import migrate
from bvfs_server.db.pool import Pool
from bvfs_server.dev.processes import LOOPBACK, Child, find_program, free_port, is_listening
from bvfs_server.services.accounts import tenants
from bvfs_server.services.server import Server
from bvfs_server.settings import Settings
from tests.mounts import require
from tests.server.clients import Device, names
from tests.server.leasing import Lessee, count_together
from tests.servers import administer, http_client, new_tenant, running_api

CONNECTIONS = 4
# What pg_dump and other programs leave behind.
LITTER = """SET search_path = ''; SET row_security = off; SET synchronous_commit = off;
    SET default_transaction_isolation = serializable; SET default_transaction_read_only = on;
    CREATE TEMP TABLE tenant (); SET ROLE pg_monitor"""
STATE = """SELECT current_user = session_user, current_setting('enable_seqscan'),
    coalesce(current_setting('bvfs.tenant', true), ''), (SELECT count(*) FROM pg_cursors),
    (SELECT count(*) FROM pg_prepared_statements), (SELECT count(*) FROM pg_listening_channels()),
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()),
    pg_my_temp_schema()"""


@pytest.fixture
def pooled(new_database, tmp_path):
    """The URL of an empty database, through PgBouncer."""
    require(program := find_program("pgbouncer"), "PgBouncer, which scripts/services installs")
    direct, port = conninfo_to_dict(url := new_database()), free_port()
    (tmp_path / "users").write_text(f'"{direct["user"]}" "{direct["password"]}"\n')
    (tmp_path / "pgbouncer.ini").write_text(
        f"[databases]\n{direct['dbname']} = host={LOOPBACK} port={direct['port']}\n"
        f"[pgbouncer]\nlisten_addr = {LOOPBACK}\nlisten_port = {port}\nunix_socket_dir =\n"
        "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n"
        f"default_pool_size = {CONNECTIONS}\nserver_round_robin = 1\n"
    )
    tmp_path.chmod(0o755)
    user = {"user": "nobody"} if os.geteuid() == 0 else {}  # It refuses to run as root.
    fd = os.open(program, os.O_RDONLY)  # The folders above it may be closed to that user.
    command, log = [f"/proc/self/fd/{fd}", "pgbouncer.ini"], tmp_path / "pgbouncer.log"
    child = Child(command, log, cwd=tmp_path, pass_fds=[fd], **user)
    os.close(fd)
    child.wait_until(lambda: is_listening(port))
    yield make_conninfo(url, port=port)
    child.kill()


def on_every_connection(url, sql):
    clients = [connect(url) for _ in range(CONNECTIONS)]
    for client in clients:
        client.execute("BEGIN")
    cursors = [client.execute(sql) for client in clients]
    rows = [row for cursor in cursors if cursor.description for row in cursor]
    for client in clients:
        client.execute("COMMIT")
        client.close()
    return rows


def test_tenants_stay_apart_and_no_connection_keeps_anything(pooled, tmp_path):
    migrate(pooled)
    (tmp_path / "store").mkdir()
    settings = Settings(pooled, (tmp_path / "store").as_uri())

    def work(tenant):
        saved = [f"{tenant.name}-{number}".encode() for number in range(8)]
        with http_client(api.url, tenant.token) as http:
            device = Device(http)
            for name in saved:
                device.save(name, name)
            assert names(tenant) == saved
            count_together(Lessee(http), Lessee(http), turns=3)
        with tenant.session() as session:
            for table in "node", "audit", "token":
                assert session.query(f"SELECT DISTINCT tenant_id FROM {table}") == [(tenant.id,)]

    with (
        Server(settings) as server,
        running_api(settings, tmp_path) as api,
        new_tenant(server) as one,
        new_tenant(server) as other,
        ThreadPoolExecutor() as threads,
    ):
        on_every_connection(pooled, "DISCARD TEMP")  # Now there are some that nobody has set up.
        list(threads.map(work, [one, other]))
        administer(settings, "backup")
        assert set(on_every_connection(pooled, STATE)) == {(True, "on", "", 0, 0, 0, 0, 0)}


def test_what_other_clients_left_on_a_connection_changes_nothing(pooled):
    on_every_connection(pooled, LITTER)
    migrate(pooled)
    with closing(Pool(pooled)) as pool:
        one, other = (tenants.create(pool, name, "a@example.org")[0] for name in ("one", "other"))
        on_every_connection(pooled, f"SET bvfs.tenant = '{other.id}'")
        for tenant, seen in (one.id, [(one.id,)]), (None, []):
            with pool.session(tenant) as session:
                assert session.query("SELECT tenant_id FROM head") == seen
                assert session.query("SHOW synchronous_commit") == [("on",)]


def test_a_change_wakes_a_listener(pooled):
    migrate(pooled)

    async def run(pool, tenant):
        woken = asyncio.Queue()
        listener = asyncio.create_task(wakeups.listen(pooled, woken.put_nowait))
        async with asyncio.timeout(30):
            await woken.get(), await woken.get()  # It cannot know what it missed.
            with pool.session(tenant) as session:
                session.query("UPDATE head SET seq = seq + 1")
            assert await woken.get() == tenant
        assert woken.empty()
        listener.cancel()

    with closing(Pool(pooled)) as pool:
        made = [tenants.create(pool, name, "a@example.org")[0] for name in ("one", "other")]
        asyncio.run(run(pool, made[1].id))


def test_a_direct_connection_still_prepares_its_statements(server):
    with server.pool.session(None) as session:
        counts = [session.query("SELECT count(*) FROM pg_prepared_statements") for _ in range(8)]
    assert counts[-1] > [(0,)]
