"""New work never relies on a stored copy that is gone or damaged."""

import shutil

import pytest

from bvfs.catalog.tables import counters
from tests.backups import recovered
from tests.damage import HARMS
from tests.mounts import MIB, noise
from tests.vaults import driving

FILES = {b"/small": noise(1, 3000), b"/large": noise(2, 3 * MIB)}


async def write_all(vault, suffix):
    for name, data in FILES.items():
        await vault.write(name + suffix, data)


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("suffix", [b"", b".new"], ids=["same name", "new name"])
@pytest.mark.parametrize("elsewhere", [False, True], ids=["embedded", "elsewhere"])
async def test_bytes_written_again_are_stored_again(tmp_path, elsewhere, suffix, harm):
    store = tmp_path / ("store" if elsewhere else "v/store")
    async with driving(tmp_path / "v", store=store.as_uri()) as vault:
        await write_all(vault, b"")
        await vault.commits.sync()
        for pack in store.glob("packs/*/*"):
            HARMS[harm](pack)
        await write_all(vault, suffix)
    await recovered(store.as_uri(), tmp_path / "r")
    async with driving(tmp_path / "r") as copy:
        for name, data in FILES.items():
            assert await copy.read(name + suffix) == await copy.read(name) == data


async def test_a_pack_that_the_store_fails_to_read_holds_up_no_later_work(tmp_path):
    store = tmp_path / "store"
    async with driving(tmp_path / "v", store=store.as_uri()) as vault:
        await write_all(vault, b"")
        await vault.commits.sync()
        for pack in list(store.glob("packs/*/*")):  # Reading it fails, as at a bad sector.
            pack.unlink()
            pack.mkdir()
        await write_all(vault, b".new")
        await vault.commits.sync()
    await recovered(store.as_uri(), tmp_path / "r")
    async with driving(tmp_path / "r") as copy:
        for name, data in FILES.items():
            assert await copy.read(name + b".new") == data


@pytest.mark.parametrize("lost", [False, True])
async def test_bytes_written_offline_wait_for_proof_across_a_crash(tmp_path, lost):
    store = tmp_path / "store"
    async with driving(tmp_path / "v", store=store.as_uri()) as vault:
        await write_all(vault, b"")
        size = await vault.stored_bytes()
        store.rename(tmp_path / "unplugged")
        await write_all(vault, b".new")
        await vault.settle()
        crashed = vault.crash_copy(tmp_path / "crashed")
        shutil.copytree(tmp_path / "unplugged", store)
    shutil.rmtree(store)
    (tmp_path / "unplugged").rename(store)
    shutil.rmtree(crashed / "cache")
    if lost:
        shutil.rmtree(store / "packs")
    async with driving(crashed) as vault:
        assert await vault.check() == []
        assert await vault.stored_bytes() == size
        assert not list(vault.vault.folder.outbox.iterdir())
        assert bool(counters.value(vault.rows, counters.ERASURES)) == lost


async def test_a_cache_does_not_vouch_for_a_file_that_is_written_again(tmp_path):
    store = tmp_path / "store"
    async with driving(tmp_path / "v", store=store.as_uri()) as vault:
        await vault.write(b"/f", noise(1, MIB))
        await vault.overwrite(b"/f", 5, b"an edit leaves no hash of the whole")
        await vault.commits.sync()
        data = await vault.read(b"/f")
        shutil.rmtree(store / "packs")
        await vault.write(b"/f", data)
    await recovered(store.as_uri(), tmp_path / "r")
    async with driving(tmp_path / "r") as copy:
        assert await copy.read(b"/f") == data
