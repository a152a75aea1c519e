import time

import pytest

from bvfs.model.units import DAY
from bvfs_server.db.sites import HOME
from bvfs_server.services.placement import scrubbing
from bvfs_server.services.search import indexing
from bvfs_server.services.upkeep.keeper import keeping
from tests.server.rest import Rest, ok
from tests.server.searching import catch_up
from tests.server.services.placement.test_tiering import DATA, place, spoil
from tests.servers import administer


@pytest.fixture
def rest(http):
    return Rest(http)


def statuses(rest):
    return {each["name"]: each["status"] for each in rest.items("children")}


def test_a_file_is_processing_until_search_has_read_it(rest, tenant):
    assert rest.put("a", b"apple")["status"] == "processing"
    rest.put("node_modules/b", b"scratch is never read")
    indexing.follow(tenant.server, tenant.id)
    assert statuses(rest) == {"a": "processing", "node_modules": "ready"}
    catch_up(tenant)
    assert ok(rest.ask("GET", "", "node_modules/b"))["status"] == "ready"
    rest.put("c", b"cherry")
    assert statuses(rest) == {"a": "ready", "c": "processing", "node_modules": "ready"}
    assert rest.put("a", b"apricot")["status"] == "processing"
    catch_up(tenant)
    assert set(statuses(rest).values()) == {"ready"}


def test_a_file_is_damaged_while_no_copy_of_its_bytes_is_sound(rest, tenant):
    def scrub():
        with keeping(tenant.server, tenant.id) as keeper:
            scrubbing.scrub_all(keeper, time.time_ns())

    rest.put("a", DATA)
    key, whole = spoil(tenant, HOME)
    rest.put("b", b"sound")
    catch_up(tenant)
    scrub()
    assert statuses(rest) == {"a": "damaged", "b": "ready"}
    tenant.server.store_of(tenant.id).put(key, whole)
    scrub()
    catch_up(tenant)
    assert statuses(rest) == {"a": "ready", "b": "ready"}


def test_bytes_that_moved_to_a_bucket_are_not_local(rest, tenant, bucket):
    assert rest.put("old", DATA)["local"]
    rest.put("empty", b"")
    placement = "placement", "set", "hot", bucket.url, "--tenant", tenant.name
    administer(tenant.server.settings, *placement)
    place(tenant, 2 * DAY)
    rest.put("new", b"it has not moved yet")
    local = {each["name"]: each["local"] for each in rest.items("children")}
    assert local == {"empty": True, "new": True, "old": False}
