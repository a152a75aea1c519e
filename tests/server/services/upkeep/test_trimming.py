"""A server trims chunks while its replicas are away, have them cached, or have pinned them."""

from unittest.mock import Mock

import pytest
import trio

from bvfs.commands.replica_check import Survey
from bvfs.content import remnants
from bvfs.content.manifest import Run
from bvfs.content.pack import pack_key, stored_packs
from bvfs.folder.layout import VaultFolder
from bvfs.model.errors import BvfsError
from bvfs.model.progress import SILENT
from bvfs.replica import migrate
from bvfs.replica.push import uploads
from bvfs.upkeep.check import version_problems
from bvfs_server.services.server import CODING
from bvfs_server.services.upkeep.keeper import problems_of
from tests.mounts import MIB, noise
from tests.replica.test_pins import lose_the_network_and_the_cache
from tests.replicas import converge, devices
from tests.server.clients import Device, digest, new_file
from tests.server.services.guests.test_guest_chunks import content
from tests.server.sharing import new_user, share
from tests.upkeep.test_trimming import AFTER, BEFORE, SECRET, erase_secret, overwrite_secret
from tests.vaults import driving


def has_secret(server, tenant):
    store = server.store_of(tenant.id)
    return any(SECRET in store.read(pack_key(pack)) for pack in stored_packs(store))


async def erase_there(device):
    await overwrite_secret(device)
    await device.sync()
    await device.prune(keep=1)
    await device.sync()
    await device.collect()


async def test_a_device_that_was_away_keeps_what_it_needs_and_meets_no_conflict(
    pair, server, tenant
):
    one, two = pair
    await one.write(b"/db", BEFORE)
    await converge(one, two)
    await two.copy(b"/db", b"/copy")
    await two.settle()
    await one.overwrite(b"/db", 50_000, bytes(len(SECRET)))
    await one.sync()
    await one.prune(keep=1)
    await one.sync()
    await one.collect()
    assert await converge(two, one) == {b"db": AFTER, b"copy": BEFORE}
    await one.remove(b"/copy")
    await one.sync()
    await one.prune(keep=0)
    await converge(one, two)
    await two.sync()
    await two.overwrite(b"/db", 0, b"away")
    await two.settle()
    await one.collect()
    assert not has_secret(server, tenant)
    assert await converge(two, one) == {b"db": b"away" + AFTER[4:]}
    assert problems_of(server, tenant.id, data=True) == []


@pytest.mark.parametrize("pinned", [False, True], ids=["cached", "pinned"])
async def test_a_remnant_on_a_replica_gives_way_to_the_whole_chunk(
    by_hand, api, server, tenant, tmp_path, pinned
):
    async with devices(tmp_path, api.url, "one") as (one,):
        await erase_there(one)
        assert not has_secret(server, tenant)
        async with devices(tmp_path, api.url, "two") as (two,):
            await two.sync()
            if pinned:
                await two.remote.pins.pin(b"/")
            assert await two.read(b"/db") == AFTER
            await one.write(b"/again", BEFORE)
            await one.sync()
            await two.sync()
            if pinned:
                await lose_the_network_and_the_cache(two)
            assert await two.tree() == {b"db": AFTER, b"again": BEFORE}
    assert problems_of(server, tenant.id, data=True) == []


@pytest.mark.parametrize("path", [b"/again", b"/node_modules/again"], ids=["synced", "unsynced"])
async def test_a_replica_that_has_a_remnant_writes_the_whole_chunk(by_hand, api, tmp_path, path):
    async with devices(tmp_path, api.url, "one") as (one,):
        await erase_there(one)
    async with devices(tmp_path, api.url, "two") as (two,):
        await two.sync()
        await two.mkdir(b"/node_modules")
        await two.copy(b"/db", b"/node_modules/db")
        await two.sync()
        assert await two.read(b"/db") == AFTER
        await two.write(path, BEFORE)
        await two.write(b"/large", noise(5, MIB // 5))
        await two.sync()
        await lose_the_network_and_the_cache(two)
        two.network.offline = path != b"/again"
        assert (await two.read(path), await two.read(b"/node_modules/db")) == (BEFORE, AFTER)


async def test_verified_erased_ranges_are_refused_and_no_remnant_replaces_a_copy(
    by_hand, api, server, tenant, rest, tmp_path
):
    async with devices(tmp_path, api.url, "one") as (one,):
        await erase_there(one)
        assert not has_secret(server, tenant)
        chunk, client = digest(BEFORE), one.remote.peer.client
        other = remnants.trimmed(bytes(len(BEFORE)), remnants.united([(1, len(BEFORE))]))
        await trio.to_thread.run_sync(uploads.upload, client, None, CODING, [(chunk, other)])
    [outcome] = (
        Device(rest.http).push(new_file(b"late", content(Run(chunk, 49_000, 2000)))).outcomes
    )
    assert "has no whole chunk" in str(BvfsError(*outcome.refusal))
    assert rest.read("db") == AFTER
    rest.put("again", BEFORE)
    assert (rest.read("again"), rest.read("db")) == (BEFORE, AFTER)
    assert problems_of(server, tenant.id, data=True) == []


async def test_a_guest_reads_and_edits_slices_of_a_remnant(
    by_hand, api, server, tenant, rest, tmp_path, monkeypatch
):
    async with devices(tmp_path, api.url, "one") as (one,):
        await erase_there(one)
        await one.mkdir(b"/team")
        await one.move(b"/db", b"/team/db")
        await one.sync()
    with new_user(api, tenant) as guest:
        share(rest.http, "team", user=guest.email, permission="edit")
        monkeypatch.setenv("BVFS_TOKEN", guest.token)
        async with devices(tmp_path, api.url, "guest") as (theirs,):
            await theirs.sync()
            assert await theirs.read(b"/team/db") == AFTER
            await theirs.overwrite(b"/team/db", 0, b"edit")
            await theirs.sync()
    assert rest.read("team/db") == b"edit" + AFTER[4:] and not has_secret(server, tenant)


async def test_remnants_move_to_a_server_and_back(by_hand, api, server, tenant, rest, tmp_path):
    async with driving(tmp_path / "vault") as vault:
        await erase_secret(vault)
    (tmp_path / "store").mkdir()
    folder = VaultFolder(tmp_path / "vault")
    await trio.to_thread.run_sync(migrate.to_server, folder, api.url, SILENT)
    assert rest.read("db") == AFTER and problems_of(server, tenant.id, data=True) == []
    await trio.to_thread.run_sync(
        migrate.from_server, folder, (tmp_path / "store").as_uri(), SILENT
    )
    async with driving(tmp_path / "vault") as vault:
        assert await vault.read(b"/db") == AFTER and await vault.check() == []


async def test_a_check_counts_the_unsent_whole_of_a_remnant(by_hand, api, tmp_path):
    async with devices(tmp_path, api.url, "one") as (one,):
        await erase_there(one)
        await one.write(b"/again", BEFORE)
        await one.settle()
        found = await one.vault.reading.resolve([digest(BEFORE)])
        session = Mock(rows=one.rows, reader=one.parts.reader, packs=one.parts.packs)
        session.holder().resolve = lambda _: found
        assert found[0].kept
        nodes = {one.node(b"/again").id}
        assert version_problems(one.rows, Survey(session, nodes), nodes, {}) == []
