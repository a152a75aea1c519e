import pytest

from tests.server.clients import Device
from tests.server.rest import Rest
from tests.server.sharing import new_user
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


@pytest.fixture
def rest(http):
    return Rest(http)


@pytest.fixture
def guest(api, tenant):
    """A guest of `tenant`, with whom nothing is shared yet."""
    with new_user(api, tenant) as guest:
        yield guest
