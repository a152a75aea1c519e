import os
import random

import pytest

from bvfs.model.errors import Damaged
from tests.mounts import KIB, MIB, noise
from tests.vaults import driving, fill


def small_files(count):
    return {b"/%d" % n: noise(n, 4 * KIB) for n in range(count)}


def only_file(folder):
    (path,) = (path for path in folder.rglob("*") if path.is_file())
    return path


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


async def test_a_small_file_brings_its_neighbours_in_any_order(tmp_path, bucket, proxy):
    files = small_files(1200)
    await fill(tmp_path / "v", bucket.url, files)
    async with driving(tmp_path / "v") as vault:
        await vault.commits.sync()
        await vault.remote.backup._looked.wait()  # Opening waits only so long for its own requests.
        proxy.reset_counts()
        for name in random.Random(1).sample(list(files), len(files)):
            assert await vault.read(name) == files[name]
        assert proxy.requests["GET"] == 3


async def test_a_reader_in_order_makes_few_requests_and_fetches_nothing_twice(
    tmp_path, bucket, proxy
):
    data = noise(1, 96 * MIB)
    await fill(tmp_path / "v", bucket.url, {b"/big": data}, cache_size=0)
    async with driving(tmp_path / "v") as vault:
        proxy.reset_counts()
        assert await vault.read(b"/big") == data
        assert proxy.requests["GET"] <= 40
        assert proxy.bytes_down < len(data) * 1.01


async def test_a_read_in_the_middle_fetches_only_its_chunks(tmp_path, bucket, proxy):
    data = noise(1, 40 * MIB)
    await fill(tmp_path / "v", bucket.url, {b"/big": data})
    async with driving(tmp_path / "v") as vault:
        proxy.reset_counts()
        handle = await vault.open(b"/big", os.O_RDONLY)
        assert await vault.files.read(handle, 20 * MIB, 4 * KIB) == data[20 * MIB :][: 4 * KIB]
        assert 0 < proxy.bytes_down < 4.1 * MIB


async def test_what_was_uploaded_or_fetched_stays_across_mounts(tmp_path, bucket, proxy):
    await fill(tmp_path / "v", bucket.url, {b"/fetched": b"one"})
    async with driving(tmp_path / "v") as vault:
        await vault.read(b"/fetched")
        await vault.write(b"/uploaded", b"two")
    async with driving(tmp_path / "v") as vault:
        await vault.commits.sync()
        proxy.go_offline()
        assert [await vault.read(name) for name in (b"/fetched", b"/uploaded")] == [b"one", b"two"]
        proxy.heal()


@pytest.mark.parametrize(
    "damage", [lambda path: flip(path, 100), lambda path: os.truncate(path, 50), os.unlink]
)
async def test_a_damaged_cache_file_is_fetched_again(tmp_path, damage):
    data = noise(1, 100 * KIB)
    async with driving(tmp_path / "v", store=(tmp_path / "s").as_uri()) as vault:
        await vault.write(b"/file", data)
        await vault.commits.sync()
        damage(only_file(tmp_path / "v/cache"))
        assert await vault.read(b"/file") == data
    assert data in only_file(tmp_path / "v/cache").read_bytes()


@pytest.mark.parametrize(
    "damage", [lambda path: flip(path, 38 * KIB), lambda path: os.truncate(path, 38 * KIB)]
)
async def test_damage_in_the_store_fails_only_its_own_file_until_it_is_repaired(tmp_path, damage):
    files = small_files(10)
    await fill(tmp_path / "v", (tmp_path / "s").as_uri(), files)
    pack = only_file(tmp_path / "s/packs")
    sound = pack.read_bytes()
    damage(pack)
    async with driving(tmp_path / "v") as vault:
        for name in list(files)[:9]:
            assert await vault.read(name) == files[name]
        with pytest.raises(Damaged):
            await vault.read(b"/9")
        pack.write_bytes(sound)
        assert await vault.read(b"/9") == files[b"/9"]


async def test_the_cache_hides_no_damage_from_check(tmp_path):
    async with driving(tmp_path / "v", store=(tmp_path / "s").as_uri()) as vault:
        await vault.write(b"/file", noise(1, KIB))
        assert await vault.check() == []
        flip(only_file(tmp_path / "s/packs"), 100)
        assert b"/file" in [problem.path for problem in await vault.check()]


async def test_a_save_needs_none_of_the_old_bytes(tmp_path, bucket, proxy):
    await fill(tmp_path / "v", bucket.url, {b"/log": b"first line\n"})
    async with driving(tmp_path / "v") as vault:
        proxy.go_offline()
        await vault.overwrite(b"/log", 0, b"F")
        await vault.append(b"/log", b"second")
        await vault.settle()
        proxy.heal()
        assert await vault.read(b"/log") == b"First line\nsecond"


async def test_a_save_needs_none_of_its_own_bytes_that_have_left_the_machine(tmp_path):
    store, old = tmp_path / "s", noise(1, 12 * MIB)
    async with driving(tmp_path / "v", store=store.as_uri(), cache_size=0) as vault:
        await vault.write(b"/file", old)
        await vault.commits.sync()
        await vault.read(b"/file")
        handle = await vault.open(b"/file")
        await vault.pour(handle, MIB, new := noise(2, 9 * MIB))
        await vault.parts.spools.by_node[handle.node].idle()
        await vault.commits.store_packs()
        store.rename(tmp_path / "unplugged")
        await vault.files.release(handle)
        await vault.settle()
        assert vault.vault.status()["online"]
        (tmp_path / "unplugged").rename(store)
        assert await vault.read(b"/file") == old[:MIB] + new + old[10 * MIB :]
