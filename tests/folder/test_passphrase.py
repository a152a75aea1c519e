import shutil
from itertools import count

import pytest

from bvfs.content import cipher
from bvfs.content.coding import Coding
from bvfs.folder import keys, layout, ownership_file
from bvfs.folder.layout import VaultFolder
from bvfs.folder.migrate import migrate
from bvfs.folder.recover import recover
from bvfs.model.errors import BvfsError
from bvfs.stores.folder import FolderStore
from bvfs.stores.protocol import StoreUnavailable
from bvfs.stores.urls import open_store
from bvfs.upkeep.backup.archive import SPARE, Archive
from tests.backups import folder_store
from tests.mounts import bvfs_here
from tests.vaults import driving

BOTH = {"BVFS_PASSPHRASE": "old", "BVFS_NEW_PASSPHRASE": "new"}


@pytest.fixture(autouse=True)
def quick_keys(monkeypatch):
    monkeypatch.setattr(cipher, "_SCRYPT_COST", 4)
    monkeypatch.setattr(keys, "_unlocked", {})
    for name, value in BOTH.items():
        monkeypatch.setenv(name, value)


def opener(wrapped):
    for passphrase in "old", "new":
        try:
            cipher.unwrap_key(wrapped, passphrase)
            return passphrase
        except BvfsError:
            continue
    return None


def in_store(url):
    """The passphrases of the settings and of their spare."""
    archive = Archive(open_store(url), Coding())
    spare = archive._get("settings" + SPARE, lambda spare: spare[0])
    return [opener(fields["key"]) for fields in (archive.settings(), spare)]


async def make(path, url):
    async with driving(path, store=url, key=keys.new_key()) as vault:
        await vault.write(b"/file", b"kept")
    return VaultFolder(path)


async def change(vault, folder):
    old = folder.settings().key
    await vault.remote.change_key(old, keys.rewrapped(old))


async def read_with(passphrase, path, monkeypatch, url=None):
    with monkeypatch.context() as patch:
        patch.setattr(keys, "_unlocked", {})
        patch.setenv("BVFS_PASSPHRASE", passphrase)
        if url:
            recover(VaultFolder(path), url, take_over=False)
        async with driving(path) as vault:
            return await vault.read(b"/file")


@pytest.mark.parametrize("bucket", ["minio", "azurite"], indirect=True)
async def test_a_bucket_keeps_no_key_for_the_old_passphrase(tmp_path, bucket, monkeypatch):
    folder = await make(tmp_path / "v", bucket.url)
    async with driving(folder.path) as vault:
        await change(vault, folder)
        await vault.remote.backup.checkpoint()
    assert in_store(bucket.url) == ["new", "new"]
    assert await read_with("new", tmp_path / "r", monkeypatch, bucket.url) == b"kept"
    with pytest.raises(BvfsError, match="wrong"):
        await read_with("old", folder.path, monkeypatch)


async def test_a_crash_at_any_step_leaves_one_passphrase_working(tmp_path, monkeypatch):
    for step in count():
        here = tmp_path / str(step)
        here.mkdir()
        folder = await make(here / "live/v", url := folder_store(here / "store"))
        steps = count()

        def copying(write, here=here, step=step, steps=steps):
            def wrapper(*args, **options):
                if next(steps) == step:
                    for part in "live/v", "store":
                        shutil.copytree(here / part, here / "crash" / part)
                return write(*args, **options)

            return wrapper

        async with driving(folder.path) as vault:
            with monkeypatch.context() as patch:
                patch.setattr(FolderStore, "put", copying(FolderStore.put))
                for module in layout, ownership_file:
                    patch.setattr(module, "write_atomically", copying(module.write_atomically))
                await change(vault, folder)
        if not (here / "crash").exists():
            break
        for part in "live/v", "store":
            shutil.rmtree(here / part)
            (here / "crash" / part).rename(here / part)
        assert await read_with(in_store(url)[0], here / "r", monkeypatch, url) == b"kept"
        own = opener(folder.settings().key)
        assert await read_with(own, folder.path, monkeypatch) == b"kept"
        assert in_store(url) == [own, own]
    assert step > 6


async def test_no_earlier_copy_writes_the_old_key_back(tmp_path, monkeypatch):
    folder = await make(tmp_path / "v", url := folder_store(tmp_path / "store"))
    recover(copy := VaultFolder(tmp_path / "copy"), url, take_over=False)
    shutil.copytree(folder.path, tmp_path / "clone")
    earlier = folder.settings_file.read_bytes()
    async with driving(folder.path) as vault:
        await change(vault, folder)
    for other in copy, VaultFolder(tmp_path / "clone"):
        async with driving(other.path) as vault:
            with pytest.raises(BvfsError, match=r"unchanged.*read-only"):
                await change(vault, other)
    folder.settings_file.write_bytes(earlier)
    async with driving(folder.path) as vault:
        await vault.remote.backup.checkpoint()
    assert in_store(url) == ["new", "new"]
    monkeypatch.setenv("BVFS_PASSPHRASE", "new")
    recover(copy, url, take_over=True)
    assert [*in_store(url), opener(copy.settings().key)] == ["new"] * 3


async def test_what_a_move_or_a_crash_left_in_the_folder_loses_the_old_key(tmp_path):
    folder = await make(tmp_path / "v", None)
    migrate(folder, folder_store(tmp_path / "store"))
    shutil.copy(folder.settings_file, stale := folder.path / ".abc.tmp")
    async with driving(folder.path) as vault:
        await change(vault, folder)
    assert in_store(folder.store.as_uri()) == ["new", "new"] and not stale.exists()


async def test_a_store_that_is_full_or_away_keeps_the_old_passphrase(tmp_path, monkeypatch):
    folder = await make(tmp_path / "v", url := folder_store(store := tmp_path / "store"))

    def full(*_, **__):
        raise StoreUnavailable(url, "its disk is full", 28)

    async with driving(folder.path) as vault:
        with monkeypatch.context() as patch, pytest.raises(BvfsError, match=r"not finish.*full"):
            patch.setattr(FolderStore, "put", full)
            await change(vault, folder)
        store.rename(tmp_path / "away")
        with pytest.raises(BvfsError, match="unchanged"):
            await change(vault, folder)
        (tmp_path / "away").rename(store)
    assert [*in_store(url), opener(folder.settings().key)] == ["old"] * 3


def test_the_command_refuses_bad_passphrases_and_says_what_stays(tmp_path, plain, monkeypatch):
    bvfs_here("init", vault := tmp_path / "v", "--encrypt")

    def run(**env):
        return bvfs_here("passphrase", "--vault", vault, check=False, env=BOTH | env)

    assert "is wrong" in run(BVFS_PASSPHRASE="odd").stderr
    assert "empty" in run(BVFS_NEW_PASSPHRASE="").stderr
    assert "the present one" in run(BVFS_NEW_PASSPHRASE="old").stderr
    assert "not encrypted" in plain.refusal("passphrase")
    with monkeypatch.context() as patch, pytest.raises(BvfsError, match="differ"):
        patch.setattr(keys, "_passphrase", lambda *_, typed=iter(["old", "a", "b"]): next(typed))  # noqa: B008
        keys.rewrapped(VaultFolder(vault).settings().key)
    assert opener(VaultFolder(vault).settings().key) == "old"
    assert "copy of vault.json" in run().stderr
    assert opener(VaultFolder(vault).settings().key) == "new"


def test_a_mount_goes_on_after_the_change(monkeypatch, unmounted):
    unmounted.bvfs("init", unmounted.vault, "--encrypt", env=BOTH)
    unmounted.mount()
    unmounted.bvfs("passphrase", unmounted.path, env=BOTH)
    (unmounted.path / "file").write_text("later")
    unmounted.bvfs("sync", unmounted.path, "--checkpoint")
    assert in_store((unmounted.vault / "store").as_uri()) == ["new", "new"]
    unmounted.umount()
    monkeypatch.setenv("BVFS_PASSPHRASE", "new")
    read = unmounted.bvfs("cat", "--vault", unmounted.vault, "file")
    assert read.stdout == "later"
