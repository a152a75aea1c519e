import errno
import os
import shutil
from contextlib import suppress
from itertools import count

import pytest

from bvfs.content.coding import Coding
from bvfs.folder import keys
from bvfs.folder.layout import VaultFolder
from bvfs.folder.ownership_file import archive_of, last_backup
from bvfs.model.errors import BvfsError
from bvfs.stores.urls import open_store
from bvfs.upkeep.backup import writing
from bvfs.upkeep.backup.archive import SPARE, Archive, BadObject, RecordPlace
from bvfs.upkeep.backup.reading import backup_faults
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


def harm_object(path, harm, other):
    sound = path.read_bytes()
    harmed = {"flip": sound[:-1] + bytes([sound[-1] ^ 1]), "cut": sound[:9]}
    path.unlink() if harm == "lose" else path.write_bytes(harmed.get(harm, other.read_bytes()))
    return sound


def faults(path):
    folder = VaultFolder(path)
    return backup_faults(archive_of(folder, folder.settings()), last_backup(folder))


@pytest.mark.parametrize(
    "harm, encrypted", [("lose", True), ("flip", True), ("cut", False), ("swap", False)]
)
async def test_harm_to_any_one_object_loses_nothing_and_is_found(
    tmp_path, url, monkeypatch, harm, encrypted
):
    monkeypatch.setattr(writing, "PART_BYTES", 1000)
    monkeypatch.setenv("BVFS_PASSPHRASE", "words")
    moments = await three_moments(tmp_path / "v", url, key=keys.new_key() if encrypted else None)
    records = [key for key in objects(url) if not key.startswith("packs/")]
    assert len(objects(url, "rows/")) > 3 and faults(tmp_path / "v") == []
    for index, key in enumerate(records):
        path = tmp_path / "store" / key
        sound = harm_object(path, harm, tmp_path / "store" / records[index - 1])
        found, rows = await recovered(url, tmp_path / "r")
        assert rows == moments[-1] and not found.damage
        told = [f"Object {key} is {'missing' if harm == 'lose' else 'damaged'}"]
        assert faults(tmp_path / "v") == told
        assert found.bypassed == ([] if key.endswith(SPARE) else told)
        path.write_bytes(sound)


@pytest.mark.parametrize("harm", ["lose", "flip"])
async def test_a_checkpoint_or_a_take_over_mends_any_one_object(tmp_path, url, harm):
    expected = (await three_moments(tmp_path / "v", url))[-1]
    for index in range(7):
        for mender in "owner", "heir":
            records = [key for key in objects(url) if not key.startswith("packs/")]
            path = tmp_path / "store" / records[index]
            harm_object(path, harm, path)
            if mender == "owner":
                async with driving(tmp_path / "v") as vault:
                    await vault.remote.backup.checkpoint()
            else:
                shutil.rmtree(tmp_path / "v")
                assert (await recovered(url, tmp_path / "v", take_over=True))[1] == expected
            assert faults(tmp_path / "v") == []
    assert len(records) == 7


async def test_an_object_that_the_disk_cannot_read_loses_nothing(tmp_path, url):
    expected = (await three_moments(tmp_path / "v", url))[-1]
    for key in "settings", "catalog/0000000001/0000000001", min(objects(url, "rows/"))[:-1] + "0":
        (path := tmp_path / "store" / key).rename(tmp_path / "aside")
        path.mkdir()
        found, rows = await recovered(url, tmp_path / "r")
        assert rows == expected and found.bypassed == [f"Object {key} cannot be read"]
        path.rmdir()
        (tmp_path / "aside").rename(path)


async def test_a_backup_that_is_under_way_is_not_called_damaged(tmp_path, url, meddler):
    seen = []

    def look():
        seen.append(faults(tmp_path / "v"))
        meddler.after_change = look

    async with driving(tmp_path / "v", store=url) as vault:
        meddler.after_change = look
        await vault.mkdir(b"/a")
        await vault.commits.sync()
        await vault.remote.backup.checkpoint()
    assert len(seen) > 10 and not any(seen)


@pytest.mark.parametrize("harm", ["lose", "flip"])
async def test_harm_to_an_object_and_its_spare_gives_the_latest_whole_moment_and_says_so(
    tmp_path, url, monkeypatch, harm
):
    monkeypatch.setattr(writing, "PART_BYTES", 1000)
    moments = await three_moments(tmp_path / "v", url)
    for key in [*objects(url, "catalog/0000000001/0"), *objects(url, "rows/")]:
        if key.endswith(SPARE):
            continue
        number = int(key.split("/")[2][:10])
        paths = [tmp_path / "store" / each for each in (key, RecordPlace(1, number).key + SPARE)]
        sound = {path: harm_object(path, harm, path) for path in paths}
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
        for path, data in sound.items():
            path.write_bytes(data)


async def test_a_copy_reads_but_changes_nothing_until_it_takes_over(tmp_path, url):
    await three_moments(tmp_path / "v", url)
    before = objects(url)
    await recovered(url, tmp_path / "r")
    async with driving(tmp_path / "r") as copy:
        assert await copy.read(b"/b") == b"/b" * 100
        assert copy.vault.status()["pending_changes"] == 0
        for act in copy.remote.backup.confirm_owner, lambda: copy.mkdir(b"/no"):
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
        await vault.remote.backup.checkpoint()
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
