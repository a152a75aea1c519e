import pytest

from tests.server.browser import WAYS, chromium, people
from tests.server.pages import signed_in


@pytest.fixture
def form(api, tenant):
    """A client of the pages, as the owner of `tenant`."""
    with signed_in(api.url, tenant.token) as form:
        yield form


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(params=WAYS)
def way(request):
    """Each test runs in every way, unless it parametrizes `way` itself."""
    return request.param


@pytest.fixture
def new_person(browser, api, way):
    with people(browser, api.url, way) as new_person:
        yield new_person


@pytest.fixture
def me(new_person, tenant):
    """Signed in as the owner of `tenant`."""
    return new_person().sign_in(tenant.token)
