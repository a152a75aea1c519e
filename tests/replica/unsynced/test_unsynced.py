"""What is made under an unsynced pattern stays on its device, against the real server."""

import os
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import forks, unsynced
from bvfs.model import clock
from bvfs.model.ids import ROOT
from bvfs.model.operations import Merged, TakeSnapshot
from bvfs.model.units import DAY
from bvfs.namespace import paths
from bvfs.namespace.history import trash
from bvfs.namespace.plans.fork import plan_fork
from bvfs.namespace.plans.states import User
from bvfs.replica.pull import rebase
from bvfs.replica.server_remote import Parked
from bvfs.replica.unsynced_pruning import prune_if_due
from bvfs_server.services.accounts import tenants
from tests.catalogs import TESTER
from tests.mounts import noise
from tests.replicas import converge, devices
from tests.server.images import Image
from tests.server.sharing import new_user, share

BUILT = {b"p/node_modules": None, b"p/node_modules/lib": None, b"p/node_modules/lib/a": b"built"}
PROJECT = {b"p": None, b"p/main": b"source"}


@pytest.fixture
async def built(pair):
    """Both have a project, and the first has built it."""
    one, two = pair
    await put(one, PROJECT)
    await converge(one, two)
    await put(one, BUILT)
    await one.sync()
    return pair


async def put(device, tree):
    for path, data in tree.items():
        await (device.mkdir(b"/" + path) if data is None else device.write(b"/" + path, data))


async def trees(*all_devices):
    for device in (*all_devices, *all_devices):
        await device.sync()
        assert device.contradictions() == []
    return [await device.tree() for device in all_devices]


async def remove_all(device, top):
    for path, _ in reversed(list(paths.walk(device.rows, device.node(top)))):
        await device.remove(paths.join(top, path))


def counts(device):
    status = device.vault.status()
    assert (status["pending_changes"], status["pending_bytes"]) == (0, 0)
    return status["unsynced_files"], status["unsynced_bytes"]


def in_outbox(device):
    return sum(each.stat().st_size for each in device.folder.outbox.iterdir())


async def test_what_is_built_stays_and_is_counted(built, tenant):
    one, two = built
    await put(two, BUILT | {b"p/node_modules/lib/a": b"another"})
    first, second = await trees(one, two)
    assert (first, second[b"p/node_modules/lib/a"]) == (PROJECT | BUILT, b"another")
    assert (counts(one), counts(two)) == ((1, 5), (1, 7))
    assert {p: s for b in one.vault.path_states() for p, s in b.items()} == {
        b"/p/node_modules": "unsynced"
    }
    files = [one.node(path).id for path in (b"/p/main", b"/p/node_modules/lib/a")]
    assert [each.status for each in one.vault.presence(files)] == ["ready", "unsynced"]
    with tenant.session() as session:
        rows = Rows(session)
        assert {path for path, _ in paths.walk(rows, rows.node(ROOT))} == {b"", *PROJECT}
        assert not any(b"node_modules" in change.operation for change in rows.changes(0))
    await one.crash()
    assert await one.tree() == first and counts(one) == (1, 5)


async def test_a_rebase_makes_none_of_it_again_and_gc_waits_for_none(built, monkeypatch):
    one, two = built
    await put(one, {b"p/node_modules/%d" % n: b"%d" % n for n in range(300)})
    before = one.remote.peer.state.cursor
    await one.sync()
    assert one.rows.head() == one.remote.peer.state.cursor <= before + 2
    monkeypatch.setattr(rebase.Loader, "apply", None)
    await two.write(b"/p/more", b"")
    await two.mkdir(b"/p/folder")
    assert len((await trees(two, one))[1]) == 307
    assert one.remote._puller.request(0, 0).holds == one.rows.head()


async def test_its_past_has_its_place_among_the_servers_changes(built):
    one, two = built
    await one.apply(TakeSnapshot(time.time_ns(), "first"))
    for data in b"second", b"third":
        await one.write(b"/p/node_modules/lib/a", data)
        await one.settle()
    await two.write(b"/elsewhere", b"moves the seqs")
    await trees(two, one)
    assert await one.versions(b"/p/node_modules/lib/a") == [b"built", b"second", b"third"]
    [(seq,)] = one.rows.query("SELECT seq FROM snapshot")
    assert one.node(b"/p/node_modules/lib/a", seq).version == 1


@pytest.mark.parametrize("is_carried", [True, False])
async def test_a_rename_out_syncs_the_subtree_with_its_inodes_and_open_files(pair, is_carried):
    one, two = pair
    inner = {b"p/node_modules/lib/__pycache__": None, b"p/node_modules/lib/__pycache__/c": b"c"}
    await put(one, PROJECT | BUILT | inner)
    if is_carried:
        await one.sync()
    await one.settle()
    handle, inode = (
        await one.open(b"/p/node_modules/lib/a"),
        one.node(b"/p/node_modules/lib/a").inode,
    )
    await one.move(b"/p/node_modules/lib", b"/p/vendor")
    await one.sync()
    await two.sync()
    assert await two.tree() == PROJECT | {b"p/vendor": None, b"p/vendor/a": b"built"}
    assert one.node(b"/p/vendor/a").inode == inode
    await one.files.write(handle, 0, b"B")
    await one.files.release(handle)
    first, second = await trees(one, two)
    assert first[b"p/vendor/a"] == second[b"p/vendor/a"] == b"Built"
    assert first[b"p/vendor/__pycache__/c"] == b"c" and counts(one) == (1, 1)


async def test_a_save_from_inside_replaces_a_synced_file(built):
    one, two = built
    await one.move(b"/p/node_modules/lib/a", b"/p/main")
    assert (await trees(one, two))[1] == {b"p": None, b"p/main": b"built"}


@pytest.mark.parametrize("name", [b"new", b"a"])
async def test_a_synced_file_that_is_moved_in_stays_synced(built, name):
    one, two = built
    await put(one, {b"p/node_modules/own": b"one"})
    await put(two, {b"p/node_modules": None, b"p/node_modules/own": b"two"})
    await two.sync()
    await one.move(b"/p/main", b"/p/node_modules/lib/" + name)
    first, second = await trees(one, two)
    shared = {b"p": None, **BUILT, b"p/node_modules/lib/" + name: b"source"}
    assert first == shared | {b"p/node_modules/own": b"one"}
    assert second.pop(b"p/node_modules/own") == b"two"
    assert second == {path: data for path, data in shared.items() if data != b"built"}


@pytest.mark.parametrize(
    ("old", "new"), [(b"p/main", b"p/node_modules/b"), (b"p/node_modules/lib/a", b"p/b")]
)
async def test_a_hard_link_across_the_border_syncs_with_both_names(built, old, new):
    one, two = built
    await one.names.link(one.node(b"/" + old).id, *paths.place(one.rows, b"/" + new), TESTER)
    await trees(one, two)
    for device in built:
        node = device.node(b"/" + old)
        assert (node.id, node.links) == (device.node(b"/" + new).id, 2)


async def test_a_file_of_the_same_name_arrives_and_both_are_kept(built):
    one, two = built
    await put(two, {b"x": None, b"x/lib": None, b"x/lib/a": b"theirs"})
    await two.move(b"/x", b"/p/node_modules")
    second, first = await trees(two, one)
    (copy,) = first.keys() - second.keys()
    assert (first[b"p/node_modules/lib/a"], first[copy]) == (b"theirs", b"built")
    assert one.vault.status()["conflicts"] == 1


@pytest.mark.parametrize("is_building", [False, True])
async def test_it_goes_to_the_trash_with_a_folder_that_is_deleted_elsewhere(built, is_building):
    one, two = built
    await remove_all(two, b"/p")
    await two.sync()
    if is_building:
        await put(one, {b"p/node_modules/late": b"late"})
        await one.settle()
        await one.pull()
    assert await trees(one, two) == [{}, {}]
    deleted = {item.path for item in trash.below(one.rows, b"/p/node_modules")}
    assert deleted == ({b"lib/a", b"late"} if is_building else {b"lib/a"})


async def test_it_follows_a_folder_that_both_devices_made(pair):
    one, two = pair
    await put(two, PROJECT)
    await two.sync()
    await put(one, {b"p": None} | BUILT)
    assert await trees(one, two) == [PROJECT | BUILT, PROJECT]


async def test_the_step_back_sends_it_and_the_step_forward_takes_nothing_away(built):
    one, two = built
    await two.vault.configure("unsynced", (), add=False)
    assert await trees(one, two) == [PROJECT | BUILT] * 2 and counts(one) == (0, 0)
    await one.vault.configure("unsynced", None, add=False)
    await put(one, {b"p/node_modules/lib/a": b"edited", b"p/node_modules/new": b"new"})
    second = (await trees(one, two))[1]
    assert second == PROJECT | BUILT | {b"p/node_modules/lib/a": b"edited"}


async def test_it_outlives_a_server_that_goes_back(pair, tenant):
    one, two = pair
    await converge(one, two)
    image = Image(tenant)
    await put(one, PROJECT | BUILT)
    await one.sync()
    await one.write(b"/p/node_modules/lib/a", b"again")
    before = await trees(one, two)
    image.restore()
    await two.write(b"/later", b"")
    assert await trees(two, one) == [tree | {b"later": b""} for tree in reversed(before)]
    assert await one.versions(b"/p/node_modules/lib/a") == [b"built", b"again"]


async def test_its_bytes_outlive_the_cache_and_go_when_they_are_pruned(built):
    one, _ = built
    small, large = noise(1, 10_000), noise(2, 2_000_000)
    await put(one, {b"p/node_modules/small": small, b"p/synced": noise(3, 500_000)})
    await one.sync()
    await put(one, {b"p/node_modules/large": large})
    await one.sync()
    assert 2_010_000 < in_outbox(one) < 2_020_000
    assert one.network.uploaded < 510_000
    await one.kill()
    for cached in one.folder.cache.rglob("*"):
        if cached.is_file():
            cached.unlink()
    await one.start()
    assert await one.read(b"/p/node_modules/small") == small
    await one.write(b"/p/equal", large)
    await one.remove(b"/p/node_modules/large")
    await one.sync()
    await one.prune(upto=one.rows.head())
    await one.collect()
    assert 10_000 < in_outbox(one) < 20_000
    assert (await trees(*built))[1][b"p/equal"] == large


async def test_a_copy_of_a_synced_file_outlives_the_servers_bytes(built):
    one, two = built
    await two.write(b"/big", data := noise(4, 300_000))
    await trees(two, one)
    await one.copy(b"/big", b"/p/node_modules/big")
    await one.sync()
    await two.remove(b"/big")
    await trees(two, one)
    await two.prune(upto=two.rows.head())
    await trees(two, one)
    await two.collect()
    assert in_outbox(one) > 300_000
    await one.crash()
    one.network.offline = True
    assert await one.read(b"/p/node_modules/big") == data


async def test_its_old_versions_are_pruned_after_a_day(built, monkeypatch):
    one, _ = built
    await put(one, {b"p/node_modules/lib/a": b"newer", b"p/main": b"newer"})
    await one.sync()
    await prune_if_due(one.parts)
    now = clock.read()
    later = now._replace(time=now.time + 2 * DAY, uptime=now.uptime + 2 * DAY)
    monkeypatch.setattr(clock, "read", lambda: later)
    await prune_if_due(one.parts)
    for path, kept in (b"/p/node_modules/lib/a", [2]), (b"/p/main", [1, 2]):
        assert [v.number for v in one.rows.versions(one.node(path).id) if v.content] == kept


@pytest.mark.parametrize("permission", ["edit", "view"])
async def test_a_guests_stay_too(built, api, tenant, http, tmp_path, monkeypatch, permission):
    one, _ = built
    with new_user(api, tenant) as user:
        share(http, "/p", user=user.email, permission=permission)

    async def tree_of(device):
        monkeypatch.setenv("BVFS_TOKEN", tenant.token if device is one else user.token)
        return (await trees(device))[0]

    monkeypatch.setenv("BVFS_TOKEN", user.token)
    async with devices(tmp_path, api.url, "guest") as (guest,):
        await guest.sync()
        await put(guest, own := BUILT | {b"p/node_modules/lib/a": b"the guest's"})
        assert await tree_of(guest) == PROJECT | own and counts(guest) == (1, 11)
        await one.write(b"/p/main", b"edited")
        whole = await tree_of(one) | own
        assert await tree_of(guest) == whole
        assert guest.rows.head() == guest.remote.peer.state.cursor
        if permission == "edit":
            await remove_all(one, b"/p/node_modules")
            await tree_of(one)
            await one.vault.configure("unsynced", ("!node_modules/",), add=True)
            assert await tree_of(guest) == await tree_of(one) == whole


async def test_it_costs_no_quota_and_does_not_wait_for_parked_work(pair, tenant):
    one, two = pair
    tenants.set_quota(tenant.server.pool, tenant.id, 1000)
    await put(one, {b"large": noise(5, 50_000), b"p": None} | BUILT)
    await put(one, {b"p/node_modules/large": noise(6, 50_000)})
    with pytest.raises(Parked):
        await one.sync()
    assert unsynced.changes_after(one.rows, one.remote.peer.state.cursor) == 0
    await one.remove(b"/large")
    first, second = await trees(one, two)
    assert (first.pop(b"p/node_modules/large"), first) == (noise(6, 50_000), second | BUILT)


async def test_a_merge_that_was_made_offline_still_counts(built):
    one, two = built
    await one.apply(*plan_fork(one.rows, one.rows.head(), b"/p", b"/try", User(0, 0), 1))
    await trees(one, two)
    await one.write(b"/try/main", b"edited")
    await one.settle()
    fork = one.node(b"/try").id
    await one.apply(Merged(time.time_ns(), fork, one.rows.head(), False))
    await trees(one, two)
    assert forks.find(two.rows, fork).merged > forks.find(two.rows, fork).point


async def test_a_fork_has_it_only_where_it_was_built(built):
    one, two = built
    await one.apply(*plan_fork(one.rows, one.rows.head(), b"/p", b"/try", User(0, 0), 1))
    first, second = await trees(one, two)
    assert first[b"try/node_modules/lib/a"] == b"built"
    assert second == PROJECT | {b"try": None, b"try/main": b"source"}


async def test_certain_only_the_index_of_a_real_database_stays(pair, tmp_path):
    one, two = pair
    await one.vault.configure("unsynced", (), add=False)
    with closing(sqlite3.connect(tmp_path / "real")) as database:
        database.execute("CREATE TABLE t (x)")
    real = (tmp_path / "real").read_bytes()
    others = {b"fake": bytes(4096), b"fake-shm": b"mine", b"alone-shm": b"mine", b"db": real}
    await put(one, others | {b"db-shm": b"index", b"open": b""})
    await one.files.write(handle := await one.open(b"/open", os.O_WRONLY), 0, real)
    await one.write(b"/open-shm", b"index")
    await one.remote.rounds.catch_up()
    await one.files.release(handle)
    first, second = await trees(one, two)
    assert second == others | {b"open": real}
    assert first == second | {b"db-shm": b"index", b"open-shm": b"index"}


async def test_a_branch_may_have_the_name_of_a_build_folder(pair):
    one, two = pair
    refs = {b".git": None, b".git/node_modules": None, b".git/node_modules/fix": b"ref"}
    await put(one, refs)
    assert await converge(one, two) == refs


async def test_a_copied_vault_has_it_too(built, api, tmp_path):
    one, two = built
    await put(one, {b"p/node_modules/unsent": b"unsent"})
    await one.settle()
    await one.kill()
    shutil.copytree(one.folder.path, tmp_path / "copy")
    await one.start()
    async with devices(tmp_path, api.url, "copy") as (copy,):
        whole = PROJECT | BUILT | {b"p/node_modules/unsent": b"unsent"}
        assert await trees(one, copy, two) == [whole, whole, PROJECT]
