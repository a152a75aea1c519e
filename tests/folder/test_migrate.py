import shutil
from contextlib import suppress
from itertools import count

import pytest

from bvfs.folder.layout import VaultFolder
from bvfs.folder.migrate import migrate
from bvfs.model.errors import BvfsError
from bvfs.stores.folder import FolderStore
from bvfs.upkeep.backup.archive import StoreTaken
from bvfs.upkeep.backup.ownership import Displaced
from tests.backups import Killed, folder_store, objects, recovered, verified_rows
from tests.mounts import noise
from tests.vaults import driving


async def three_packs(path, **settings):
    async with driving(path, **settings) as vault:
        for n in range(3):
            await vault.write(b"/file", noise(n, 5000))
            await vault.commits.sync()
    return VaultFolder(path)


async def move(folder, url, **options):
    migrate(folder, url, **options)
    async with driving(folder.path):
        pass


async def test_a_move_killed_at_any_step_can_be_run_again(tmp_path, meddler):
    for step in count(1):
        here = tmp_path / str(step)
        old, new = (folder_store(tmp_path / f"{name}{step}") for name in ("old", "new"))
        folder = await three_packs(here / "v", store=old)
        expected = verified_rows(folder.path)
        meddler.kill_after(step)
        with suppress(Killed):
            await move(folder, new)
        survived = meddler.changes_left
        meddler.heal()
        assert verified_rows(folder.path) == (await recovered(old, here / "r"))[1] == expected
        arrived = {path: path.stat() for path in (tmp_path / f"new{step}").glob("packs/*/*")}
        await move(folder, new)
        assert all(path.stat().st_ino == was.st_ino for path, was in arrived.items())
        assert (await recovered(old, here / "r"))[0].moved_to == new
        shutil.rmtree(tmp_path / f"old{step}")
        assert verified_rows(folder.path) == (await recovered(new, here / "r"))[1] == expected
        if survived:
            break
    assert step > 8


async def test_a_vault_returns_to_a_store_that_it_left(tmp_path):
    folder, url = await three_packs(tmp_path / "v"), folder_store(tmp_path / "away")
    await move(folder, url)
    async with driving(folder.path) as vault:
        await vault.write(b"/away", b"away")
    min(folder.store.glob("packs/*/*")).write_bytes(b"spoilt meanwhile")
    await move(folder, folder.store.as_uri())
    shutil.rmtree(tmp_path / "away")
    assert folder.settings().store is None
    assert (await recovered(folder.store.as_uri(), tmp_path / "r"))[1] == verified_rows(folder.path)


@pytest.mark.parametrize("place", ["v", "v/cache", "v/spools/new", "v/store/packs", "link/cache"])
async def test_no_store_may_lie_among_the_vaults_own_files(tmp_path, place):
    folder, url = VaultFolder(tmp_path / "v"), (tmp_path / place).as_uri()
    (tmp_path / "link").symlink_to("v")
    with pytest.raises(BvfsError, match="among the files"):
        await three_packs(folder.path, store=url)
    assert not folder.path.exists()
    await three_packs(folder.path)
    before = sorted(folder.path.rglob("*"))
    with pytest.raises(BvfsError, match="among the files"):
        migrate(folder, url)
    assert sorted(folder.path.rglob("*")) == before and folder.settings().store is None


async def test_the_vaults_own_store_is_embedded_by_any_name(tmp_path):
    (tmp_path / "link").symlink_to("v")
    folder = await three_packs(tmp_path / "v", store=(tmp_path / "link/store").as_uri())
    assert folder.settings().store is None


async def test_a_target_that_changes_bytes_is_caught(tmp_path, monkeypatch):
    folder = await three_packs(tmp_path / "v")
    monkeypatch.setattr(
        FolderStore, "put_file", lambda store, key, path: store.put(key, path.read_bytes()[::-1])
    )
    with pytest.raises(BvfsError, match="other bytes"):
        migrate(folder, folder_store(tmp_path / "new"))
    assert folder.settings().store is None


@pytest.mark.parametrize("lost", [False, True])
async def test_a_damaged_vault_moves_only_when_told_to(tmp_path, lost):
    folder, url = await three_packs(tmp_path / "v"), folder_store(tmp_path / "new")
    pack = min(folder.store.glob("packs/*/*"))
    sound = pack.read_bytes()
    pack.unlink() if lost else pack.write_bytes(sound[:99] + bytes([sound[99] ^ 1]) + sound[100:])
    with pytest.raises(BvfsError, match=pack.name):
        migrate(folder, url)
    assert folder.settings().store is None
    await move(folder, url, despite_damage=True)
    assert folder.settings().store == url and len(objects(url, "packs/")) == 3 - lost


async def test_no_store_that_is_in_use_is_taken(tmp_path):
    folder, url = await three_packs(tmp_path / "v"), folder_store(tmp_path / "new")
    shutil.copytree(folder.path, tmp_path / "clone")
    await move(folder, url)
    before = objects(url)
    for other in VaultFolder(tmp_path / "clone"), await three_packs(tmp_path / "stranger"):
        with pytest.raises(StoreTaken):
            migrate(other, url)
    assert objects(url) == before


async def test_a_displaced_vault_takes_its_unsent_work_to_a_store_of_its_own(tmp_path):
    old, new = folder_store(tmp_path / "old"), folder_store(tmp_path / "new")
    with pytest.raises(Displaced):
        async with driving(tmp_path / "v", store=old) as vault:
            await recovered(old, tmp_path / "heir", take_over=True)
            await vault.write(b"/unsent", b"unsent")
    before = objects(old)
    await move(VaultFolder(tmp_path / "v"), new)
    assert objects(old) == before
    await recovered(new, tmp_path / "r")
    async with driving(tmp_path / "r") as vault:
        assert await vault.read(b"/unsent") == b"unsent"


@pytest.mark.parametrize("damaged", [False, True])
async def test_a_move_into_the_folder_drops_the_cache_and_pins_unless_they_may_be_needed(
    tmp_path, damaged
):
    folder = await three_packs(tmp_path / "v", store=folder_store(tmp_path / "old"))
    async with driving(folder.path) as vault:
        await vault.remote.pins.pin(b"/file")
    if damaged:
        max((tmp_path / "old").glob("packs/*/*")).unlink()
    await move(folder, folder.store.as_uri(), despite_damage=damaged)
    assert [folder.cache.exists(), folder.pinned.exists()] == [damaged, damaged]
