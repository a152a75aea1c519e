import pytest

from tests.server.rest import Rest


@pytest.fixture
def rest(http):
    return Rest(http)
