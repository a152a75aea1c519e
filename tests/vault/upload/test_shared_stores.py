"""What a vault does to objects in its store that it cannot use."""

from functools import partial

import pytest
import trio

from bvfs.stores.urls import open_store
from bvfs.upkeep.backup.archive import SPARE, RecordPlace
from tests.backups import recovered, verified_rows
from tests.mounts import bvfs_here
from tests.vaults import driving


async def test_a_take_over_erases_later_work_only_when_told_to(tmp_path):
    store = open_store(url := (tmp_path / "store").as_uri())
    async with driving(tmp_path / "v", store=url) as vault:
        early = verified_rows(tmp_path / "v")
        for name in b"/a", b"/b":
            await vault.write(name, name)
            await vault.commits.sync()
    for key in RecordPlace(1, 2).key, RecordPlace(1, 2).key + SPARE:
        store.delete(key)
    before = set(store.list())
    take_over = partial(bvfs_here, "recover", "--store", url, "--vault", tmp_path / "r")
    for _ in "a new folder", "a copy":
        done = await trio.to_thread.run_sync(partial(take_over, "--take-over", check=False))
        assert done.returncode == 1 and "--despite-damage" in done.stderr
        assert set(store.list()) == before
        assert (await recovered(url, tmp_path / "r"))[1] == early
    await trio.to_thread.run_sync(take_over, "--take-over", "--despite-damage")
    found, rows = await recovered(url, tmp_path / "again")
    assert rows == early and not found.damage


@pytest.mark.parametrize("kind", ["folder", "bucket"])
async def test_vaults_within_the_prefix_of_another_come_to_no_harm(tmp_path, bucket, kind):
    url = bucket.url if kind == "bucket" else (tmp_path / "store").as_uri()
    inner = ["other", "packs", "packs/00", "rows", "catalog", "catalog/0000000001"]
    async with driving(tmp_path / "outer", store=url) as outer:
        for n, prefix in enumerate(inner):
            async with driving(tmp_path / str(n), store=f"{url}/{prefix}") as vault:
                await vault.write(b"/f", b"%d" % n)
        await outer.write(b"/f", b"outer")
        await outer.commits.sync()
        await outer.collect(0)
        await outer.remote.backup.checkpoint()
        assert await outer.check() == []
    assert (await recovered(url, tmp_path / "r"))[1] == verified_rows(tmp_path / "outer")
    for n, prefix in enumerate(inner):
        found, rows = await recovered(f"{url}/{prefix}", tmp_path / f"r{n}")
        assert rows == verified_rows(tmp_path / str(n)) and not found.damage + found.bypassed
