"""What the server forgets leaves every replica, and costs no device its work."""

import errno
import os
import sqlite3
import stat
from contextlib import closing
from functools import partial

import pytest

from benchmark.proxy import Proxy
from bvfs.catalog.replication import TABLES
from bvfs.catalog.rows import Rows
from bvfs.catalog.tables import gaps, provisional
from bvfs.folder.layout import VaultFolder
from bvfs.model.activities import spelled
from bvfs.model.errors import BvfsError, Gone
from bvfs.model.ids import ROOT
from bvfs.model.operations import Forget, Forgotten, Link, SetAttrs, TakeSnapshot
from bvfs.model.progress import SILENT
from bvfs.model.units import DAY
from bvfs.namespace import paths
from bvfs.namespace.history import timeline
from bvfs.namespace.history.replacements import saved_as
from bvfs.protocol import wire
from bvfs.replica import migrate
from bvfs.replica.unsynced_pruning import prune_if_due
from bvfs.vault.file_clock import file_time
from bvfs_server.db import records, rewritten
from bvfs_server.services import schedule
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.events import meter
from bvfs_server.services.files import history
from bvfs_server.services.search import indexing
from bvfs_server.services.sharing.access import Ref
from tests.catalogs import TESTER
from tests.clocks import later
from tests.groups import copy_of, databases, insert, require_sound, working
from tests.mounts import MIB, bvfs_here, eventually, noise
from tests.replica.test_arrival import arrive, comparable, in_steps, join, step  # noqa: F401
from tests.replicas import converge, devices
from tests.repositories import branches, commit, repository
from tests.server.images import Image
from tests.server.rest import ok
from tests.server.sharing import share
from tests.undoing import activity
from tests.vaults import driving


def tables_with(name, tenant):
    with tenant.session() as session:
        tables = {*TABLES, *records.PASSING, *records.tables(session)}
        like = f"%{name.decode()}%", f"%{name.hex()}%"
        sql = 'SELECT 1 FROM "{}" t WHERE t::text LIKE ? OR t::text LIKE ?'
        return {table for table in tables if session.query(sql.format(table), *like)}


def knows(name, device):
    rows = (device.rows.query(f"SELECT * FROM {table}") for table in TABLES)
    return any(
        name in each for found in rows for row in found for each in row if type(each) is bytes
    )


def assert_same_rows(tenant, *replicas):
    with tenant.session() as session:
        theirs = comparable(Rows(session))
    for device in replicas:
        assert device.contradictions() == []
        for name, ours in comparable(device.rows).items():
            assert ours == theirs[name], name


def inodes(device):
    return {path: node.inode for path, node in paths.walk(device.rows, device.node(b"/"))}


def leave_behind(tenant):
    """As the daily upkeep does once the other devices have been away for too long."""
    with tenant.session() as session:
        rewritten.drop_upto(session, Rows(session).head())


async def remove_all(device, top):
    for path, _ in reversed(list(paths.walk(device.rows, device.node(top)))):
        await device.remove(paths.join(top, path) if path else top)


@pytest.fixture
def reloads(monkeypatch):
    seen, drop = [], provisional.drop_servers_rows
    monkeypatch.setattr(provisional, "drop_servers_rows", lambda tx: (seen.append(1), drop(tx)))
    return seen


async def test_names_leave_the_server_and_every_replica(pair, tenant, reloads):
    one, two = pair
    await one.mkdir(b"/secret-folder")
    await one.write(b"/secret-folder/secret-name", b"x")
    for number in range(6):
        await one.write(b"/kept", b"%d" % number)
        await converge(one, two)
    indexing.follow(tenant.server, tenant.id)
    cursor = history.changes(tenant.server, tenant.caller, Ref(path=b"/"), "now").cursor
    then, before = two.rows.head(), inodes(two)[b"kept"]
    await remove_all(one, b"/secret-folder")
    await one.sync()
    changes = meter.handle(tenant.server, tenant.id, 0)
    assert "search_file" in tables_with(b"secret-", tenant)

    await one.forget()
    assert await converge(one, two) == {b"kept": b"5"}
    indexing.follow(tenant.server, tenant.id)
    assert tables_with(b"secret-", tenant) == set()
    assert not knows(b"secret-", one) and not knows(b"secret-", two)
    assert_same_rows(tenant, one, two)
    assert inodes(two)[b"kept"] == before and not reloads
    assert len(two.rows.versions(two.node(b"/kept").id)) == 3
    with pytest.raises(Gone):
        gaps.require_moment(two.rows, then)
    with pytest.raises(BvfsError, match="pruned") as refusal:
        history.changes(tenant.server, tenant.caller, Ref(path=b"/"), cursor)
    assert refusal.value.errno == errno.ESTALE
    cursor, more = "", True
    while more:
        _, cursor, more = history.changes(tenant.server, tenant.caller, Ref(path=b"/"), cursor, 2)
    log = history.versions(tenant.server, tenant.caller, Ref(path=b"/kept"))
    assert log.items[0].number == 6

    head = meter.handle(tenant.server, tenant.id, 0)
    totals = meter.days(tenant.server.pool, tenant.id)
    assert head > changes and sum(day.changes for day in totals) == head
    meter.rebuild(tenant.server, tenant.id)
    assert meter.days(tenant.server.pool, tenant.id) == totals


@pytest.mark.parametrize("is_left_behind", [False, True])
async def test_a_device_that_was_away_loses_nothing(pair, tenant, reloads, is_left_behind):
    one, two = pair
    for folder in b"/a", b"/a/b", b"/host", b"/writing":
        await one.mkdir(folder)
    for path in b"/a/b/edited", b"/a/deleted", b"/moved", b"/same", b"/writing/open", b"/quiet":
        await one.write(path, path)
    await one.names.set_attrs(SetAttrs(file_time(), one.node(b"/a/b/edited").id, 0o751), TESTER)
    await one.names.set_xattr(one.node(b"/a/b/edited").id, b"user.x", b"1", TESTER)
    await converge(one, two)
    for folder in b"/node_modules", b"/host/node_modules":
        await two.mkdir(folder)
        await two.write(folder + b"/own", b"own")
    await two.sync()
    trashed, before = two.node(b"/host/node_modules/own"), inodes(two)

    await two.write(b"/a/b/edited", b"edit")
    await two.write(b"/a/b/new", b"new")
    await two.move(b"/moved", b"/there")
    await two.write(b"/same", b"saved later")
    handle = await two.open(b"/writing/open")
    for top in b"/a", b"/host", b"/writing":
        await remove_all(one, top)
    await one.save(b"/moved", b"replaced", "sed")
    await one.save(b"/same", b"/same", "sed")
    await one.forget()
    if is_left_behind:
        leave_behind(tenant)
    await two.sync()
    await two.files.write(handle, 0, b"/WRITING")
    await two.files.release(handle)
    await two.sync()
    await one.sync()

    shared = dict.fromkeys([b"a", b"a/b", b"writing"]) | {
        b"a/b/edited": b"edit",
        b"a/b/new": b"new",
        b"there": b"replaced",
        b"same": b"saved later",
        b"writing/open": b"/WRITING/open",
        b"quiet": b"/quiet",
    }
    assert await one.tree() == shared
    assert await two.tree() == shared | {b"node_modules": None, b"node_modules/own": b"own"}
    assert len(reloads) == is_left_behind
    edited = one.node(b"/a/b/edited")
    assert (stat.S_IMODE(edited.mode), one.rows.xattrs(edited)) == (0o751, {b"user.x": b"1"})
    for path in b"a", b"a/b", b"a/b/edited", b"writing/open", b"quiet", b"node_modules/own":
        assert inodes(two)[path] == before[path], path
    assert two.rows.content(two.rows.node(trashed.id)).size == 3


@pytest.mark.parametrize("is_left_behind", [False, True])
async def test_names_that_were_given_to_purged_files_are_kept_or_reported(
    pair, tenant, is_left_behind
):
    one, two = pair
    for folder in b"/old", b"/old/idle", b"/old/busy", b"/archive":
        await one.mkdir(folder)
    for name in b"moved", b"edited", b"linked", b"deleted", b"saved", b"idle/f", b"busy/f":
        await one.write(b"/old/" + name, name)
    await one.write(b"/old/linked", noise(1, MIB))
    handle = await one.open(b"/old/linked")
    for offset in range(0, MIB, MIB // 20):  # Its manifest gets pages.
        await one.files.write(handle, offset, b"patch")
    await one.files.release(handle)
    linked = await one.read(b"/old/linked")
    await converge(one, two)
    for name in b"moved", b"edited", b"deleted", b"idle", b"busy":
        await two.move(b"/old/" + name, b"/archive/" + name)
    await two.write(b"/archive/edited", b"edit")
    await two.write(b"/archive/busy/new", b"new")
    await two.remove(b"/archive/deleted")
    await two.save(b"/old/saved", b"by vim", "vim")
    await two.apply(Link(file_time(), two.node(b"/old/linked").id, ROOT, b"link"))
    await remove_all(one, b"/old")
    await one.forget(deleted_only=True)
    await one.remote.collect(0, False, SILENT)
    if is_left_behind:
        leave_behind(tenant)
    assert await converge(two, one) == dict.fromkeys([b"archive", b"archive/busy", b"old"]) | {
        b"archive/edited": b"edit",
        b"archive/busy/new": b"new",
        b"old/saved": b"by vim",
        b"link": linked,
    }
    await two.commits.commit()
    await two.crash()
    [warning] = two.vault.status()["warnings"]
    assert warning.startswith("Not kept: /archive/moved, /archive/idle. ")
    assert not one.vault.status()["warnings"]


@pytest.mark.parametrize("first", ["pull", "sync"])
async def test_a_link_brings_back_a_file_that_is_erased_but_not_yet_forgotten(pair, first):
    one, two = pair
    await one.write(b"/old", b"old")
    await converge(one, two)
    await two.apply(Link(file_time(), two.node(b"/old").id, ROOT, b"link"))
    await one.remove(b"/old")
    await one.sync()
    await one.prune(deleted_only=True)
    await getattr(two, first)()
    assert await converge(two, one) == {b"link": b"old"}


def test_sync_tells_once_of_a_rename_that_was_dropped(mount_replica, api):
    one = mount_replica("one")
    with closing(sqlite3.connect(one.path / "app.db")) as database:
        database.execute("CREATE TABLE t (x)")
    one.shell("echo x > file")
    one.sync()
    with Proxy(int(api.url.rpartition(":")[2])) as network:
        two = mount_replica("two", url=network.url)
        two.sync()
        network.go_offline()
        two.shell("mv file renamed; mv app.db moved.db")
        one.shell("rm file app.db")
        one.bvfs("trash", "purge", one.path, "--yes")
        network.heal()
        warning = "Not kept: /renamed, /moved.db. "
        eventually(lambda: two.json("status", two.path)["warnings"], "a warning")
        assert warning in two.bvfs("status", two.path).stdout
        assert warning in two.bvfs("sync", two.path).stderr
        assert not two.bvfs("sync", two.path).stderr
        assert not two.json("status", two.path)["warnings"]
        assert os.listdir(two.path) == []
        two.umount()
        two.check()
        two.vault.rename(two.vault.with_name("checked"))  # Its way to the server is about to end.


async def test_an_activity_outlasts_a_purged_file_everywhere(pair, tenant, http):
    one, two = pair
    for name in b"/kept", b"/secret-name":
        await one.write(name, b"old")
    with activity(one) as sed:
        for name in b"/kept", b"/secret-name":
            await one.save(name, b"new", "sed")
        await one.settle()
    await one.remove(b"/secret-name")
    await converge(one, two)
    await one.forget(deleted_only=True)
    await converge(one, two)
    assert tables_with(b"secret-", tenant) == set()
    assert_same_rows(tenant, one, two)
    entry = next(timeline.entries(two.rows))
    assert (entry.activity.id, entry.is_incomplete, entry.tally.names) == (sed.id, True, (b"kept",))
    listed = ok(http.get("/v1/activities"))["items"][0]
    assert (listed["id"], listed["incomplete"]) == (spelled(sed.id), True)
    assert ok(http.post(f"/v1/activities/{listed['id']}/undo"))["incomplete"]
    assert await converge(one, two) == {b"kept": b"old"}


async def test_every_device_follows_a_file_through_forgotten_saves(pair, tenant):
    one, two = pair
    await one.write(b"/f", b"first")
    first = one.node(b"/f").id
    await one.apply(TakeSnapshot(file_time(), "then"))
    await one.move(b"/f", b"/moved")
    for turn in range(2):
        for number in range(2):
            await one.save(b"/moved", b"%d %d" % (turn, number), "sed")
        await converge(one, two)
        await one.forget(keep=1)
        await converge(one, two)
        assert_same_rows(tenant, one, two)
        assert list(saved_as(two.rows, first, 0)) == [two.node(b"/moved").id]


async def test_scratch_expires_daily_with_no_reload(pair, tenant, reloads):
    one, two = pair
    await one.remote.configure("scratch", ("*.o",), False)
    for day in range(1, 4):
        await one.write(b"/built-%d.o" % day, b"%d" % day)
        await converge(one, two)
        await one.remove(b"/built-%d.o" % day)
        await converge(one, two)
        with later(2 * day * DAY):
            schedule.run(tenant.server, tenant.id, "lifecycle")
        await converge(one, two)
        assert not knows(b"built-", two)
    assert_same_rows(tenant, one, two)
    with later(60 * DAY):
        schedule.run(tenant.server, tenant.id, "lifecycle")
    with tenant.session() as session:
        assert len(session.query("SELECT 1 FROM rewritten")) == 1
        assert len(session.query("SELECT 1 FROM receipt")) <= 2
    await two.crash()
    sent = two.remote.peer.state.cursor
    await two.remote.rounds._greeting.greet()
    assert two.remote.peer.state.cursor == sent  # Its receipt is still good.
    await converge(one, two)
    assert not reloads


@pytest.mark.parametrize("steps", [0, 1])
async def test_a_past_that_is_arriving(in_steps, api, tenant, tmp_path, monkeypatch, steps):  # noqa: F811
    monkeypatch.setattr("bvfs.replica.pull.backfill.PAGE_BYTES", 1)
    async with devices(tmp_path, api.url, "one") as (one,):
        for number in range(5):
            await one.write(b"/secret-%d" % number, b"x")
            await one.write(b"/kept", b"%d" % number)
            await one.sync()
        await one.remove(b"/secret-0")
        await one.sync()
        async with devices(tmp_path, api.url, "new") as (new,):
            for _ in range(3 * steps):
                await step(new)
            for number in range(1, 5):
                await one.remove(b"/secret-%d" % number)
            await one.forget()
            await (new.sync() if steps else step(new))
            await arrive(new)
            assert await converge(one, new) == {b"kept": b"4"}
            assert_same_rows(tenant, one, new)


async def test_a_server_that_loses_its_forgetting(pair, tenant):
    one, two = pair
    await one.write(b"/deleted", b"x")
    await one.write(b"/kept", b"1")
    await one.remove(b"/deleted")
    await converge(one, two)
    image = Image(tenant)
    await one.write(b"/passing", b"2")
    await one.sync()
    await one.remove(b"/passing")
    await one.forget()
    await one.write(b"/later", b"3")
    await converge(one, two)
    image.restore()
    assert await converge(one, two) == {b"kept": b"1", b"later": b"3"}
    assert_same_rows(tenant, one, two)


async def test_lost_work_that_follows_a_forgotten_range_is_sent_under_its_activity(pair, tenant):
    one, two = pair
    await converge(one, two)
    image = Image(tenant)
    for names in [b"/passing"], [b"/also passing", b"/kept"]:
        with activity(one) as last:
            for name in names:
                await one.write(name, b"1")
                await one.write(name, b"2")
                await one.settle()
    for name in b"/passing", b"/also passing":
        await one.remove(name)
    await one.forget(deleted_only=True)
    await converge(one, two)
    image.restore()
    assert await converge(one, two) == {b"kept": b"2"}
    assert [each.activity.id for each in timeline.entries(two.rows)][:1] == [last.id]


async def test_a_guests_view_forgets_too(pair, api, tenant, http, tmp_path, monkeypatch):
    one, _ = pair
    for folder in b"/shared", b"/shared/sub":
        await one.mkdir(folder)
    for path in b"/shared/secret-name", b"/shared/sub/edited":
        await one.write(path, b"x")
    await one.sync()
    token = tenant.add_user(Role.GUEST)
    with tenant.session() as session:
        sql = "SELECT email FROM account JOIN membership ON account = id WHERE role = 'guest'"
        [(email,)] = session.query(sql)
    share(http, "shared", user=email, permission="edit")
    share(http, "shared/secret-name", link=True)
    one.remote.peer.client._token = tenant.token
    monkeypatch.setenv("BVFS_TOKEN", token)
    async with devices(tmp_path, api.url, "guest") as (guest,):
        await guest.sync()
        then = guest.rows.head()
        await guest.write(b"/shared/sub/edited", b"edit")
        await one.remove(b"/shared/secret-name")
        await remove_all(one, b"/shared/sub")
        await one.forget(deleted_only=True)
        assert tables_with(b"secret-", tenant) == {"audit"}  # It tells what was shared.
        assert len(ok(http.get("/v1/shares"))) == 1
        tree = await converge(guest, one)
        assert tree == {b"shared": None, b"shared/sub": None, b"shared/sub/edited": b"edit"}
        assert not knows(b"secret-", guest)
        with pytest.raises(Gone):
            guest.node(b"/shared/secret-name", then)
        noted = partial(
            tenant.server.pool.query, tenant.id, "SELECT 1 FROM guest_chunk WHERE number > 0"
        )
        before = len(noted())
        schedule.run(tenant.server, tenant.id, "lifecycle")
        assert len(noted()) == 1 < before
        assert await guest.read(b"/shared/sub/edited") == b"edit"


async def test_only_the_server_forgets(pair, tenant):
    one, _ = pair
    for operation in Forget(1, horizon=1), Forgotten(1, 1, 1):
        with pytest.raises(BvfsError):
            await one.remote.rounds.apply_there(operation, TESTER)
    with pytest.raises(BvfsError, match="slash"):
        await one.remote.tidy(wire.Tidy(b"relative", 0, 0, False, False, False))


async def test_a_replica_forgets_its_unsynced_files_by_itself(pair):
    one, two = pair
    await one.mkdir(b"/node_modules")
    for name in b"/node_modules/secret-name", b"/node_modules/kept":
        await one.write(name, name)
    await one.sync()
    then = one.rows.head()
    await one.remove(b"/node_modules/secret-name")
    await one.sync()
    for days in 2, 4:
        with later(days * DAY):
            await prune_if_due(one.parts)
    await two.write(b"/news", b"x")
    for device in two, one:
        await device.sync()
    assert not knows(b"secret-", one)
    assert await one.read(b"/node_modules/kept") == b"/node_modules/kept"
    with pytest.raises(Gone):
        one.node(b"/node_modules/secret-name", then)


async def test_a_mounted_folder_that_is_forgotten_gives_way(pair, api, tmp_path):
    one, _ = pair
    for folder in b"/a", b"/a/top":
        await one.mkdir(folder)
    await one.write(b"/a/top/old", b"x")
    await one.sync()
    join(tmp_path, api.url, "part", "/a/top")
    async with devices(tmp_path, api.url, "part") as (part,):
        await remove_all(one, b"/a")
        await one.forget()
        await part.sync()
        assert await part.tree() == {}
        for folder in b"/a", b"/a/top":
            await one.mkdir(folder)
        await one.sync()
        await part.sync()
        assert part.remote.top == one.node(b"/a/top").id


async def test_a_tree_that_has_forgotten_moves_both_ways(by_hand, api, tenant, tmp_path):
    async def churn(vault, name):
        await vault.write(b"/secret-" + name, b"x")
        await vault.write(b"/" + name, name)
        await vault.settle()
        await vault.remove(b"/secret-" + name)

    async with driving(tmp_path / "moved") as vault:
        await churn(vault, b"first")
        await vault.prune()
    migrate.to_server(VaultFolder(tmp_path / "moved"), api.url, SILENT)
    async with devices(tmp_path, api.url, "moved", "other") as (moved, other):
        await churn(moved, b"second")
        await moved.forget()
        await converge(moved, other)
        assert_same_rows(tenant, moved, other)
        await moved.commits.commit()
    migrate.from_server(VaultFolder(tmp_path / "moved"), (tmp_path / "store").as_uri(), SILENT)
    async with driving(tmp_path / "moved") as vault:
        assert await vault.read(b"/first") + await vault.read(b"/second") == b"firstsecond"
        assert not knows(b"secret-", vault) and await vault.check() == []


def test_the_commands_forget_on_a_mounted_replica(mount_replica, tenant):
    mount = mount_replica("laptop")
    (mount.path / "secret-name").write_bytes(b"x")
    bvfs_here("sync", mount.path)
    with (mount.path / "secret-name").open("rb"):
        os.unlink(mount.path / "secret-name")
        bvfs_here("trash", "purge", mount.path, "--yes")
    assert tables_with(b"secret-", tenant) == set()
    assert os.listdir(mount.path) == []


async def test_work_in_a_forgotten_repository_or_database_stays_whole(pair):
    one, two = pair
    async with working(one) as folder:
        repository(folder / "repo")
    await insert(one, "start", "in the wal")
    await converge(one, two)
    async with working(two) as folder:
        commit(folder / "repo", "two")
    await insert(two, "edit", "in the wal")
    for top in b"/repo", b"/app.db", b"/app.db-wal":
        await remove_all(one, top)
    await one.forget()
    await converge(two, one)
    assert await databases(one) == {"app.db": {"start", "edit"}}
    async with copy_of(one) as folder:
        require_sound(folder / "repo")
        assert branches(folder / "repo") == {"main": "two"}


async def move_database(device, old, new):
    for path in await device.tree():
        if path.startswith(old):
            await device.move(b"/" + path, b"/" + path.replace(old, new))


@pytest.mark.parametrize("theirs", ["purged", "made anew", "changed and pruned"])
@pytest.mark.parametrize("ours", ["moved", "moved back", "left its log", "changed", "new log"])
async def test_an_erased_database_returns_only_with_new_bytes(pair, ours, theirs):
    one, two = pair
    await insert(one, "start", "in the wal")
    if ours == "new log":
        await insert(one, "start again", "checkpointed")
    await converge(one, two)
    rows = (await databases(one))["app.db"]
    if ours == "changed":
        await insert(two, "edit", "in the wal")
    if ours == "left its log":
        await two.move(b"/app.db", b"/passing.db")
    else:
        await move_database(two, b"app", b"passing")
    await move_database(two, b"passing", b"app" if ours == "moved back" else b"moved")
    if ours == "new log":
        await insert(two, "edit", "in the wal", "moved.db")
    if theirs != "changed and pruned":
        for path in await one.tree():
            await one.remove(b"/" + path)
    if theirs != "purged":
        await insert(one, "theirs", "checkpointed")
        await insert(one, "more", "in the wal")
    await one.forget()
    expected, tree = await databases(one), await one.tree()
    if ours in ("changed", "new log"):
        await converge(two, one)
        assert await databases(one) == expected | {"moved.db": rows | {"edit"}}
    else:
        assert await converge(two, one) == tree
        assert two.vault.status()["warnings"][0].startswith("Not kept: /")


async def test_files_that_are_open_outlast_their_forgetting(pair):
    one, two = pair
    for name in b"/read", b"/written":
        await one.write(name, b"old")
    await converge(one, two)
    reader, writer = await two.open(b"/read", os.O_RDONLY), await two.open(b"/written")
    await two.remove(b"/written")
    await two.files.write(writer, 3, b" and new")
    await one.remove(b"/read")
    await converge(one, two)
    await one.forget()
    await two.sync()
    assert bytes(await two.files.read(writer, 0, 100)) == b"old and new"
    with pytest.raises(BvfsError, match="pruned"):
        await two.files.read(reader, 0, 100)
    for handle in reader, writer:
        await two.files.release(handle)
    await two.write(b"/later", b"x")
    assert await converge(two, one) == {b"later": b"x"}


async def test_an_open_database_that_is_forgotten_keeps_its_later_writes(pair):
    one, two = pair
    await insert(one, "start")
    await converge(one, two)
    old, handle = await two.read(b"/app.db"), await two.open(b"/app.db")
    await one.remove(b"/app.db")
    await one.forget()
    await two.sync()
    await two.files.write(handle, len(old), b"more")
    await two.files.release(handle)
    assert await converge(two, one) == {b"app.db": old + b"more"}


def test_gc_leaves_no_trace_of_a_secret_in_the_replicas_own_folder(mount_replica):
    mount = mount_replica("one")
    mount.shell("echo secret-bytes > secret-name; echo kept secret-word kept > kept")
    mount.bvfs("pin", mount.path)
    mount.sync()
    mount.shell("rm secret-name; printf public | dd of=kept bs=1 seek=5 conv=notrunc")
    mount.bvfs("prune", mount.path / "kept", "--keep", "1")
    mount.bvfs("prune", mount.path / "secret-name", "--everywhere")
    assert not mount.json("gc", mount.path, "--grace", "0")["log_in_use"]
    files = [each for each in mount.vault.rglob("*") if each.is_file()]
    assert [each.name for each in files if b"secret-" in each.read_bytes()] == []
    assert (mount.path / "kept").read_text() == "kept public-word kept\n"
    assert any(b"-word kept" in each.read_bytes() for each in (mount.vault / "pinned").iterdir())


def test_a_file_that_is_open_outlasts_its_purge(mount_replica):
    mount = mount_replica("one")
    (path := mount.path / "open").write_bytes(data := noise(1, MIB))
    mount.sync()
    with open(path, "rb") as file:
        path.unlink()
        assert mount.json("trash", "purge", mount.path)["files"] == 1
        assert mount.json("gc", mount.path, "--grace", "0")["freed_bytes"] < MIB
        assert file.read() == data
    mount.sync()
    assert mount.json("gc", mount.path, "--grace", "0")["freed_bytes"] > MIB
    assert os.listdir(mount.path) == []
