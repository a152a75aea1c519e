"""Another server takes a port between the choice of it and the start of the part."""

import socket
from urllib.parse import urlsplit

import pytest

from bvfs.model.errors import BvfsError
from bvfs_server.dev.engines import Nats, Redis
from bvfs_server.dev.processes import LOOPBACK, start_api
from tests.mounts import require


def test_the_api_is_not_ready_on_another_servers_port(server, tmp_path):
    with socket.create_server((LOOPBACK, 0)) as other, pytest.raises(BvfsError, match="in use"):
        start_api(server.settings, tmp_path / "api.log", other.getsockname()[1])


@pytest.mark.parametrize("kind", [Nats, Redis])
def test_an_engine_is_not_ready_on_another_servers_port(kind, tmp_path):
    require(kind.program(), f"{kind.__name__}, which scripts/services installs")
    engine = kind(tmp_path)
    with (
        socket.create_server((LOOPBACK, urlsplit(engine.url).port)),
        pytest.raises(BvfsError, match="in use"),
    ):
        engine.start()
