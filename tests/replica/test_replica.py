"""A replica's bytes and its standing with the server, with no mount."""

import errno
import os
import shutil
import time
from collections import ChainMap

import pytest

from bvfs.catalog.replication import Batch
from bvfs.model.errors import BvfsError
from bvfs.model.operations import Erase, SetAttrs
from bvfs.protocol import wire
from bvfs.stores.protocol import StoreUnavailable
from bvfs.vault.file_clock import file_time
from bvfs_server.services.accounts import tenants
from tests.catalogs import TESTER
from tests.mounts import MIB, noise
from tests.replicas import SAVES, Network, converge, devices


@pytest.mark.parametrize("fault", Network.FAULTS)
async def test_a_push_applies_once_whatever_befalls_it_and_its_device(pair, fault):
    one, _ = pair
    await one.sync()
    network, before = one.network, one.rows.head()
    await one.write(b"/f", b"1")
    await one.write(b"/f", b"2")
    network.faults["push"] = fault
    if fault == "repeat":
        await one.remote.rounds.catch_up()
    else:
        with pytest.raises(StoreUnavailable):
            await one.remote.rounds.catch_up()
    await one.crash()
    await one.write(b"/f", b"3")
    await one.sync()
    network.deliver_delayed()
    assert await converge(*pair) == {b"f": b"3"}
    assert one.rows.head() == before + 4
    assert len(one.rows.versions(one.node(b"/f").id)) == 3


async def test_only_chunks_that_the_server_lacks_are_uploaded(pair):
    one, two = pair
    await one.write(b"/big", big := noise("big", 24 * MIB))
    await one.sync()
    assert os.listdir(one.folder.outbox) == []
    await two.write(b"/copy", big)
    await two.sync()
    await two.overwrite(b"/big", 5 * MIB, b"edit")
    edited = big[: 5 * MIB] + b"edit" + big[5 * MIB + 4 :]
    assert await converge(two, one) == {b"big": edited, b"copy": big}
    assert 0 < two.network.uploaded < 1000


async def test_bytes_stay_in_the_outbox_while_their_change_is_parked(pair, tenant):
    one, _ = pair
    tenants.set_quota(tenant.server.pool, tenant.id, 1)
    await one.write(b"/f", b"parked")
    with pytest.raises(BvfsError) as refusal:
        await one.sync()
    assert refusal.value.errno == errno.EDQUOT
    await one.kill()
    shutil.rmtree(one.folder.cache)
    await one.start()
    assert ChainMap(*reversed(list(one.vault.path_states()))) == {b"/f": "refused"}
    tenants.set_quota(tenant.server.pool, tenant.id, None)
    assert await converge(*pair) == {b"f": b"parked"}


async def erase_the_past_of(device, path):
    node = device.node(path)
    versions = tuple((node.id, number) for number in range(1, node.version))
    await device.remote.rounds.apply_there(Erase(time.time_ns(), versions), TESTER)
    await device.collect()


async def test_parked_work_does_not_keep_gc_from_making_room_for_it(pair, tenant):
    one, _ = pair
    await one.write(b"/old", noise("old", 2 * MIB))
    await one.write(b"/old", b"")
    await one.write(b"/log", log := noise("log", 12 * MIB))
    await converge(*pair)
    tenants.set_quota(tenant.server.pool, tenant.id, 14 * MIB)
    await one.write(b"/new", b"new")
    await one.overwrite(b"/log", len(log), b"line")
    with pytest.raises(BvfsError, match="parked"):
        await one.sync()
    await erase_the_past_of(pair[1], b"/old")
    await one.remote.rounds.catch_up()
    await one.collect()
    assert tenants.usage(tenant.server.pool, tenant.id).used_bytes == len(log)
    tenants.set_quota(tenant.server.pool, tenant.id, None)
    assert await converge(*pair) == {b"old": b"", b"new": b"new", b"log": log + b"line"}


async def test_parked_work_holds_the_erased_bytes_that_it_builds_on(pair, tenant):
    one, two = pair
    await two.write(b"/log", log := noise("log", 12 * MIB))
    await converge(two, one)
    tenants.set_quota(tenant.server.pool, tenant.id, len(log))
    await one.overwrite(b"/log", len(log), b"line")
    with pytest.raises(BvfsError, match="parked"):
        await one.sync()
    await two.write(b"/log", b"")
    await two.sync()
    await erase_the_past_of(two, b"/log")
    await one.remote.rounds.catch_up()
    assert (await one.collect()).waiting_for == ("one",)
    assert tenants.usage(tenant.server.pool, tenant.id).used_bytes == len(log)
    tenants.set_quota(tenant.server.pool, tenant.id, None)
    assert await converge(*pair) == {b"log": log + b"line"}


async def test_an_outage_of_the_store_does_not_use_up_the_open_uploads(pair, tenant, monkeypatch):
    one, _ = pair

    def fail(*_):
        raise StoreUnavailable("the store", "it is down")

    await one.write(b"/f", kept := noise("kept", wire.CARRIED_BYTES + 1))
    with monkeypatch.context() as outage:
        outage.setattr(one.remote.peer.client, "put", fail)
        for _ in range(3):
            with pytest.raises(StoreUnavailable):
                await one.remote.rounds.catch_up()
    assert await converge(*pair) == {b"f": kept}
    with tenant.server.pool.session(tenant.id) as session:
        assert session.query("SELECT id FROM upload WHERE committed IS NULL") == []


async def test_a_chunk_is_found_again_once_evicted_or_repacked(pair):
    one, two = pair
    for name in b"/a", b"/b":
        await one.write(name, name)
        await one.sync()
    await two.sync()
    await two.vault.reading.resolve([one.rows.content(one.node(b"/a")).digest])
    assert (await one.collect()).deleted_packs == 2
    await one.kill()
    shutil.rmtree(one.folder.cache)
    await one.start()
    assert await converge(*pair) == {b"a": b"/a", b"b": b"/b"}


async def test_folded_attributes_end_as_they_were_set(pair):
    one, two = pair
    await one.write(b"/f", b"")
    node = one.node(b"/f").id
    for fields in [{"mode": 0o600}, {"mtime": 5}, {"uid": 7}, {"mode": 0o640}, {"gid": 8}] * 2:
        await one.names.set_attrs(SetAttrs(file_time(), node, **fields), TESTER)
    await converge(one, two)
    found = two.node(b"/f")
    assert (found.mode & 0o777, found.mtime, found.uid, found.gid) == (0o640, 5, 7, 8)


async def test_a_copy_of_a_replicas_folder_loses_no_work(pair, api, tmp_path):
    one, two = pair
    await one.sync()
    one.crash_copy(tmp_path / "copy")
    async with devices(tmp_path, api.url, "copy") as (copy,):
        expected = {}
        for count, device in enumerate([one, copy, copy, one, copy, one, one]):
            name = b"%d" % count
            expected[name] = name
            await device.write(b"/" + name, name)
            await device.sync()
        assert await converge(one, copy, two) == expected


async def test_what_a_recovered_server_lost_is_pushed_again(pair, tenant):
    one, two = pair
    for way in SAVES:
        await one.save(b"/f", b"backed up " + way.encode(), way)
    await converge(one, two)
    kept = one.rows.head()
    for way in SAVES:
        await one.save(b"/f", b"lost " + way.encode(), way)
    await one.write(b"/passing", b"deleted again")
    await one.remove(b"/passing")
    await two.mkdir(b"/d")
    for data in b"lost too", b"and this":
        await two.write(b"/d/g", data)
    before = await converge(one, two)
    inode = two.node(b"/d/g").inode
    with tenant.session() as session:
        for table in "node", "entry":
            session.query(f"DELETE FROM {table} WHERE since > ?", kept)
            session.query(f"UPDATE {table} SET until = ? WHERE until > ?", 2**63 - 1, kept)
        for table in "version", "change", "activity", "outbox":
            column = "last_seq" if table == "outbox" else "seq"
            session.query(f"DELETE FROM {table} WHERE {column} > ?", kept)
        session.query("UPDATE head SET seq = ?, epoch = epoch + 1", kept)
    assert await converge(one, two) == before
    assert two.node(b"/d/g").inode == inode


async def test_an_ordinary_user_owns_all_that_a_replica_shows(pair, api, tmp_path, monkeypatch):
    one, _ = pair
    await one.write(b"/f", b"root's")
    await one.sync()
    monkeypatch.setattr(os, "geteuid", lambda: 1234)
    async with devices(tmp_path, api.url, "user") as (user,):
        await one.mkdir(b"/d")
        await converge(one, user)
        assert {user.node(path).uid for path in (b"/", b"/f", b"/d")} == {1234}


@pytest.mark.parametrize(
    "part",
    [
        Batch("chunk", ("id",), ()),
        Batch("tenant", ("id",), ()),
        Batch("entry", ("parent", "name", "node", "since", "until"), ((b"", b"..", b"", 1, 2),)),
        Batch("snapshot", ("name", "seq", "time"), (("s", "text", None),)),
        Batch("snapshot", ("name", "seq", "time"), ()),
    ],
)
async def test_an_import_that_is_no_vault_changes_nothing(pair, part):
    one, _ = pair
    with pytest.raises(BvfsError) as refusal:
        one.remote.peer.client.stream(wire.IMPORT, [part])
    assert refusal.value.errno == errno.EINVAL
    assert await converge(*pair) == {}
