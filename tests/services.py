"""Fixtures for real buckets, on servers that start once for all tests."""

import os
import shutil
import uuid
from contextlib import contextmanager
from dataclasses import dataclass

import pytest

from benchmark.servers import Azurite, Minio, Server
from tests.mounts import require


@dataclass(frozen=True)
class Bucket:
    """`env` leads to the empty store at `url`. It is set in this process, and so in children."""

    url: str
    env: dict
    server: Server


@pytest.fixture(scope="session", autouse=True)
def no_cloud_account():
    """Keep every test away from the credentials of whoever runs it, and of the machine."""
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "AZURE_")):
                patch.delenv(name)
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
            patch.setenv(name, os.devnull)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@contextmanager
def running(kind, tmp_path_factory):
    require(kind.installed(), f"{kind.program}, which scripts/services installs")
    with kind(tmp_path_factory.mktemp(kind.program)) as server:
        yield server
    shutil.rmtree(server.folder)


@pytest.fixture(scope="session")
def minio(tmp_path_factory):
    with running(Minio, tmp_path_factory) as server:
        yield server


@pytest.fixture(scope="session")
def azurite(tmp_path_factory):
    with running(Azurite, tmp_path_factory) as server:
        yield server


@pytest.fixture
def bucket(request, monkeypatch):
    """A new bucket on MinIO, or on the server that an indirect parameter names."""
    return new_bucket(request.getfixturevalue(getattr(request, "param", "minio")), monkeypatch)


on_each_server = pytest.mark.parametrize("bucket", ["minio", "azurite"], indirect=True)


def new_bucket(server, monkeypatch):
    set_environment(monkeypatch, server.environment())
    return Bucket(server.make_bucket(uuid.uuid4().hex) + "/vault", server.environment(), server)


def set_environment(monkeypatch, env):
    for name, value in env.items():
        monkeypatch.setenv(name, value)
