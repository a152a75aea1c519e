import errno
import os
import shutil
from contextlib import suppress
from itertools import count

import pytest

from bvfs.content.coding import Coding
from bvfs.model.errors import BvfsError
from bvfs.stores.urls import open_store
from bvfs.upkeep.backup import writing
from bvfs.upkeep.backup.archive import Archive, BadObject
from bvfs.vault import keys
from bvfs.vault.folder import VaultFolder
from tests.backups import Killed, folder_store, objects, recovered, verified_rows
from tests.catalogs import replicated_rows
from tests.vaults import driving


@pytest.fixture
def url(tmp_path):
    return folder_store(tmp_path / "store")


async def three_moments(path, url, **settings):
    """A checkpoint and two segments. Gives the rows that each ends with."""
    async with driving(path, store=url, **settings) as vault:
        moments = [replicated_rows(vault.rows)]
        for name in b"/secret-name", b"/b":
            await vault.write(name, name * 100)
            await vault.commits.sync()
            moments.append(replicated_rows(vault.rows))
    return moments


@pytest.mark.parametrize("harm", ["lose", "flip", "cut", "swap"])
async def test_harm_to_any_object_gives_the_latest_whole_moment_and_says_so(
    tmp_path, url, monkeypatch, harm
):
    monkeypatch.setattr(writing, "PART_BYTES", 1000)
    moments = await three_moments(tmp_path / "v", url)
    records = [*objects(url, "catalog/0000000001/0"), *objects(url, "rows/")]
    assert len(records) > 6
    for index, key in enumerate(records):
        path, number = tmp_path / "store" / key, int(key.split("/")[2][:10])
        sound, other = path.read_bytes(), tmp_path / "store" / records[index - 1]
        harmed = {"flip": sound[:-1] + bytes([sound[-1] ^ 1]), "cut": sound[:9]}
        path.unlink() if harm == "lose" else path.write_bytes(harmed.get(harm, other.read_bytes()))
        if number == 1:
            with pytest.raises(BvfsError, match=f"no whole checkpoint.*{key}"):
                await recovered(url, tmp_path / "r", take_over=True)
            assert not objects(url, "catalog/0000000002")
        else:
            found, rows = await recovered(url, tmp_path / "r")
            assert rows == moments[number - 2]
            # Without its head, the last segment looks like one that was never finished.
            unseen = harm == "lose" and key == "catalog/0000000001/0000000003"
            assert [key in cause for cause in found.damage] == [True] * (not unseen)
        path.write_bytes(sound)


async def test_a_copy_reads_but_changes_nothing_until_it_takes_over(tmp_path, url):
    await three_moments(tmp_path / "v", url)
    before = objects(url)
    await recovered(url, tmp_path / "r")
    async with driving(tmp_path / "r") as copy:
        assert await copy.read(b"/b") == b"/b" * 100
        assert copy.vault.status()["pending_changes"] == 0
        for act in copy.vault.backup.confirm_owner, lambda: copy.mkdir(b"/no"):
            with pytest.raises(BvfsError, match="--take-over") as refusal:
                await act()
            assert refusal.value.errno == errno.EROFS
    assert objects(url) == before
    async with driving(tmp_path / "v") as vault:
        await vault.write(b"/later", b"later")
    await recovered(url, tmp_path / "r", take_over=True)
    async with driving(tmp_path / "r") as heir:
        assert await heir.read(b"/later") == b"later"
        await heir.write(b"/new", b"new")
        assert heir.node(b"/new").inode > heir.node(b"/later").inode
    assert (await recovered(url, tmp_path / "again"))[1] == verified_rows(tmp_path / "r")


async def test_a_checkpoint_that_replaces_what_is_being_fetched_is_no_damage(
    tmp_path, url, monkeypatch
):
    await three_moments(tmp_path / "v", url)
    shutil.copytree(tmp_path / "store", tmp_path / "old")
    async with driving(tmp_path / "v") as vault:
        await vault.vault.backup.checkpoint()
    os.rename(tmp_path / "store", tmp_path / "new")
    os.rename(tmp_path / "old", tmp_path / "store")

    def move_on(archive, key):
        monkeypatch.undo()
        shutil.rmtree(tmp_path / "store")
        os.rename(tmp_path / "new", tmp_path / "store")
        return archive.part(key)

    monkeypatch.setattr(Archive, "part", move_on)
    found, rows = await recovered(url, tmp_path / "r")
    assert not found.damage and rows == verified_rows(tmp_path / "v")


async def test_a_take_over_killed_at_any_step_loses_nothing(tmp_path, meddler):
    for step in count(1):
        url, here = folder_store(tmp_path / f"store{step}"), tmp_path / str(step)
        expected = (await three_moments(here / "v", url))[-1]
        meddler.kill_after(step)
        with suppress(Killed):
            await recovered(url, here / "r", take_over=True)
        survived = meddler.changes_left
        meddler.heal()
        assert (await recovered(url, here / "look"))[1] == expected
        if not VaultFolder(here / "r").is_vault():
            await recovered(url, here / "r", take_over=True)
        async with driving(here / "r") as heir:
            await heir.write(b"/new", b"new")
        assert (await recovered(url, here / "look"))[1] == verified_rows(here / "r")
        if survived:
            break
    assert step > 5


async def test_an_encrypted_store_shows_no_name_and_needs_its_passphrase(
    tmp_path, url, monkeypatch
):
    monkeypatch.setenv("BVFS_PASSPHRASE", "right")
    moments = await three_moments(tmp_path / "v", url, key=keys.new_key(), hash="sha256")
    keyless = Archive(open_store(url), Coding())
    for key in objects(url, "rows/"):
        with pytest.raises(BadObject):
            keyless.part(key)
    monkeypatch.setattr(keys, "_unlocked", {})
    monkeypatch.setenv("BVFS_PASSPHRASE", "wrong")
    with pytest.raises(BvfsError, match="passphrase is wrong"):
        await recovered(url, tmp_path / "r")
    monkeypatch.setenv("BVFS_PASSPHRASE", "right")
    assert (await recovered(url, tmp_path / "r"))[1] == moments[-1]


async def test_an_embedded_vault_comes_back_in_place_from_its_store_folder(tmp_path):
    expected = (await three_moments(tmp_path / "v", None))[-1]
    for path in set((tmp_path / "v").iterdir()) - {tmp_path / "v/store"}:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    _, rows = await recovered((tmp_path / "v/store").as_uri(), tmp_path / "v", take_over=True)
    assert rows == expected and VaultFolder(tmp_path / "v").settings().store is None


async def test_recovery_overwrites_nothing(tmp_path, url):
    with pytest.raises(BvfsError, match="holds no vault"):
        await recovered(url, tmp_path / "r")
    assert not (tmp_path / "r").exists()
    await three_moments(tmp_path / "v", url)
    before = objects(url)
    for path, why in (tmp_path / "v", "a vault already"), (tmp_path, "has files in it"):
        with pytest.raises(BvfsError, match=why):
            await recovered(url, path, take_over=True)
    assert objects(url) == before
