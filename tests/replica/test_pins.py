"""Pins on a replica, which learns where a chunk lies only by asking its server."""

import os

import pytest

from bvfs.catalog.tables import provisional
from bvfs.stores.protocol import StoreUnavailable
from bvfs.vault import file_status
from bvfs_server.services.accounts.callers import Role
from tests.catalogs import TESTER
from tests.mounts import MIB, noise
from tests.replicas import devices
from tests.server.rest import ok
from tests.server.sharing import new_user, share


async def lose_the_network_and_the_cache(device):
    await device.commits.commit()
    await device.kill()
    device.folder.change_setting("cache_size", 0)
    device.network.offline = True
    await device.start()


@pytest.mark.parametrize("as_guest", [False, True], ids=["member", "guest"])
async def test_a_pin_follows_other_devices_and_holds_offline(
    by_hand, api, tenant, tmp_path, monkeypatch, as_guest
):
    files = {"big": noise("big", 3 * MIB), "edited": b"before"}
    with new_user(api, tenant) as guest, new_user(api, tenant, Role.ADMIN) as owner:
        for name, data in files.items():
            owner.rest.put(f"team/in/{name}", data)
        for name in "moved", "out":
            owner.rest.put(f"team/{name}", name.encode())
        if as_guest:
            share(owner.http, "team", user=guest.email)
            monkeypatch.setenv("BVFS_TOKEN", guest.token)
        async with devices(tmp_path, api.url, "laptop") as (device,):
            await device.sync()
            assert await device.remote.pins.pin(b"/team/in") == [b"/team/in"]
            for name in "edited", "new/later":
                owner.rest.put(f"team/in/{name}", files.setdefault(name, b"") + name.encode())
                files[name] += name.encode()
            ok(owner.rest.ask("POST", "move", "team/moved", json={"path": "team/in/moved"}))
            if not as_guest:
                await device.write(b"/team/in/mine", b"mine")
            await device.sync()
            await lose_the_network_and_the_cache(device)
            for name, data in {**files, "moved": b"moved"}.items():
                assert await device.read(b"/team/in/" + name.encode()) == data
            assert as_guest or await device.read(b"/team/in/mine") == b"mine"
            with pytest.raises(StoreUnavailable):
                await device.read(b"/team/out")


async def test_a_pin_that_is_made_offline_fails_and_is_fetched_later(pair):
    one, two = pair
    await one.write(b"/f", b"kept")
    await one.sync()
    await two.sync()
    two.network.offline = True
    with pytest.raises(StoreUnavailable):
        await two.remote.pins.pin(b"/f")
    two.network.offline = False
    await two.sync()
    (chunk,) = (run.chunk for run in two.parts.reader.runs(two.rows.content(two.node(b"/f"))))
    two.parts.ledger.run(provisional.replace_locations, two.parts.reader.locate(chunk), [])
    await lose_the_network_and_the_cache(two)
    assert await two.read(b"/f") == b"kept"
    (found,) = file_status.of_nodes(two.parts.reader, two.parts.packs, (), [two.node(b"/f").id])
    assert found.local


async def test_a_guests_pin_holds_files_that_were_changed_in_place(
    pair, api, http, tenant, tmp_path, monkeypatch
):
    host, data = pair[0], bytearray(noise("big", 2 * MIB))
    await host.mkdir(b"/team")
    await host.write(b"/team/big", bytes(data))

    async def overwrite(offset):
        handle = await host.open(b"/team/big", os.O_WRONLY)
        await host.files.write(handle, offset, b"x" * 100)
        await host.files.release(handle)
        data[offset : offset + 100] = b"x" * 100
        await host.sync()

    await overwrite(1000)
    with new_user(api, tenant) as user:
        share(http, "team", user=user.email)
    host.remote.peer.client._token = tenant.token
    monkeypatch.setenv("BVFS_TOKEN", user.token)
    async with devices(tmp_path, api.url, "guest") as (guest,):
        await guest.sync()
        await guest.remote.pins.pin(b"/team")
        await overwrite(MIB)
        await host.files.truncate(host.node(b"/team/big").id, len(data) - 77, TESTER)
        await host.sync()
        await guest.sync()
        await lose_the_network_and_the_cache(guest)
        assert await guest.read(b"/team/big") == data[:-77]
