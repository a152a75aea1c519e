import shutil
import time
from dataclasses import replace

import pytest

from bvfs.catalog import replication
from bvfs.catalog.rows import Rows
from bvfs.model.errors import BvfsError, NewerFormat
from bvfs.upkeep.collector import GcReport, sweep
from bvfs_server.db import migrate, records
from bvfs_server.dev.processes import start_api
from bvfs_server.services.accounts import tenants, tokens
from bvfs_server.services.backup import backups
from bvfs_server.services.events import webhooks
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep import keeper, recovery
from bvfs_server.services.upkeep.keeper import keeping
from tests.replicas import converge, devices
from tests.server.clients import Device, names, read
from tests.server.services.upkeep.test_keeper import NEW, collect, prune_old
from tests.servers import administer, http_client, new_tenant, running_api

CHANGED_BY_RECOVERY = {"head", "past_epoch", "audit"}


@pytest.fixture
def lost(server, new_database):
    """The settings of an empty database, on the same store."""
    return replace(server.settings, database_url=new_database())


def recovered(tenant, settings, **options):
    administer(settings, "migrate")
    with Server(settings) as server:
        found = recovery.recover(server, tenant.id, **options)
        assert keeper.problems_of(server, tenant.id, data=True) == []
        return found


def everything(server, tenant):
    with server.pool.session(tenant, steady=True) as session:
        rows = Rows(session)
        catalog = [*replication.changed_rows(rows, 0, rows.head()), *replication.small_tables(rows)]
        pages = [page for page in records.dump(session) if page[0] not in CHANGED_BY_RECOVERY]
        return catalog, pages, session.query("SELECT * FROM audit WHERE action <> 'tenant.recover'")


def test_the_backup_of_a_newer_database_is_refused(server, tenant, lost, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(migrate, "FORMAT", migrate.FORMAT + 1)
        backups.back_up(server, tenant.id)
    with pytest.raises(NewerFormat, match="The tenant's backup"):
        recovered(tenant, lost)
    for key in "records/index", "records/index.spare":
        server.store_of(tenant.id).delete(key)
    backups.back_up(server, tenant.id)


def test_rebuildable(own_server, new_database, tmp_path):
    """A lost Postgres comes back from the store, with who may use it."""
    with (
        new_tenant(own_server) as tenant,
        new_tenant(own_server) as other,
        running_api(own_server.settings, tmp_path) as api,
        http_client(api.url, tenant.token) as http,
    ):
        device, revoked = Device(http), tenant.add_user()
        prune_old(device)
        assert len(administer(own_server.settings, "backup")) == 2
        device.save(b"b", b"in a segment")
        tokens.revoke(own_server.pool, tenant.id, tokens.every(own_server.pool, tenant.id)[-1].id)
        http.post("/v1/shares", json={"path": "b", "link": True}).raise_for_status()
        webhooks.add(own_server.pool, tenant.id, api.url)
        tenants.set_quota(own_server.pool, tenant.id, 12345)
        backups.back_up(own_server, tenant.id)
    settings = replace(own_server.settings, database_url=new_database())
    assert {each["tenant"] for each in administer(settings, "recover")} == {tenant.name, other.name}
    assert administer(settings, "recover") == []
    assert administer(settings, "check")["ok"]
    with Server(settings) as server:
        for each in tenant, other:
            assert everything(server, each.id) == everything(own_server, each.id)
        before, after = (tenants.usage(s.pool, tenant.id) for s in (own_server, server))
        assert after.epoch > before.epoch
        assert after._replace(epoch=0) == before._replace(epoch=0)
        assert read(replace(tenant, server=server), b"/b") == b"in a segment"
        assert tokens.authenticate(server.pool, tenant.token) == tenant.caller
        with pytest.raises(BvfsError, match="revoked"):
            tokens.authenticate(server.pool, revoked)


async def test_replicas_push_what_the_backup_lacks(by_hand, server, tenant, lost, tmp_path):
    with running_api(server.settings, tmp_path) as api:
        async with devices(tmp_path, api.url, "one", "two") as (one, two):
            await one.save(b"/early", b"backed up")
            await converge(one, two)
            backups.back_up(server, tenant.id)
            await one.save(b"/early", b"edited since")
            await two.save(b"/late", b"made since")
            await two.move(b"/late", b"/later")
            tree = await converge(one, two)
            async with devices(tmp_path, api.url, "gone") as (gone,):
                await gone.save(b"/unread", b"only a pack has this")
                await gone.sync()
            await one.sync()
            api.kill()
            await two.save(b"/offline", b"never sent")
            recovered(tenant, lost)
            api.child = start_api(lost, tmp_path / "api.log", int(api.url.rpartition(":")[2]))
            with Server(lost) as new, keeping(new, tenant.id) as kept:
                sweep(kept, GcReport(time.time_ns(), grace=0), dry_run=False)
            more = {b"offline": b"never sent", b"unread": b"only a pack has this"}
            assert await converge(one, two) == tree | more
    with Server(lost) as new:
        assert keeper.problems_of(new, tenant.id, data=True) == []


def test_no_pack_is_deleted_that_the_backup_needs(device, server, tenant, lost):
    device.save(b"first", b"to be repacked")
    backups.back_up(server, tenant.id)
    prune_old(device)
    assert collect(device)["deleted_packs"]
    recovered(tenant, lost)
    with Server(lost) as new:
        assert read(replace(tenant, server=new), b"/a") == NEW


def test_the_old_database_deletes_nothing_after_a_recovery(device, server, tenant, lost):
    prune_old(device)
    backups.back_up(server, tenant.id)
    recovered(tenant, lost)
    for work in lambda: collect(device), lambda: backups.back_up(server, tenant.id):
        with pytest.raises(BvfsError, match="later state"):
            work()
    assert administer(lost, "check", "--data")["ok"]


def test_a_backup_of_nothing_new_writes_nothing(device, server, tenant):
    device.save(b"a", b"bytes")
    backups.back_up(server, tenant.id)
    before = list(server.store_of(tenant.id).list())
    backups.back_up(server, tenant.id)
    assert list(server.store_of(tenant.id).list()) == before


@pytest.mark.parametrize("harm", ["lose", "rot"])
def test_harm_to_any_one_object_loses_nothing_and_is_found(device, server, tenant, lost, harm):
    for name in b"a", b"b":
        device.save(name, name)
        seq = backups.back_up(server, tenant.id)
    store, top = server.store, f"{tenant.id}/"

    def records():
        listed = (*store.list(top), *(store.list(f"tenants/{tenant.id}") if harm == "lose" else ()))
        return [each.key for each in listed if "/packs/" not in each.key]

    def spoil(key):
        store.delete(key) if harm == "lose" else store.put(key, b"rot")

    pages = list(backups.stored_records(backups.archive_of(server, tenant.id)))
    for key in records():
        sound, archive = store.read(key), backups.archive_of(server, tenant.id)
        spoil(key)
        (problem,) = keeper.problems_of(server, tenant.id, data=True)
        assert f"Object {key.removeprefix(top)} is" in problem.cause
        assert tenant.id in recovery.backed_up(server)
        assert list(backups.stored_records(archive)) == pages
        store.put(key, sound)
    for key in records():
        if key.endswith(".spare"):
            spoil(key)
    backups.back_up(server, tenant.id, thorough=True)
    assert keeper.problems_of(server, tenant.id, data=True) == []
    for key in records():
        if not key.endswith(".spare"):
            spoil(key)
    found = recovered(tenant, lost)
    assert (found.seq, found.damage) == (seq, [])


def test_a_damaged_segment_gives_the_moment_before_it(device, server, tenant, lost):
    device.save(b"a", b"early")
    backups.back_up(server, tenant.id)
    device.save(b"b", b"late")
    backups.back_up(server, tenant.id)
    store = server.store_of(tenant.id)
    for key in list(store.list("rows/"))[-1].key, "catalog/0000000001/0000000002.spare":
        store.put(key, b"rot")
    before = set(store.list())
    with pytest.raises(BvfsError, match=r"damaged.*--despite-damage"):
        recovered(tenant, lost)
    assert set(store.list()) == before and administer(lost, "tenant", "list") == []
    assert "damaged" in recovered(tenant, lost, despite_damage=True).damage[0]
    with Server(lost) as new:
        assert names(replace(tenant, server=new)) == [b"a"]


def test_backups_go_on_after_an_import(server, tenant, lost):
    backups.back_up(server, tenant.id)
    with tenant.session() as session:  # What an import does to the history.
        session.query("UPDATE change SET time = time - 1")
        session.query("UPDATE head SET epoch = epoch + 1")
        [(began,)] = session.query("SELECT time FROM change")
    backups.back_up(server, tenant.id)
    assert recovered(tenant, lost).time == began


def test_what_cannot_be_recovered_is_told(own_server, new_database, tmp_path):
    settings = replace(own_server.settings, database_url=new_database())
    assert "holds no backup" in administer(settings, "recover", status=1)
    with new_tenant(own_server) as whole, new_tenant(own_server) as broken:
        administer(own_server.settings, "backup")
    shutil.rmtree(top := tmp_path / "store" / str(broken.id) / "rows")
    (top.with_name("catalog") / "0000000001/0000000001.spare").unlink()
    assert "no whole checkpoint" in administer(settings, "recover", status=1)
    assert [each["tenant"] for each in administer(settings, "tenant", "list")] == [whole.name]
