import pytest

from tests.server.pages import signed_in


@pytest.fixture
def form(api, tenant):
    """A client of the pages, as the owner of `tenant`."""
    with signed_in(api.url, tenant.token) as form:
        yield form
