"""`scratch`, `retention` and the quota are the tenant's, and every device follows them."""

import os
from dataclasses import replace

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.limits import MIB
from bvfs.model.units import DAY
from bvfs.namespace.config import TreeConfig
from bvfs.namespace.scratch import DEFAULT_PATTERNS
from bvfs.protocol import wire
from bvfs_server.errors import Busy
from bvfs_server.services import schedule, tenant_config
from bvfs_server.services.accounts import audit, tenants
from bvfs_server.services.accounts.callers import Role
from bvfs_server.services.backup import backups
from bvfs_server.services.search import indexing
from bvfs_server.services.server import Server
from bvfs_server.services.upkeep import lifecycle, recovery
from tests.clocks import later
from tests.mounts import Mount, eventually, noise
from tests.replicas import devices
from tests.server.rest import ok
from tests.server.sharing import new_user, share
from tests.servers import administer


def config_of(tenant):
    with tenant.session() as session:
        return tenant_config.read(session)


def configure(tenant, name, value):
    asked = wire.Configure(name, TreeConfig(**{name: value}))
    tenant_config.configure(tenant.server, tenant.caller, asked)


def logged(tenant, action):
    found = audit.entries(tenant.server.pool, tenant.caller, action=action).items
    return [entry.detail for entry in reversed(found)]


def tend(tenant, days):
    with later(days * DAY):
        schedule.run(tenant.server, tenant.id, "lifecycle")


async def kept(device, path):
    await device.sync()
    return [each.number for each in device.rows.versions(device.node(path).id) if each.content]


async def save_twice(device, *paths):
    for data in b"old", b"new":
        for path in paths:
            await device.write(path, data + path)
        await device.sync()


async def test_the_servers_daily_upkeep_follows_the_tenant(pair, tenant):
    one, two = pair
    paths = b"/notes", b"/a.log", b"/.notes.swp"
    await save_twice(one, *paths)
    tend(tenant, 0)
    assert [await kept(two, path) for path in paths] == [[1, 2], [1, 2], [1, 2]]
    tend(tenant, 2)
    assert [await kept(two, path) for path in paths] == [[1, 2], [1, 2], [2]]
    await one.remote.configure("scratch", ("*.log",), add=True)
    await two.remote.configure("retention", "9d", add=False)
    assert two.folder.settings().of_tree() == TreeConfig([*DEFAULT_PATTERNS, "*.log"], "9d")
    tend(tenant, 8)
    assert [await kept(two, path) for path in paths] == [[1, 2], [2], [2]]
    # A longer rule of the operator's does not hold the retention back.
    rules = administer(
        tenant.server.settings, "lifecycle", "--tenant", tenant.name, "--versions=1y"
    )
    assert rules["retention_seconds"] == 9 * 86400
    tend(tenant, 10)
    assert [await kept(two, path) for path in paths] == [[2], [2], [2]]
    assert [len(logged(tenant, f"erase.{kind}")) for kind in ("scratch", "versions")] == [2, 1]
    assert logged(tenant, "tenant.config")[-1] == "retention: 9d"


async def test_a_retention_that_is_taken_back_stops_the_pruning(pair, tenant, monkeypatch):
    await save_twice(pair[0], b"/notes")
    configure(tenant, "retention", "2d")
    writing = lifecycle.writing

    def after_taking_back(*arguments):
        configure(tenant, "retention", None)
        return writing(*arguments)

    monkeypatch.setattr(lifecycle, "writing", after_taking_back)
    with pytest.raises(Busy):
        tend(tenant, 9)
    assert await kept(pair[0], b"/notes") == [1, 2]


async def test_what_a_replica_held_by_itself_never_reaches_the_tenant(pair, tenant):
    one, _ = pair
    one.folder.change_setting("retention", "1s")
    one.folder.change_setting("scratch", ["*"])
    await one.remote.configure("scratch", ("build/",), add=True)
    await save_twice(one, b"/notes")
    tend(tenant, 9)
    assert await kept(one, b"/notes") == [1, 2]
    wanted = TreeConfig([*DEFAULT_PATTERNS, "build/"])
    assert config_of(tenant) == one.folder.settings().of_tree() == wanted


async def test_offline_only_the_devices_own_settings_change(pair, tenant):
    one, _ = pair
    one.network.offline = True
    with pytest.raises(BvfsError, match=r"kept by the server, and is unchanged.*unavailable"):
        await one.remote.configure("retention", "9d", add=False)
    await one.remote.configure("indexing", "off", add=False)
    one.network.offline = False
    await one.sync()
    assert config_of(tenant) == one.folder.settings().of_tree() == TreeConfig()
    assert one.folder.settings().indexing == "off"


async def test_a_guest_learns_neither_settings_nor_quota(
    pair, api, tenant, http, tmp_path, monkeypatch
):
    await pair[0].write(b"/shared", b"x")
    await pair[0].sync()
    configure(tenant, "scratch", ["/takeover/build/"])
    tenants.set_quota(tenant.server.pool, tenant.id, MIB)
    with new_user(api, tenant) as guest:
        share(http, "/shared", user=guest.email, permission="edit")
    monkeypatch.setenv("BVFS_TOKEN", guest.token)
    async with devices(tmp_path, api.url, "guest") as (device,):
        await device.sync()
        assert device.remote.terms.heard == wire.Terms()
        assert device.remote.quota() is None


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("retention", age) for age in ("0", "soon", "1s" * 40, "999y")),
        *(("scratch", each) for each in (["a\0"], ["!"], ["x" * 99] * 200, ["*a*a*a*a*b"])),
    ],
)
def test_a_bad_value_changes_nothing(tenant, name, value):
    with pytest.raises(BvfsError):
        configure(tenant, name, value)
    assert (config_of(tenant), logged(tenant, "tenant.config")) == (TreeConfig(), [])


def test_search_and_trash_follow_scratch(server, tenant, http):
    names = ["a.log", "b", "c.log", "d", "out/x", "out/deep/y", "z/last"]
    for name in names:
        ok(http.put(f"/v1/content/{name}", content=b"words"))

    def indexed():
        indexing.follow(server, tenant.id)
        with tenant.session() as session:
            files = session.query("SELECT path FROM search_file WHERE version > 0")
        return sorted(path for (path,) in files)

    assert len(indexed()) == len(names)
    configure(tenant, "scratch", ["*.log", "out/"])
    assert indexed() == [b"/b", b"/d", b"/z/last"]
    configure(tenant, "scratch", None)
    assert len(indexed()) == len(names)

    configure(tenant, "scratch", ["*.log", "out/"])
    for name in names:
        ok(http.delete("/v1/nodes/root", params={"path": f"/{name}"}))

    def trash(**query):
        return ok(http.get("/v1/nodes/root/trash", params={"path": "/", **query}))

    assert (len(trash()["items"]), trash()["left_out"]) == (3, 4)
    assert (len(trash(all=True)["items"]), trash(all=True)["left_out"]) == (7, 0)
    pages = [trash(limit=1)]
    while cursor := pages[-1]["next"]:
        pages.append(trash(limit=1, cursor=cursor))
    assert [page["left_out"] for page in pages] == [1, 1, 2]


def test_the_latest_settings_survive_recover(server, tenant, new_database):
    configure(tenant, "retention", "2d")
    backups.back_up(server, tenant.id)
    configure(tenant, "retention", "9y")
    configure(tenant, "scratch", ["a b", '"{é},'])
    administer(lost := replace(server.settings, database_url=new_database()), "migrate")
    with Server(lost) as new:
        recovery.recover(new, tenant.id)
        with new.pool.session(tenant.id) as session:
            assert tenant_config.read(session) == TreeConfig(["a b", '"{é},'], "9y")


def test_settings_travel_with_migrate(api, tenant, folder):
    configure(tenant, "retention", "1d")
    with Mount(folder / "m", folder / "vault", env={"BVFS_TOKEN": tenant.token}) as mount:
        mount.mount().bvfs("config", mount.path, "scratch", "*.o")
        mount.umount()
        mount.bvfs("migrate", "--vault", mount.vault, "--to", api.url)
        assert config_of(tenant) == TreeConfig(["*.o"], None)
        configure(tenant, "retention", "90d")
        mount.bvfs("migrate", "--vault", mount.vault, "--to", "embedded")
        shown = mount.mount().json("config", mount.path)
        assert (shown["store"], shown["scratch"], shown["retention"]) == (
            "embedded",
            ["*.o"],
            "90d",
        )


def test_mounts_follow_settings_and_quota(mount_replica, tenant):
    owner = mount_replica("owner")
    member = mount_replica("member", token=tenant.add_user(Role.MEMBER))
    refused = member.bvfs("config", member.path, "retention", "1d", check=False)
    assert "Cannot use the server" not in refused.stderr
    assert refused.returncode == 1
    assert "needs the role admin" in refused.stderr
    tenants.set_quota(tenant.server.pool, tenant.id, 20 * MIB)
    assert owner.json("config", owner.path, "retention", "30d") == {"retention": "30d"}
    eventually(lambda: member.json("config", member.path)["retention"] == "30d", "the setting", 40)

    def df(mount):
        found = os.statvfs(mount.path)
        return [round(n * found.f_frsize / MIB) for n in (found.f_blocks, found.f_bavail)]

    (owner.path / "first").write_bytes(noise(1, 5 * MIB))
    for mount in owner, member:
        mount.sync()
        assert df(mount) == [20, 15]


async def test_the_quota_is_known_offline_and_counts_unsent_work(pair, tenant):
    one, _ = pair
    tenants.set_quota(tenant.server.pool, tenant.id, 20 * MIB)
    await one.write(b"/sent", noise(1, MIB))
    await one.sync()
    await one.commits.commit()
    await one.crash()
    one.network.offline = True
    assert one.remote.quota() == (20 * MIB, MIB)
    await one.write(b"/unsent", noise(2, 2 * MIB))
    await one.commits.settle(open_files=True)
    assert round(one.remote.quota()[1] / MIB) == 3
    one.network.offline = False
    tenants.set_quota(tenant.server.pool, tenant.id, None)
    await one.sync()
    assert one.remote.quota() is None
