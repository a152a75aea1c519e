"""The benchmark's proxy, as a fixture."""

import pytest

from benchmark.proxy import Proxy
from tests.services import set_environment


@pytest.fixture
def proxy(bucket, monkeypatch):
    """A `Proxy` on the way to `bucket`, for this process, its children, and `bucket.env`."""
    with Proxy(bucket.server.port) as proxy:
        bucket.env.update(bucket.server.environment(proxy.port))
        set_environment(monkeypatch, bucket.env)
        yield proxy
