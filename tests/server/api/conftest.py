import pytest

from tests.server.rpc import rpc_client


@pytest.fixture
def rpc(api, tenant):
    with rpc_client(api.grpc, tenant.token) as client:
        yield client
