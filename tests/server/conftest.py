import pytest

from tests.server.clients import Device
from tests.servers import http_client


@pytest.fixture
def device(http):
    """A device of the owner of `tenant`."""
    return Device(http)


@pytest.fixture
def stranger(api, other_tenant):
    """A device of the owner of `other_tenant`."""
    with http_client(api.url, other_tenant.token) as client:
        yield Device(client)
