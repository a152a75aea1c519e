from concurrent.futures import ThreadPoolExecutor

import pytest

from bvfs.model.ids import new_id
from tests.server.leasing import Lessee


@pytest.fixture
def three(http):
    return [Lessee(http, name) for name in ("ann", "bob", "cy")]


@pytest.fixture
def later():
    with ThreadPoolExecutor() as threads:
        yield threads.submit


def test_a_lease_passes_with_the_seq_of_all_that_was_pushed_under_it(three, later):
    ann, bob, _ = three
    held = ann.take(b"/lock")
    waiting = later(bob.ask, new_id(), b"/lock", wait=20)
    assert ann.keep(held, wait=20).wanted == (held,)
    ann.save(b"count", b"1")
    assert not waiting.done()
    ann.release(held)
    taken = waiting.result()
    assert (taken.is_granted, taken.seq) == (True, bob.pull(0).head)
