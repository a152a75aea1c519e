import json

import pytest

from bvfs.model.errors import BvfsError
from bvfs.vault.maintenance import space_warning
from bvfs_server.services import schedule
from bvfs_server.services.upkeep import budget
from tests.mounts import KIB, bvfs_here, noise, run
from tests.replica.test_tenant_settings import kept, logged


async def test_the_server_keeps_the_spaces_budget(pair, tenant, monkeypatch):
    one, two = pair
    for seed in range(5):
        await one.write(b"/notes", noise(seed, 100 * KIB))
        await one.sync()
    with pytest.raises(BvfsError, match="keep nothing"):
        await one.remote.configure("budget", "0", add=False)
    await one.remote.configure("budget", "50K", add=False)
    schedule.run(tenant.server, tenant.id, "budget")
    assert await kept(two, b"/notes") == [1, 2, 3, 4, 5]
    assert "present files take 100." in two.vault.status()["warnings"][0]
    await one.remote.configure("budget", "350K", add=False)
    for _ in range(2):  # The devices hold the erased bytes meanwhile, which costs no more versions.
        schedule.run(tenant.server, tenant.id, "budget")
    assert await kept(two, b"/notes") == [3, 4, 5]
    assert two.folder.settings().budget == "350K"
    assert "until these devices have synced" in two.vault.status()["warnings"][0]
    assert [entry[:22] for entry in logged(tenant, "erase.budget")] == ["350.0 KiB: 2 versions "]
    for device in one, two, one, two:
        await device.sync()
    schedule.run(tenant.server, tenant.id, "budget")
    assert sum(p.size for p in tenant.server.packs_of(tenant.id).store.list("packs/")) < 350 * KIB
    await two.sync()
    assert not two.vault.status()["warnings"]
    monkeypatch.setattr(budget, "keeping", None)  # At rest, nothing is surveyed.
    schedule.run(tenant.server, tenant.id, "budget")


async def test_status_warns_before_the_past_fills_the_quota(pair, tenant, monkeypatch):

    monkeypatch.setattr(space_warning, "_PATIENCE_SECONDS", 60)
    with tenant.session() as session:
        session.query("UPDATE head SET quota_bytes = ?", 350 * KIB)
    for seed in range(3):
        await pair[0].write(b"/notes", noise(seed, 100 * KIB))
        await pair[0].sync()
    await pair[0].sync()
    assert "The quota has 50.0 KiB left" in (await pair[0].vault.fresh_status())["warnings"][0]


def test_a_replica_counts_its_folder_and_the_servers_chunks(mount_replica, tenant, monkeypatch):
    monkeypatch.setenv("BVFS_TOKEN", tenant.token)
    mount = mount_replica("one")
    for seed in range(3):
        (mount.path / "notes").write_bytes(noise(seed, 500 * KIB))
        if not seed:
            bvfs_here("snapshot", "create", "first", mount.path)
    mount.sync()
    [first] = json.loads(bvfs_here("snapshot", "list", mount.path, "--sizes", "--json").stdout)
    assert first["bytes"] == 500 * KIB
    mount.umount()  # A mount's log and outbox change while they are counted.
    stats = json.loads(bvfs_here("stats", "--vault", mount.vault, "--json").stdout)
    here = int(run("du", "-sB1", mount.vault).stdout.split()[0])
    assert stats["total_bytes"] == pytest.approx(here + 1500 * KIB, abs=200 * KIB)
    said = bvfs_here("config", "--vault", mount.vault, "budget", "1200K")
    assert "would now erase 1 version" in said.stderr and said.stdout == "1200K\n"
