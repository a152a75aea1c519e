import random
import shutil
import time
from dataclasses import replace
from uuid import UUID

import pytest

from bvfs.content.pack import pack_key, stored_packs
from bvfs.model.errors import BvfsError
from bvfs.model.units import DAY
from bvfs.protocol import wire
from bvfs.stores.folder import FolderStore
from bvfs.upkeep.copying import PackCopier
from bvfs_server.db.sites import HOME, Site
from bvfs_server.services import schedule
from bvfs_server.services.backup import backups
from bvfs_server.services.placement import tiering
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep.keeper import keeping
from tests.server.clients import digest, read
from tests.server.services.upkeep.test_keeper import NEW, OLD, collect, prune_old
from tests.server.services.upkeep.test_recovery import recovered
from tests.servers import administer

DATA = random.Random(1).randbytes(5000)


@pytest.fixture
def admin(tenant):
    def run(*arguments, **options):
        return administer(tenant.server.settings, *arguments, "--tenant", tenant.name, **options)

    return run


@pytest.fixture
def near(tmp_path):
    return Site((tmp_path / "near").as_uri())


@pytest.fixture
def far(tmp_path):
    return Site((tmp_path / "far").as_uri())


def place(tenant, later=0):
    with keeping(tenant.server, tenant.id) as keeper:
        tiering.place_packs(keeper, time.time_ns() + later)


def counts(tenant, *sites):
    return [len(stored_packs(tenant.server.store_of(tenant.id, site))) for site in sites]


def spoil(tenant, site, how="rot"):
    store = tenant.server.store_of(tenant.id, site)
    (key,) = map(pack_key, stored_packs(store))
    whole = store.read(key)
    if how == "lose":
        store.delete(key)
    else:
        store.put(key, whole[:-9] if how == "cut" else whole.replace(DATA[:9], bytes(9)))
    return key, whole


def test_the_old_copy_stays_for_the_grace_period(device, tenant, admin, near):
    device.save(b"a", DATA)
    admin("placement", "set", "hot", near.url)
    place(tenant)
    assert counts(tenant, HOME, near) == [1, 1]
    place(tenant, 2 * DAY)
    assert counts(tenant, HOME, near) == [0, 1]
    ((_, signed),) = device.call(wire.RESOLVE, (digest(DATA),)).packs
    assert DATA in device.fetch("GET", signed).content
    admin("placement", "clear", "hot")
    place(tenant, 2 * DAY)
    assert counts(tenant, HOME, near) == [1, 0]


@pytest.mark.parametrize("reader", ["a mount", "REST"])
def test_only_idle_packs_go_down_a_tier(device, tenant, admin, far, reader):
    device.save(b"a", DATA)
    node = UUID(bytes=device.save(b"b", b"in use").node)
    admin("placement", "set", "cold", far.url)
    admin("lifecycle", "--idle", "3 days")
    place(tenant, 2 * DAY)
    assert counts(tenant, HOME, far) == [2, 0]
    if reader == "REST":
        assert device.http.get(f"/v1/nodes/{node}/content").content == b"in use"
    else:
        device.call(wire.RESOLVE, (digest(b"in use"),))
    with tenant.session() as session:
        session.query("UPDATE pack_read SET time = time + ?", 2 * DAY)
    place(tenant, 4 * DAY)
    assert counts(tenant, HOME, far) == [1, 1]
    assert read(tenant, b"/a") == DATA


@pytest.mark.parametrize("how", ["rot", "cut", "lose"])
@pytest.mark.parametrize("which", [0, 1])
def test_a_bad_copy_is_repaired_from_the_other(device, tenant, admin, near, far, which, how):
    device.save(b"a", DATA)
    admin("placement", "set", "hot", near.url, "--second", far.url)
    place(tenant, 2 * DAY)
    key, whole = spoil(tenant, site := (near, far)[which], how)
    assert admin("scrub")[0]["repaired"] == 1
    assert tenant.server.store_of(tenant.id, site).read(key) == whole


def test_damage_that_a_repack_met_is_repaired_next(device, tenant, admin, near, far):
    device.save(b"a", DATA)
    admin("placement", "set", "hot", near.url, "--second", far.url)
    place(tenant, 2 * DAY)
    spoil(tenant, near)
    device.save(b"b", b"to be merged with it")
    assert collect(device)["damaged_chunks"] == 1
    schedule.run(tenant.server, tenant.id, "scrubber")
    assert read(tenant, b"/a") == DATA
    assert collect(device)["damaged_chunks"] == 0


def test_a_lost_store_is_filled_again(device, tenant, admin, near, far, tmp_path):
    device.save(b"a", DATA)
    admin("placement", "set", "hot", near.url, "--second", far.url)
    place(tenant, 2 * DAY)
    shutil.rmtree(tmp_path / "near")
    assert read(tenant, b"/a") == DATA
    (tmp_path / "near").mkdir()
    assert admin("scrub")[0]["repaired"] == 1


def test_a_damaged_pack_is_not_moved_and_is_told(device, tenant, admin, near):
    device.save(b"a", DATA)
    key, whole = spoil(tenant, HOME)
    admin("placement", "set", "hot", near.url)
    with pytest.raises(BvfsError, match="damaged"):
        place(tenant, 2 * DAY)
    assert counts(tenant, HOME, near) == [1, 0]
    assert "1 chunks" in admin("scrub", status=1)
    tenant.server.store_of(tenant.id).put(key, whole)
    assert admin("scrub")[0]["damage"] == ""


def test_a_store_that_gives_back_other_bytes_gets_no_pack(device, tenant, admin, near, monkeypatch):
    device.save(b"a", DATA)
    admin("placement", "set", "hot", near.url)
    monkeypatch.setattr(
        FolderStore, "put_file", lambda store, key, path: store.put(key, path.read_bytes()[::-1])
    )
    with pytest.raises(BvfsError, match="other bytes"):
        place(tenant, 2 * DAY)
    assert read(tenant, b"/a") == DATA


def test_a_copy_that_a_kill_left_behind_is_deleted(device, tenant, admin, near, monkeypatch):
    device.save(b"a", DATA)
    admin("placement", "set", "hot", near.url)
    copy = PackCopier.copy_if_sound
    monkeypatch.setattr(PackCopier, "copy_if_sound", lambda *given: copy(*given) / 0)
    with pytest.raises(ZeroDivisionError):
        place(tenant)
    admin("placement", "clear", "hot")
    place(tenant, 2 * DAY)
    assert counts(tenant, HOME, near) == [1, 0]


def test_gc_erases_from_every_store(device, tenant, admin, near, far):
    prune_old(device)
    admin("placement", "set", "hot", near.url, "--second", far.url)
    place(tenant)
    collect(device)
    for site in HOME, near, far:
        store = tenant.server.store_of(tenant.id, site)
        assert not any(OLD in store.read(found.key) for found in store.list())
    assert read(tenant, b"/a") == NEW


def test_packs_that_moved_since_the_backup_are_recovered(device, tenant, admin, near, new_database):
    device.save(b"a", DATA)
    backups.back_up(tenant.server, tenant.id)
    admin("placement", "set", "hot", near.url)
    place(tenant, 2 * DAY)
    recovered(tenant, lost := replace(tenant.server.settings, database_url=new_database()))
    with Server(lost) as new:
        assert read(replace(tenant, server=new), b"/a") == DATA


def test_a_reader_that_holds_a_connection_takes_no_other(device, tenant, admin, near, monkeypatch):
    device.save(b"a", DATA)
    admin("placement", "set", "hot", near.url)
    place(tenant, 2 * DAY)
    taken, take = [], tenant.server.pool.session
    monkeypatch.setattr(
        tenant.server.pool, "session", lambda *a, **k: taken.append(a) or take(*a, **k)
    )
    assert (read(tenant, b"/a"), len(taken)) == (DATA, 1)


def test_bad_rules_are_refused_and_change_nothing(tenant, admin, near, tmp_path):
    home, before = tenant.server.settings.store_url, admin("placement", "list")
    (tmp_path / "alias").symlink_to(home.removeprefix("file://"))
    for why, *rule in [
        ("another URL", (tmp_path / "alias").as_uri()),
        ("another store", near.url, "--second", near.url + "/"),
        ("no known kind", "bucket"),
        ("no storage class", near.url, "--storage-class", "Cool"),
        ("takes a region", near.url, "--region", "north"),
        ("takes no region", home, "--region", "north"),
        ("read at once", near.url, "--storage-class", "GLACIER"),
    ]:
        assert why in admin("placement", "set", "hot", *rule, status=1)
    assert admin("placement", "list") == before


@pytest.mark.parametrize("writer", ["a mount", "REST"])
def test_a_site_that_is_offline_holds_up_no_upload(
    device, rest, tenant, admin, near, tmp_path, writer
):
    device.save(b"a", DATA)
    admin("placement", "set", "hot", near.url)
    place(tenant)
    place(tenant, 2 * DAY)
    assert counts(tenant, HOME, near) == [0, 1]
    (tmp_path / "near").rename(tmp_path / "unplugged")
    if writer == "REST":
        rest.put("b", DATA)
    else:
        assert device.missing(DATA) == [digest(DATA)]
        device.save(b"b", DATA)
    assert read(tenant, b"/a") == read(tenant, b"/b") == DATA
    with tenant.session() as session:
        assert session.query("SELECT used_bytes FROM head") == [(len(DATA),)]
        assert not session.query("SELECT 1 FROM quarantine")
    (tmp_path / "unplugged").rename(tmp_path / "near")
