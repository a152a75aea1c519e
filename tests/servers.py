"""Fixtures for a real server: one Postgres for the whole run, and a new tenant for each test."""

import json
import os
import uuid
from contextlib import contextmanager
from dataclasses import dataclass

import httpx
import pytest
from click.testing import CliRunner

from bvfs_server.cli.commands import bvfs_server
from bvfs_server.db.connections import connect
from bvfs_server.db.migrate import migrate
from bvfs_server.dev.engines import Nats, Postgres, Redis
from bvfs_server.dev.processes import INSTALLED, free_port, start_api
from bvfs_server.services.accounts import tenants, tokens, users
from bvfs_server.services.accounts.callers import Caller, Role
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep import keeper
from bvfs_server.settings import Settings
from tests.mounts import require


class Running:
    """A process at `url`, which a test may `kill` and `start` again."""

    def __init__(self, url, start):
        self.url, self._start = url, start
        self.child = start()

    def start(self):
        self.child = self._start()

    def kill(self):
        self.child.kill()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.child.stop()


def running_engine(kind, folder):
    require(kind.program(), f"{kind.__name__}, which scripts/services installs")
    engine = kind(folder)
    return Running(engine.url, engine.start)


def running_api(settings, folder):
    port, grpc_port = free_port(), free_port()
    running = Running(
        f"http://127.0.0.1:{port}", lambda: start_api(settings, folder / "api.log", port, grpc_port)
    )
    running.grpc = f"127.0.0.1:{grpc_port}"
    return running


@dataclass
class Tenant:
    """`token` and `caller` are its owner's."""

    server: Server
    id: uuid.UUID
    name: str
    token: str
    caller: Caller

    def add_user(self, role=Role.MEMBER):
        """A new user's token."""
        return users.add(self.server.pool, self.id, f"{uuid.uuid4().hex}@example.org", role)[1]

    def session(self):
        return self.server.pool.session(self.id)

    def check(self):
        return keeper.problems_of(self.server, self.id, data=True)


@contextmanager
def new_tenant(server):
    """Afterwards it must pass `check --data`."""
    made, token = tenants.create(server.pool, uuid.uuid4().hex, "owner@example.org")
    tenant = Tenant(server, made.id, made.name, token, tokens.authenticate(server.pool, token))
    yield tenant
    assert tenant.check() == []


def http_client(url, token):
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False)


@pytest.fixture(scope="session", autouse=True)
def engines_on_path():
    """So that child processes find them, though each test run has a cache folder of its own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(INSTALLED), prepend=os.pathsep)
        yield


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    with running_engine(Postgres, tmp_path_factory.mktemp("postgres")) as running:
        migrate(running.url)
        yield running


@pytest.fixture(scope="session")
def nats(tmp_path_factory):
    with running_engine(Nats, tmp_path_factory.mktemp("nats")) as running:
        yield running


@pytest.fixture(scope="session")
def redis(tmp_path_factory):
    with running_engine(Redis, tmp_path_factory.mktemp("redis")) as running:
        yield running


@pytest.fixture(scope="session")
def server(postgres, tmp_path_factory):
    """The services' `Server`, in this process, on a folder store."""
    with Server(Settings(postgres.url, tmp_path_factory.mktemp("store").as_uri())) as server:
        yield server


@pytest.fixture(scope="session")
def api(server, tmp_path_factory):
    """A `bvfs-server serve` process on the same engines."""
    with running_api(server.settings, tmp_path_factory.mktemp("api")) as running:
        yield running


@pytest.fixture
def tenant(server):
    with new_tenant(server) as tenant:
        yield tenant


@pytest.fixture
def other_tenant(server):
    with new_tenant(server) as tenant:
        yield tenant


@pytest.fixture
def http(api, tenant):
    """An HTTP client of `api`, as the owner of `tenant`."""
    with http_client(api.url, tenant.token) as client:
        yield client


@pytest.fixture
def server_env(server):
    """The environment in which `bvfs-server` commands reach `server`."""
    return {**os.environ, **server.settings.environment()}


@pytest.fixture
def new_database(postgres):
    """Makes an empty database, and gives its URL."""

    def make():
        with connect(postgres.url) as owner:
            owner.execute(f"CREATE DATABASE {(name := f'db{uuid.uuid4().hex}')}")
        return postgres.url.removesuffix("postgres") + name

    return make


@pytest.fixture
def own_server(new_database, tmp_path):
    """A `Server` that has no other test's tenants, for what works on all of them."""
    migrate(url := new_database())
    (tmp_path / "store").mkdir()
    with Server(Settings(url, (tmp_path / "store").as_uri())) as server:
        yield server


def administer(settings, *arguments, status=0):
    """Runs `bvfs-server` in this process. Gives its JSON, or what it said if it is to fail."""
    line = [*map(str, arguments), "--json"]
    result = CliRunner().invoke(bvfs_server, line, env=settings.environment())
    assert result.exit_code == status, (result.output, result.exception)
    return f"{result.output}{result.exception}" if status else json.loads(result.stdout)
