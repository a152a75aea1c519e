from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.server.leasing import Lessee


@pytest.fixture
def three(http):
    return [Lessee(http, name) for name in ("ann", "bob", "cy")]


@pytest.fixture
def later():
    """Starts a call in a thread, and gives its future."""
    with ThreadPoolExecutor() as threads:
        yield threads.submit
