"""The server takes bytes again if it cannot read its own copy of them."""

import pytest

from tests.damage import HARMS
from tests.mounts import MIB, noise


def harm_packs(tenant, harm):
    store = tenant.server.store_of(tenant.id)
    for pack in list(store.list("packs/")):
        data = store.read(pack.key)
        store.delete(pack.key)
        if harm != "lost":
            store.put(pack.key, data[:100] if harm == "cut" else data[:1000] + b"rot" + data[1003:])


@pytest.mark.parametrize(("harm", "size"), [*((harm, 3000) for harm in HARMS), ("lost", 24 * MIB)])
@pytest.mark.parametrize("name", [b"/new", b"/old"])
async def test_bytes_written_again_reach_a_server_that_lost_them(pair, tenant, harm, size, name):
    one, two = pair
    await one.write(b"/old", data := noise(1, size))
    await one.sync()
    harm_packs(tenant, harm)
    await one.write(name, data)
    await one.sync()
    await two.sync()
    assert await two.read(name) == await two.read(b"/old") == data
